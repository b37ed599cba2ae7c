import assert from "node:assert/strict";
import { test } from "node:test";
import { Webhook } from "standardwebhooks";
import { startReceiver, startServer } from "./kit/index.mjs";

test("the Standard Webhooks library for JavaScript verifies a delivery", async (t) => {
  const server = await startServer(t);
  const receiver = await startReceiver(t);
  const subscription = await server.subscribe("orders", {
    transport: "webhook",
    endpoint: receiver.url,
    skip_confirmation: true,
  });
  await server.publish("orders", { data: { note: "größer 🔔" } });

  const [{ body, headers }] = await receiver.wait();
  const webhook = new Webhook(subscription.signing_secret);
  assert.deepEqual(webhook.verify(body, headers).data, { note: "größer 🔔" });
  assert.throws(() => webhook.verify(`${body} `, headers));
});
