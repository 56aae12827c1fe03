// Reads {secret, requests: [{url, method, body}]}, and prints each one's NIP-98 header and body.
import { json } from "node:stream/consumers";
import { getToken } from "nostr-tools/nip98";
import { finalizeEvent } from "nostr-tools/pure";

const { secret, requests } = await json(process.stdin);
const sign = (event) => finalizeEvent(event, Uint8Array.from(Buffer.from(secret, "hex")));

const signed = requests.map(async ({ url, method, body }) => ({
  authorization: await getToken(url, method, sign, true, body ?? undefined),
  body: body ? JSON.stringify(body) : undefined,
}));
console.log(JSON.stringify(await Promise.all(signed)));
