// Signs up a tenant and reads their invoice, with the types that openapi-typescript made of our document.
import { finalizeEvent } from "nostr-tools/pure";
import createClient from "openapi-fetch";
import type { paths } from "./schema.js";

export async function signUpAndRead(baseUrl: string, secret: Uint8Array, settle: () => Promise<unknown>) {
  const api = createClient<paths>({ baseUrl });
  api.use({
    onRequest({ request }) {
      const tags = [["u", request.url], ["method", request.method]];
      const event = finalizeEvent({ kind: 27235, created_at: Math.floor(Date.now() / 1000), tags, content: "" }, secret);
      request.headers.set("Authorization", `Nostr ${btoa(JSON.stringify(event))}`);
    },
  });
  const { pubkey } = (await api.POST("/tenants")).data!.data;
  await api.POST("/relays", { body: { subdomain: "typed", plan: "basic" } });
  await settle();
  const [{ id }] = (await api.GET("/tenants/{pubkey}/invoices", { params: { path: { pubkey } } })).data!.data;
  const invoice = (await api.GET("/invoices/{id}", { params: { path: { id } } })).data!.data;
  const total: number = invoice.total;
  const refusal: string = (await api.GET("/metrics")).error!.code;
  return [invoice.number, total, refusal];
}
