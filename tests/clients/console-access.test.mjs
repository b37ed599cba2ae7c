// Who can enter the console and the portal, and what they can do there.

import assert from "node:assert/strict";
import { test } from "node:test";
import { ADMIN_KEY, eventually, startReceiver, startServer } from "./kit/index.mjs";

const send = (url, form, headers) =>
  fetch(url, { redirect: "manual", headers, ...(form && { method: "POST", body: new URLSearchParams(form) }) });

/** Carries on with the cookie that `entry` has set. */
async function visit(folder, entry) {
  assert.equal(entry.status, 303);
  const cookie = entry.headers.get("set-cookie").split(";")[0];
  const get = (page) => send(`${folder}/${page}`, undefined, { cookie });
  const text = async (page) => (await get(page)).text();
  const [, csrf] = (await text("subscriptions")).match(/name="csrf" value="(\w+)"/);
  const post = (page, form, headers) => send(`${folder}/${page}`, { csrf, ...form }, { cookie, ...headers });
  return { cookie, get, text, post };
}

const signIn = async ({ url }, key) => visit(`${url}/console`, await send(`${url}/console/sign-in`, { key }));
const enter = async ({ url }, link) => visit(`${url}/portal`, await send(link.url));

async function as({ url }, { token }, path, body, status = 201) {
  const headers = { authorization: `Bearer ${token}` };
  const reply = await fetch(`${url}/api/v1${path}`, { method: "POST", headers, body: JSON.stringify(body) });
  assert.equal(reply.status, status, JSON.stringify(body));
  return reply.json();
}

test("a session needs its CSRF token, opens no API, and ends with its key or a sign-out", async (t) => {
  const server = await startServer(t, { public_url: "https://belfry.test" });
  const door = `${server.url}/console/sign-in`;
  const entry = await send(door, { key: ADMIN_KEY, next: "//elsewhere.test" }, { origin: "https://belfry.test" });
  assert.match(entry.headers.get("set-cookie"), /; HttpOnly; SameSite=Lax; Secure$/);
  assert.equal(entry.headers.get("location"), "./");
  assert.equal((await send(door, { key: ADMIN_KEY }, { origin: "https://elsewhere.test" })).status, 403);
  assert.equal((await send(door, { key: (await server.key({ role: "publish" })).token })).status, 403);
  assert.equal((await send(door, { key: (await server.subscribe("a", { transport: "pull", name: "a" })).token })).status, 403);

  const key = await server.key({ role: "admin", topics: ["mine*"] });
  const admin = await signIn(server, key.token);
  assert.match((await admin.get("")).headers.get("content-security-policy"), /^default-src 'none'; script-src 'nonce-\w+';/);
  assert.equal((await admin.post("create-topic", { topic: "mine", csrf: "" })).status, 403);
  assert.equal((await admin.post("create-topic", { topic: "mine" }, { "sec-fetch-site": "same-site" })).status, 403);
  assert.equal((await admin.get("create-topic?topic=mine")).status, 404);
  await server.call("GET", "/topics/mine", undefined, 404);
  assert.equal((await admin.post("create-topic", { topic: "mine" })).status, 303);
  assert.equal((await admin.post("create-topic", { topic: "theirs" })).status, 403);
  assert.equal((await admin.get("nodes")).status, 403);
  assert.equal((await (await admin.get("pulse")).json()).delivered, undefined);
  assert.equal((await send(`${server.url}/api/v1/topics`, undefined, { cookie: admin.cookie })).status, 401);

  const second = await signIn(server, key.token);
  await second.post("sign-out");
  assert.equal((await second.get("topics")).headers.get("location"), "sign-in?next=topics");
  assert.equal((await admin.get("topics")).status, 200);
  await server.call("DELETE", `/keys/${key.id}`, undefined, 204);
  assert.equal((await admin.get("topics")).status, 303);
});

