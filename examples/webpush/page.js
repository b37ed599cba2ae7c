// Subscribes this browser to a topic. A real site hands the PushSubscription to its own server,
// which holds the key and calls Belfry.

const form = /** @type {HTMLFormElement} */ (document.querySelector("form"));
const status = /** @type {HTMLElement} */ (document.querySelector("[role=status]"));

/** @param {string} url @param {RequestInit} [options] */
async function call(url, options) {
  const reply = await fetch(url, options);
  const body = await reply.json();
  if (!reply.ok) throw new Error(body.detail);
  return body;
}

/** @param {string} belfry @param {string} topic @param {string} key @returns {Promise<string>} */
async function subscribe(belfry, topic, key) {
  if (!("serviceWorker" in navigator && "PushManager" in window)) {
    throw new Error("Web Push needs HTTPS or localhost, and a browser that has it.");
  }
  // Asked first, while the click still counts as the user's gesture.
  if ((await Notification.requestPermission()) !== "granted") throw new Error("Notifications are not allowed.");
  const api = `${belfry.replace(/\/$/, "")}/api/v1`;
  const { public_key: applicationServerKey } = await call(`${api}/webpush/key`);
  await navigator.serviceWorker.register("service-worker.js");
  const { pushManager } = await navigator.serviceWorker.ready;
  const push = await pushManager.subscribe({ userVisibleOnly: true, applicationServerKey });
  const subscription = await call(`${api}/topics/${encodeURIComponent(topic)}/subscriptions`, {
    method: "POST",
    headers: { Authorization: `Bearer ${key}` },
    body: JSON.stringify({ transport: "webpush", ...push.toJSON() }),
  });
  return subscription.id;
}

form.addEventListener("submit", async (event) => {
  event.preventDefault();
  const fields = new FormData(form);
  const [belfry, topic, key] = ["belfry", "topic", "key"].map((name) => String(fields.get(name)).trim());
  status.textContent = "Subscribing…";
  try {
    status.textContent = `Subscribed as ${await subscribe(belfry, topic, key)}. Now publish to ${topic}.`;
  } catch (error) {
    status.textContent = error instanceof Error ? error.message : String(error);
  }
});
