import assert from "node:assert/strict";
import { test } from "node:test";
import EventStore from "geteventstore-promise";
import { ADMIN_KEY, startServer } from "./kit/index.mjs";

async function connect(t) {
  const { port } = await startServer(t);
  const [username, password] = ADMIN_KEY.split(".");
  return new EventStore.HTTPClient({ hostname: "127.0.0.1", port, credentials: { username, password } });
}

const numbers = ({ entries }) => entries.map(({ event }) => event.data.n).reverse();

test("geteventstore-promise creates a group, appends, reads, acks and nacks", async (t) => {
  const client = await connect(t);
  const groups = client.persistentSubscriptions;
  const settings = { resolveLinkTos: true, messageTimeoutMilliseconds: 600_000 };
  await groups.assert("workers", "orders", settings);
  await groups.assert("workers", "orders", { ...settings, maxRetryCount: 1 });

  const factory = new EventStore.EventFactory();
  await client.writeEvent("orders", "Placed", { n: 0 }, { by: "größer 🔔" }, { expectedVersion: -1 });
  await client.writeEvents("orders", [1, 2, 3].map((n) => factory.newEvent("Placed", { n })));
  await assert.rejects(
    client.writeEvent("orders", "Placed", { n: 9 }, undefined, { expectedVersion: 0 }),
    ({ response }) => response.statusText === "Wrong expected EventNumber",
  );

  const first = await groups.getEvents("workers", "orders", 2);
  assert.deepEqual(numbers(first), [0, 1]);
  assert.deepEqual(JSON.parse(first.entries[1].event.metaData), { by: "größer 🔔" });
  await first.entries[1].ack();
  await first.entries[0].nack();

  const second = await groups.getEvents("workers", "orders", 2);
  assert.deepEqual(numbers(second), [1, 2]);
  await second.nackAll();
  const third = await groups.getEvents("workers", "orders", 10);
  assert.deepEqual(numbers(third), [2, 3]);
  await third.ackAll();

  const info = await groups.getSubscriptionInfo("workers", "orders");
  assert.deepEqual([info.parkedMessageCount, info.outstandingMessagesCount, info.lastProcessedEventNumber], [1, 0, 3]);
  assert.equal((await groups.getStreamSubscriptionsInfo("orders"))[0].groupName, "workers");
  await groups.remove("workers", "orders");
  assert.deepEqual(await groups.getAllSubscriptionsInfo(), []);
});

test("geteventstore-promise pings, and reads a stream", async (t) => {
  const client = await connect(t);
  await client.ping();
  assert.equal(await client.checkStreamExists("orders"), false);
  for (const n of [0, 1, 2]) await client.writeEvent("orders", "Placed", { n });
  assert.equal(await client.checkStreamExists("orders"), true);
  const data = (events) => events.map((event) => event.data.n);
  assert.deepEqual(data(await client.getAllStreamEvents("orders", 2)), [0, 1, 2]);
  assert.deepEqual(data(await client.getEvents("orders", "head", 2, "backward")), [2, 1]);
});

test("geteventstore-promise consumes and reads a category", async (t) => {
  const client = await connect(t);
  const groups = client.persistentSubscriptions;
  await groups.assert("workers", "$ce-orders", { resolveLinkTos: true, messageTimeoutMilliseconds: 600_000 });
  for (const n of [0, 1, 2]) await client.writeEvent(`orders-${n % 2}`, "Placed", { n });
  const feed = await groups.getEvents("workers", "$ce-orders", 10);
  assert.deepEqual(numbers(feed), [0, 1, 2]);
  await feed.ackAll();
  assert.equal((await groups.getSubscriptionInfo("workers", "$ce-orders")).outstandingMessagesCount, 0);
  const events = await client.getAllStreamEvents("$ce-orders", 2);
  assert.deepEqual(events.map((event) => event.streamId), ["orders-0", "orders-1", "orders-0"]);
});