test("a portal link reaches one owner's subscriptions, and is no wider or longer-lived than its key", async (t) => {
  const server = await startServer(t);
  const theirs = await server.subscribe("news", { transport: "pull", name: "of-another" });
  await server.call("PUT", "/topics/secret", {}, 201);
  const acme = await server.key({ role: "subscribe", owner: "acme" });
  const own = await as(server, acme, "/topics/news/subscriptions", { transport: "pull", name: "of-acme" });
  const maker = await server.key({ role: "admin", topics: ["news"] });
  const mint = (key, body, status) => as(server, key, "/portal-links", body, status);

  const filter = { attributes: { customer: "acme" } };
  const link = await mint(maker, { owner: "acme", topics: ["news"], filter });
  const portal = await enter(server, link);
  const list = await portal.text("subscriptions?q=of-");
  assert.ok(list.includes(own.id) && !list.includes(theirs.id));
  assert.equal((await portal.get(`subscription?id=${theirs.id}`)).status, 404);
  for (const action of ["pause", "retry", "secrets", "rotate", "replay", "unsubscribe"]) {
    assert.equal((await portal.post(action, { id: theirs.id })).status, 404, action);
  }
  for (const page of ["topics", "topic?name=news", "keys", "templates", "nodes", "inbox", "pulse"]) {
    assert.equal((await portal.get(page)).status, 403, page);
  }
  assert.equal((await portal.post("portal-link", { owner: "acme" })).status, 403);
  assert.equal((await portal.post("publish", { topic: "news", data: "x" })).status, 403);
  assert.equal((await portal.post("switch-project", { project: "other" })).status, 404);
  const added = { topic: "news", transport: "pull", name: "added" };
  assert.equal((await portal.post("subscribe", { ...added, topic: "secret" })).status, 403);
  assert.equal((await portal.post("subscribe", added)).status, 303);
  assert.deepEqual((await server.call("GET", "/subscriptions")).items.at(-1).key_filter, { attributes: { customer: ["acme"] } });
  const cookie = portal.cookie.replace("belfry_portal", "belfry_console");
  assert.equal((await send(`${server.url}/console/subscriptions`, undefined, { cookie })).status, 303);

  const manageOnly = await enter(server, await mint(acme, { owner: "acme" }));
  assert.equal((await manageOnly.post("subscribe", added)).status, 403);
  assert.equal((await manageOnly.post("pause", { id: own.id })).status, 303);

  await mint(maker, { owner: "acme", topics: ["*"] }, 403);
  await mint(maker, { owner: "acme", expires_in: 86401 }, 422);
  await mint(acme, { owner: "another" }, 403);
  const filtered = await server.key({ role: "admin", filter });
  await mint(filtered, { owner: "acme" }, 403);
  await mint(filtered, { owner: filtered.owner, filter: {} }, 403);

  const brief = await mint(maker, { owner: "acme", expires_in: 0.2 });
  await eventually(async () => (await send(brief.url)).status === 410, "the link to end");
  await server.call("DELETE", `/keys/${maker.id}`, undefined, 204);
  assert.deepEqual([(await portal.get("subscriptions")).status, (await send(link.url)).status], [410, 410]);
});

test("the console and the portal offer to retry now while something waits for a retry", async (t) => {
  const server = await startServer(t);
  const receiver = await startReceiver(t, () => ({ status: 500 }));
  const acme = await server.key({ role: "admin", owner: "acme" });
  const hook = { transport: "webhook", endpoint: receiver.url, skip_confirmation: true, retry_delays: [3600, 3600, 3600] };
  const { id } = await as(server, acme, "/topics/news/subscriptions", hook);
  const link = await server.call("POST", "/portal-links", { owner: "acme", topics: ["news"] }, 201);
  const visitors = [await signIn(server, ADMIN_KEY), await enter(server, link)];
  const offered = async (visitor) => (await visitor.text(`subscription?id=${id}`)).includes('formaction="retry"');
  assert.equal(await offered(visitors[0]), false);

  await server.publish("news", { data: 1 });
  for (const [index, visitor] of visitors.entries()) {
    await eventually(async () => (await server.call("GET", `/subscriptions/${id}/attempts`)).items.length > index);
    assert.ok(await offered(visitor));
    assert.equal((await visitor.post("retry", { id })).status, 303);
    await receiver.wait(index + 2);
  }
});

