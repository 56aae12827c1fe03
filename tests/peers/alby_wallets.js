// Serves wallets with Alby's SDK, on the nostr relay named in the first argument. A line of input,
// {id, secret, client, methods, online}, announces a wallet and has it listen or not. Its money is elsewhere:
// each request is posted to the URL in the second argument, which says what to answer.
import { createInterface } from "node:readline";
import WebSocket from "ws";

globalThis.WebSocket = WebSocket; // the SDK looks for it on import
const { NWCWalletService, NWCWalletServiceKeyPair } = await import("@getalby/sdk/nwc");
console.info = () => {}; // standard output is for our answers

const [relayUrl, networkUrl] = process.argv.slice(2);
const services = new Map();

function handlers(id) {
  const ask = (method) => async (params) => {
    const body = JSON.stringify({ id, method, params: params ?? {} });
    return (await fetch(networkUrl, { method: "POST", body })).json();
  };
  return {
    getInfo: ask("get_info"),
    makeInvoice: ask("make_invoice"),
    lookupInvoice: ask("lookup_invoice"),
    payInvoice: ask("pay_invoice"),
  };
}

for await (const line of createInterface({ input: process.stdin })) {
  const { id, secret, client, methods, online } = JSON.parse(line);
  services.get(id)?.();
  services.delete(id);
  const service = new NWCWalletService({ relayUrl });
  await service.publishWalletServiceInfoEvent(secret, methods, []);
  if (online) {
    services.set(id, await service.subscribe(new NWCWalletServiceKeyPair(secret, client), handlers(id)));
  }
  console.log("done");
}
process.exit();
