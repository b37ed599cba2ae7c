// The pages behind links, in Chromium.

import assert from "node:assert/strict";
import { readFile } from "node:fs/promises";
import { test } from "node:test";
import { openBrowser, screenshots } from "./kit/browser.mjs";
import { ADMIN_KEY, eventually } from "./kit/index.mjs";
import { startBehindProxy } from "./kit/proxy.mjs";

/** A dev server behind a proxy, whose printed inbox is watched for links. */
async function startWatched(t) {
  const server = await startBehindProxy(t);
  const links = () => server.stdout.match(/http:\S+\/bell\/l\/\S+(?=\n)/g) ?? [];
  /** The `count` links in the inbox's next message, which `act` causes. */
  server.linksAfter = async (act, count = 1) => {
    const seen = links().length;
    await act();
    return eventually(() => links().length >= seen + count && links().slice(seen), "a link");
  };
  return server;
}

/** A page in a profile of its own. It may load nothing but itself, and may break no policy. */
async function visitor(t, browser, options = {}) {
  const page = await (await browser.newContext(options)).newPage();
  page.setDefaultTimeout(90_000);
  const faults = [];
  page.on("pageerror", (error) => faults.push(error.message));
  page.on("console", (line) => line.text().includes("Content Security Policy") && faults.push(line.text()));
  page.on("request", (request) => request.isNavigationRequest() || request.url().startsWith("blob:") || faults.push(request.url()));
  t.after(() => assert.deepEqual(faults, []));
  return page;
}

const heading = (page, name) => page.getByRole("heading", { name }).waitFor();
const press = (page, name) => page.getByRole("button", { name }).click();

test("a person confirms, reads encrypted email in two browsers, and leaves", async (t) => {
  const [server, browser] = await Promise.all([startWatched(t), openBrowser(t)]);
  const page = await visitor(t, browser);
  const settings = { transport: "email", endpoint: "ada@example.org", encrypted: true, expires_in: 86400 };
  let subscription;
  const [confirm] = await server.linksAfter(async () => (subscription = await server.subscribe("orders", settings)));
  const state = async () => (await server.call("GET", `/subscriptions/${subscription.id}`)).state;

  await page.goto(confirm);
  await screenshots(page, "confirm");
  assert.equal(await state(), "pending");
  await press(page, "Confirm subscription");
  await page.getByText("this browser now has the key").waitFor();
  assert.equal(await page.locator("#key").textContent(), subscription.encryption_key);
  assert.equal(await state(), "active");
  await screenshots(page, "confirmed");

  const markup = '<img src=x onerror="document.title=1"></div></script>&amp;\nzweite Zeile, größer 🔔';
  const message = { subject: "<b>Paid</b>", data: markup, attributes: { "<i>": "</dd>", region: "eu" } };
  const [read, unsubscribe] = await server.linksAfter(() => server.publish("orders", message), 2);
  await page.goto(read);
  await heading(page, "<b>Paid</b>");
  assert.equal(await page.locator("#text").textContent(), markup);
  assert.deepEqual(await page.locator("dt, dd").allTextContents(), ["<i>", "</dd>", "region", "eu"]);
  assert.equal(await page.locator("main :is(img, b, i)").count(), 0);
  await screenshots(page, "read");

  const other = await visitor(t, browser);
  await other.goto(read);
  await other.getByLabel("Key", { exact: true }).fill("A".repeat(43));
  await press(other, "Decrypt");
  await other.getByRole("alert").waitFor();
  await screenshots(other, "unlock");
  await other.getByLabel("Key", { exact: true }).fill(` ${subscription.encryption_key} `);
  await press(other, "Decrypt");
  await heading(other, "<b>Paid</b>");
  await other.reload();
  await heading(other, "<b>Paid</b>");

  const plain = await visitor(t, browser, { javaScriptEnabled: false });
  await page.goto(unsubscribe);
  await screenshots(page, "unsubscribe");
  await plain.goto(unsubscribe);
  await press(plain, "Unsubscribe");
  await heading(plain, "You are unsubscribed");
  assert.equal(await state(), "cancelled");
  assert.equal((await page.goto(confirm)).status(), 410);
  await screenshots(page, "expired");
});

test("an SMS subscriber reads JSON as it was published, and downloads binary data", async (t) => {
  const [server, browser] = await Promise.all([startWatched(t), openBrowser(t)]);
  const page = await visitor(t, browser);
  const topic = encodeURIComponent(`<h2>${"long".repeat(30)}`);
  const settings = { transport: "sms", endpoint: "+14155550100", encrypted: true };
  await page.goto((await server.linksAfter(() => server.subscribe(topic, settings)))[0]);
  assert.equal(await page.locator("h2").count(), 0);
  await screenshots(page, "long-topic");
  await press(page, "Confirm subscription");
  await page.getByText("this browser now has the key").waitFor();

  const read = async (type, body) => {
    const headers = { authorization: `Bearer ${ADMIN_KEY}`, "content-type": type };
    const url = `${server.url}/api/v1/topics/${topic}/messages/raw?subject=data`;
    await page.goto((await server.linksAfter(() => fetch(url, { method: "POST", headers, body })))[0]);
    await heading(page, "data");
  };
  await read("application/json", '{"2":1.10,"1":[123456789012345678901234567890,{}],"data":"a,\\"}"}');
  const lines = ["{", '  "2": 1.10,', '  "1": [', "    123456789012345678901234567890,", "    {}", "  ],"];
  assert.equal(await page.locator("#json").textContent(), [...lines, '  "data": "a,\\"}"', "}"].join("\n"));
  await screenshots(page, "json");

  await read("image/png", Buffer.from([137, 0, 255]));
  const [download] = await Promise.all([page.waitForEvent("download"), page.getByText("Download").click()]);
  assert.deepEqual([...(await readFile(await download.path()))], [137, 0, 255]);
});
