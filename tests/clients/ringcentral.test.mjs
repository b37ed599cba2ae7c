// RingCentral's and PubNub's SDKs for JavaScript, each pointed at the server on loopback.

import assert from "node:assert/strict";
import { createDecipheriv } from "node:crypto";
import { createRequire } from "node:module";
import { test } from "node:test";
import { eventually, startReceiver, startServer } from "./kit/index.mjs";

const require = createRequire(import.meta.url);
const { SDK } = require("@ringcentral/sdk");
const { Subscriptions } = require("@ringcentral/subscriptions");
const PubNub = require("pubnub");

const BASE = "/restapi/v1.0/subscription";
const OWN = "/restapi/v1.0/account/~/extension/~";
const RESOLVED = "/restapi/v1.0/account/7/extension/20";

async function logIn(t) {
  const server = await startServer(t);
  const key = await server.key({ role: "subscribe", account_id: "7", extension_id: "20" });
  const sdk = new SDK({ server: server.url, clientId: key.id, clientSecret: key.secret });
  await sdk.login({ jwt: key.token });
  const call = async (method, path, body) => (await sdk[method](path, body)).json();
  const emit = (resource, data) => server.publish("ringcentral", { type: `${RESOLVED}/${resource}`, data });
  return { server, sdk, call, emit };
}

test("RingCentral's SDK subscribes a WebHook, recovers from a 401, renews and unsubscribes", async (t) => {
  const { sdk, call, emit } = await logIn(t);
  const receiver = await startReceiver(t, ({ headers }) => ({
    headers: { "Validation-Token": headers["validation-token"] ?? "" },
  }));
  const created = await call("post", BASE, {
    eventFilters: [`${OWN}/message-store?direction=Inbound`],
    deliveryMode: { transportType: "WebHook", address: receiver.url },
    expiresIn: 600,
  });
  await emit("message-store", { direction: "Inbound" });
  const [hit] = await receiver.wait(1, ({ body }) => body);
  assert.equal(JSON.parse(hit.body).event, `${RESOLVED}/message-store?direction=Inbound`);

  await sdk.platform().auth().setData({ access_token: "stale" });
  const renewed = await call("post", `${BASE}/${created.id}/renew`);
  assert.ok(renewed.expirationTime > created.expirationTime);
  await sdk.delete(`${BASE}/${created.id}`);
  await assert.rejects(sdk.get(`${BASE}/${created.id}`), /\[subscriptionId\] is not found/);
  await sdk.logout();
});

test("RingCentral's SDK subscribes a WebSocket amid traffic, recovers, renews and unsubscribes", async (t) => {
  const { sdk, call, emit } = await logIn(t);
  const bodies = [];
  const subscription = new Subscriptions({ sdk }).createSubscription();
  subscription.on(subscription.events.notification, ({ body }) => bodies.push(body));

  // A notification right behind the reply to the create would crash this process.
  let registering = true;
  const traffic = (async () => {
    for (let n = 0; registering && n < 2000; n++) await emit("presence", "noise");
  })();
  const live = await subscription.setEventFilters([`${OWN}/presence`]).register();
  const { wse, subscriptionInfo: created } = live;
  t.after(() => {
    clearInterval(wse.intervalHandle);
    clearTimeout(wse.pingServerHandle);
  });
  registering = false;
  await traffic;
  await emit("presence", "a,--Boundary");
  await eventually(() => bodies.includes("a,--Boundary"), "the first notification");

  bodies.length = 0;
  wse.ws.terminate();
  for (const n of [1, 2, 3]) await emit("presence", n);
  await eventually(() => bodies.length >= 3, "the missed notifications");
  assert.deepEqual(bodies, [1, 2, 3]);
  assert.equal(wse.connectionDetails.recoveryState, "Successful");

  await live.refresh();
  assert.equal(live.subscriptionInfo.id, created.id);
  assert.ok(live.subscriptionInfo.expirationTime > created.expirationTime);
  await wse.revoke();
  assert.deepEqual((await call("get", BASE)).records, []);
});

test("PubNub's client polls a channel, and the payload decrypts", async (t) => {
  const { server, call, emit } = await logIn(t);
  const { deliveryMode: mode } = await call("post", BASE, {
    eventFilters: [`${OWN}/presence`],
    deliveryMode: { transportType: "PubNub" },
  });
  const origin = new URL(server.url).host;
  const pubnub = new PubNub({ origin, ssl: false, subscribeKey: mode.subscriberKey, uuid: "reader" });
  const [categories, payloads] = [[], []];
  pubnub.addListener({
    status: ({ category }) => categories.push(category),
    message: ({ message }) => payloads.push(message),
  });
  pubnub.subscribe({ channels: [mode.address] });
  try {
    await eventually(() => categories.includes("PNConnectedCategory"), "PubNub to connect");
    for (const n of [1, 2]) await emit("presence", { n });
    await eventually(() => payloads.length >= 2, "two payloads");
  } finally {
    pubnub.destroy(true);
  }
  const bodies = payloads.map((payload) => {
    const cipher = createDecipheriv("aes-128-ecb", Buffer.from(mode.encryptionKey, "base64"), null);
    return JSON.parse(Buffer.concat([cipher.update(payload, "base64"), cipher.final()])).body;
  });
  assert.deepEqual(bodies, [{ n: 1 }, { n: 2 }]);
});
