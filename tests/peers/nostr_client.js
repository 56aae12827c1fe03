// Reads {relay, secret, robot, publish}. Publishes what it is given, then prints what the robot has
// sent to that key. An event with a `payload` is encrypted to the robot, and a `dm` is sent to it by NIP-17.
import { json } from "node:stream/consumers";
import * as nip44 from "nostr-tools/nip44";
import { finalizeEvent, getPublicKey, verifyEvent } from "nostr-tools/pure";
import { unwrapEvent, wrapEvent } from "nostr-tools/nip17";
import { Relay, useWebSocketImplementation } from "nostr-tools/relay";
import WebSocket from "ws";

useWebSocketImplementation(WebSocket);
const { relay: url, secret, robot, publish = [] } = await json(process.stdin);
const key = Uint8Array.from(Buffer.from(secret, "hex"));
const conversation = nip44.getConversationKey(key, robot);
const relay = await Relay.connect(url);
relay.publishTimeout = relay.baseEoseTimeout = 60_000;

for (const { kind, tags, payload, dm } of publish) {
  if (dm) {
    await relay.publish(wrapEvent(key, { publicKey: robot }, dm));
    continue;
  }
  const content = payload ? nip44.encrypt(JSON.stringify(payload), conversation) : "";
  await relay.publish(finalizeEvent({ kind, tags, content, created_at: Math.floor(Date.now() / 1000) }, key));
}

const received = [];
await new Promise((oneose) => {
  const wanted = { kinds: [78, 1059], "#p": [getPublicKey(key)] };
  relay.subscribe([wanted], { onevent: (event) => received.push(event), oneose });
});
const ofKind = (kind) => received.filter((event) => event.kind === kind && verifyEvent(event));
const dms = ofKind(1059).map((wrap) => unwrapEvent(wrap, key));
const stream = ofKind(78).map((event) => JSON.parse(nip44.decrypt(event.content, conversation)));
console.log(JSON.stringify({ dms, stream: stream.sort((a, b) => a.seq - b.seq) }));
relay.close();
