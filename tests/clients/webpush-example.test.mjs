// The example page and service worker, in Chromium. No push service can be reached from a test, so
// the browser's subscription is made up and the push is handed to the worker by the debugger.

import assert from "node:assert/strict";
import { createECDH, randomBytes } from "node:crypto";
import { once } from "node:events";
import { readFile } from "node:fs/promises";
import { createServer } from "node:http";
import { test } from "node:test";
import { openBrowser } from "./kit/browser.mjs";
import { ADMIN_KEY, eventually, startServer } from "./kit/index.mjs";

async function serveExample(t) {
  const site = createServer(async (request, response) => {
    const name = ["page.js", "service-worker.js"].find((name) => request.url === `/${name}`) ?? "index.html";
    response.writeHead(200, { "content-type": name.endsWith(".js") ? "text/javascript" : "text/html" });
    response.end(await readFile(new URL(`../../examples/webpush/${name}`, import.meta.url)));
  });
  await once(site.listen(0, "127.0.0.1"), "listening");
  t.after(() => site.close().closeAllConnections());
  return `http://127.0.0.1:${site.address().port}`;
}

test("the example subscribes from another origin, and its worker shows an envelope", async (t) => {
  const [server, origin] = [await startServer(t), await serveExample(t)];
  const context = await (await openBrowser(t)).newContext({ permissions: ["notifications"] });
  const page = await context.newPage();
  page.setDefaultTimeout(90_000);
  const keys = { p256dh: createECDH("prime256v1").generateKeys("base64url"), auth: randomBytes(16).toString("base64url") };
  await page.addInitScript(
    (subscription) => {
      PushManager.prototype.subscribe = async (options) => {
        window.serverKey = options.applicationServerKey;
        return { toJSON: () => subscription };
      };
    },
    { endpoint: `${origin}/push`, expirationTime: null, keys },
  );
  const debug = await context.newCDPSession(page);
  let registrationId;
  debug.on("ServiceWorker.workerRegistrationUpdated", ({ registrations }) => {
    registrationId ??= registrations[0]?.registrationId;
  });
  await debug.send("ServiceWorker.enable");

  await page.goto(origin);
  await page.fill("[name=belfry]", server.url);
  await page.fill("[name=key]", ADMIN_KEY);
  await page.click("button");
  await page.getByText("Subscribed as sub_").waitFor();
  const { public_key } = await (await fetch(`${server.url}/api/v1/webpush/key`)).json();
  assert.equal(await page.evaluate(() => window.serverKey), public_key);

  await eventually(() => registrationId, "the worker's registration");
  const [worker] = context.serviceWorkers();
  await worker.evaluate(() => {
    self.registration.showNotification = async (title, { body, tag }) => (self.shown = [title, body, tag]);
  });
  const data = JSON.stringify({ id: "msg_1", topic: "news", subject: "Ring", attributes: {}, data: "Ding" });
  await debug.send("ServiceWorker.deliverPushMessage", { origin, registrationId, data });
  assert.deepEqual(await eventually(() => worker.evaluate(() => self.shown), "a notification"), ["Ring", "Ding", "msg_1"]);
});
