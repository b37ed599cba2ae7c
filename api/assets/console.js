// Optional enhancements. The pages work without this script: each form posts, and each page is complete.

const relative = new Intl.RelativeTimeFormat("en");
/** @type {[Intl.RelativeTimeFormatUnit, number][]} */
const UNITS = [["day", 86400], ["hour", 3600], ["minute", 60]];

/** @param {Response} reply */
const parse = async (reply) => new DOMParser().parseFromString(await reply.text(), "text/html");

function showTimes() {
  for (const time of document.querySelectorAll("time")) {
    const date = new Date(time.dateTime);
    const seconds = (date.getTime() - Date.now()) / 1000;
    const unit = UNITS.find(([, size]) => Math.abs(seconds) >= size);
    const near = seconds > 5 ? "within a minute" : "just now";
    const text = unit ? relative.format(Math.round(seconds / unit[1]), unit[0]) : near;
    time.title = date.toLocaleString();
    if (time.textContent !== text) time.textContent = text;
  }
}

/** @param {ParentNode} root Markup that is new to the page. */
function decorate(root) {
  showTimes();
  for (const prose of root.querySelectorAll("[data-prose]")) {
    const parts = (prose.textContent ?? "").split("`");
    const code = (/** @type {string} */ textContent) => Object.assign(document.createElement("code"), { textContent });
    prose.replaceChildren(...parts.map((part, index) => (index % 2 ? code(part) : part)));
  }
  // Browsers offer the clipboard only over HTTPS and on loopback.
  for (const source of navigator.clipboard ? root.querySelectorAll("[data-copy]") : []) {
    const button = Object.assign(document.createElement("button"), { type: "button", className: "small" });
    button.textContent = "Copy";
    button.onclick = () =>
      navigator.clipboard.writeText(source.textContent ?? "").then(
        () => (button.textContent = "Copied"),
        () => (button.textContent = "Select the text to copy it"),
      );
    source.after(button);
  }
}

/**
 * Posts a form in the background, so that an error does not lose what was typed.
 * @param {HTMLFormElement} form
 * @param {HTMLElement | null} button
 * @returns {Promise<string | undefined>} The error, if the form was refused.
 */
async function post(form, button) {
  const body = new URLSearchParams([...new FormData(form, button)].map(([name, value]) => [name, String(value)]));
  const reply = await fetch(button?.getAttribute("formaction") ?? form.action, { method: "POST", body });
  if (reply.redirected) return void location.assign(reply.url);
  const page = await parse(reply);
  const main = page.querySelector("main");
  if (!reply.ok || !main) return page.getElementById("problem")?.textContent ?? `The server answered ${reply.status}.`;
  document.querySelector("main")?.replaceWith(main);
  decorate(main);
  main.focus();
  scrollTo(0, 0);
}

document.addEventListener("submit", async (event) => {
  const form = event.target;
  if (!(form instanceof HTMLFormElement) || form.method !== "post") return;
  event.preventDefault();
  const question = event.submitter?.dataset.confirm;
  if (form.ariaBusy || (question && !confirm(question))) return;
  form.querySelector(".error")?.remove();
  form.ariaBusy = "true";
  const refusal = await post(form, event.submitter).catch(() => "The server cannot be reached. Try again.");
  form.ariaBusy = null;
  if (!refusal) return;
  const error = Object.assign(document.createElement("p"), { className: "error", role: "alert", textContent: refusal });
  form.append(error);
  error.scrollIntoView({ block: "nearest" });
});

/** The markup of each live region as the server last sent it, by id. */
const sent = new Map([...document.querySelectorAll("[data-live]")].map((region) => [region.id, region.innerHTML]));

/**
 * Replaces a region's content if it has changed, unless someone is in the middle of using it.
 * @param {Element} region
 * @param {Element} fresh
 */
function update(region, fresh) {
  const selection = getSelection();
  const selected = selection?.type === "Range" && selection.containsNode(region, true);
  if (sent.get(region.id) === fresh.innerHTML || selected || region.querySelector("[aria-busy], :active")) return;
  sent.set(region.id, fresh.innerHTML);
  const focused = region.contains(document.activeElement) ? document.activeElement : null;
  const open = [...region.querySelectorAll("details[open]")].map((details) => details.id);
  region.replaceChildren(...fresh.childNodes);
  for (const id of open) document.getElementById(id)?.setAttribute("open", "");
  const replacement = [...region.querySelectorAll("a, button, summary")].find((one) => one.isEqualNode(focused));
  if (replacement instanceof HTMLElement) replacement.focus({ preventScroll: true });
  decorate(region);
}

async function refresh() {
  const regions = document.querySelectorAll("[data-live]");
  if (document.hidden || !regions.length) return;
  const reply = await fetch(location.href);
  if (reply.redirected || [404, 410].includes(reply.status)) return location.reload();
  if (!reply.ok) throw new Error(`The server answered ${reply.status}.`);
  const page = await parse(reply);
  for (const region of regions) {
    const fresh = page.getElementById(region.id);
    if (fresh) update(region, fresh);
  }
}

/** @param {number} seconds */
async function keepFresh(seconds) {
  for (;;) {
    await new Promise((resolve) => setTimeout(resolve, seconds * 1000));
    const worked = await refresh().then(() => true, () => false);
    document.getElementById("offline")?.toggleAttribute("hidden", worked);
  }
}

/** Shows the endpoint's field only for transports that have one, with an example. */
function showTransportFields() {
  const transport = document.querySelector('[action="subscribe"] [name="transport"]');
  if (!(transport instanceof HTMLSelectElement)) return;
  const [endpoint, name] = ["endpoint", "name"].map((field) => transport.form?.elements.namedItem(field));
  if (!(endpoint instanceof HTMLInputElement && name instanceof HTMLInputElement)) return;
  const example = transport.selectedOptions[0]?.dataset.example;
  const hasEndpoint = example !== undefined;
  Object.assign(endpoint, { placeholder: example ?? "", required: hasEndpoint, disabled: !hasEndpoint });
  Object.assign(name, { placeholder: hasEndpoint ? "Optional" : "billing-worker", required: !hasEndpoint });
  endpoint.parentElement?.toggleAttribute("hidden", !hasEndpoint);
}

function openTarget() {
  const target = document.getElementById(location.hash.slice(1));
  if (target instanceof HTMLDetailsElement) target.open = true;
}

document.addEventListener("keydown", (event) => {
  const search = document.querySelector('[type="search"]');
  if (event.key !== "/" || !(search instanceof HTMLElement) || event.target === search) return;
  event.preventDefault();
  search.focus();
});
document.addEventListener("change", showTransportFields);
addEventListener("hashchange", openTarget);

// An action's notice must not appear again after a reload or in a shared link.
const here = new URL(location.href);
if (here.searchParams.has("done")) {
  here.searchParams.delete("done");
  history.replaceState(null, "", here);
}
const current = document.querySelector('nav [aria-current="true"]');
current?.parentElement?.scrollTo(current.getBoundingClientRect().left - innerWidth / 3, 0);
decorate(document);
showTransportFields();
openTarget();
setInterval(showTimes, 15_000);
const refreshSeconds = Number(document.querySelector("[data-live]")?.getAttribute("data-live"));
if (refreshSeconds) keepFresh(refreshSeconds);