test("a portal link cannot lift the filter of the key that made a subscription", async (t) => {
  const server = await startServer(t);
  await server.call("PUT", "/topics/news", {}, 201);
  const acme = await server.key({ role: "subscribe", owner: "acme", filter: { attributes: { customer: "acme" } } });
  const worker = { transport: "pull", name: "worker" };
  const { id } = await as(server, acme, "/topics/news/subscriptions", worker);
  const link = await server.call("POST", "/portal-links", { owner: "acme", topics: ["news"] }, 201);
  const portal = await enter(server, link);
  assert.equal((await portal.post("save-subscription", { id, description: "Mine" })).status, 303);
  assert.equal((await portal.post("subscribe", { topic: "news", ...worker })).status, 303);

  for (const customer of ["another", "acme"]) await server.publish("news", { data: customer, attributes: { customer } });
  const { items } = await server.call("POST", `/subscriptions/${id}/pull`, {});
  assert.deepEqual(items.map(({ message }) => message.data), ["acme"]);
  await server.call("POST", "/portal-links", { owner: "belfry.dsps" }, 422);
});

test("an admin changes and deletes things, and manages another API's subscription", async (t) => {
  const server = await startServer(t);
  const admin = await signIn(server, ADMIN_KEY);
  const act = async (action, form) => assert.equal((await admin.post(action, form)).status, 303, action);
  const headers = { authorization: `Bearer ${ADMIN_KEY}` };
  assert.ok((await fetch(`${server.url}/channel/news/subscription/polling/poller`, { method: "PUT", headers })).ok);
  const [{ id, format }] = (await server.call("GET", "/subscriptions")).items;
  assert.ok((await admin.text(`subscriptions?q=${format}`)).includes(id));
  assert.ok((await admin.text(`subscription?id=${id}`)).includes(`<dd>${format}</dd>`));
  await act("save-subscription", { id, description: "Polls" });
  assert.equal((await server.call("GET", `/subscriptions/${id}`)).description, "Polls");
  await act("unsubscribe", { id });
  await server.call("GET", `/subscriptions/${id}`, undefined, 404);

  const worker = await server.subscribe("news", { transport: "pull", name: "worker" });
  const messages = Array.from({ length: 25 }, (_, index) => ({ data: `number ${index}.` }));
  await server.call("POST", "/topics/news/messages/batch", { messages }, 201);
  const shown = async (page) => [...(await admin.text(page)).matchAll(/number (\d+)\./g)].map(([, n]) => Number(n));
  assert.deepEqual(await shown("topic?name=news"), Array.from({ length: 20 }, (_, index) => 24 - index));
  assert.deepEqual(await shown("topic?name=news&before=5"), [4, 3, 2, 1, 0]);
  const path = `/subscriptions/${worker.id}`;
  const [{ receipt }] = (await server.call("POST", `${path}/pull`, { max: 1 })).items;
  await server.call("POST", `${path}/nack`, { receipts: [receipt], action: "park" });
  assert.ok((await admin.text("")).includes(worker.id));
  await act("discard", { id: worker.id });
  assert.ok(!(await admin.text("")).includes(worker.id));
  await act("test", { id: worker.id });

  await act("save-template", { name: "hello", variant: "sms", content: "Hi" });
  await act("delete-template", { name: "hello", variant: "sms" });
  assert.deepEqual((await server.call("GET", "/templates")).items, []);
  await act("save-topic", { topic: "news", retention: "null" });
  assert.equal((await server.call("GET", "/topics/news")).retention, null);
  await act("delete-topic", { topic: "news" });
  await server.call("GET", "/topics/news", undefined, 404);
});
