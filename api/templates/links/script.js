// Keeps a subscription's key in this browser, and decrypts notifications with it. The wording is in
// the templates, and what a publisher wrote only ever goes into `textContent`.

const STORED_KEY = "belfry.key.";

/** @param {string} id */
const element = (id) => document.getElementById(id);

/** @param {string} id @param {string} [text] */
function show(id, text) {
  if (text !== undefined) element(id).textContent = text;
  element(id).hidden = false;
}

/** Accepts base64 and base64url. @param {string} text @returns {Uint8Array} */
function fromBase64(text) {
  return Uint8Array.from(atob(text.replaceAll("-", "+").replaceAll("_", "/")), (c) => c.charCodeAt(0));
}

/** Returns false if the browser forbids storage. @param {string} kid @param {string} key @returns {boolean} */
function keep(kid, key) {
  try {
    localStorage.setItem(STORED_KEY + kid, key);
    return true;
  } catch {
    return false;
  }
}

/** @param {string} kid @returns {string | null} */
function recall(kid) {
  try {
    return localStorage.getItem(STORED_KEY + kid);
  } catch {
    return null;
  }
}

/** Returns null if the key is wrong. @param {string} jwe @param {string} key @returns {Promise<string | null>} */
async function decrypt(jwe, key) {
  const [header, , iv, ciphertext, tag] = jwe.split(".");
  try {
    const secret = await crypto.subtle.importKey("raw", fromBase64(key), "AES-GCM", false, ["decrypt"]);
    const how = { name: "AES-GCM", iv: fromBase64(iv), additionalData: new TextEncoder().encode(header) };
    const sealed = await new Blob([fromBase64(ciphertext), fromBase64(tag)]).arrayBuffer();
    return new TextDecoder().decode(await crypto.subtle.decrypt(how, secret, sealed));
  } catch {
    return null;
  }
}

/**
 * The envelope's `data`, indented. It works on the text, since parsing would round long numbers and
 * reorder keys.
 * @param {string} envelope @returns {string}
 */
function indentedData(envelope) {
  const tokens = envelope.match(/"[^"\\]*(?:\\.[^"\\]*)*"|[[\]{},:]|[^\s"[\]{},:]+/g);
  const step = (token) => Number(token === "{" || token === "[") - Number(token === "}" || token === "]");
  let depth = 0;
  const key = tokens.findIndex((token, i) => (depth += step(token)) === 1 && token === '"data"' && tokens[i + 1] === ":");
  let text = "";
  depth = 0;
  for (let i = key + 2; text === "" || depth > 0; i++) {
    const [before, token] = [tokens[i - 1], tokens[i]];
    depth += Math.min(step(token), 0);
    if (before === "," || step(before) > 0 !== step(token) < 0) text += "\n" + "  ".repeat(depth);
    text += token === ":" ? ": " : token;
    depth += Math.max(step(token), 0);
  }
  return text;
}

/** @param {string} plain */
function present(plain) {
  const envelope = JSON.parse(plain);
  if (envelope.subject) show("subject", envelope.subject);
  show("topic", envelope.topic);
  show("time", new Date(envelope.timestamp).toLocaleString([], { dateStyle: "medium", timeStyle: "short" }));
  if (envelope.data_base64 !== undefined) {
    const file = new Blob([fromBase64(envelope.data_base64)], { type: "application/octet-stream" });
    element("download").href = URL.createObjectURL(file);
    show("download");
  } else if (typeof envelope.data === "string") {
    show("text", envelope.data);
  } else {
    show("json", indentedData(plain));
  }
  for (const [name, value] of Object.entries(envelope.attributes ?? {})) {
    element("attributes").appendChild(document.createElement("dt")).textContent = name;
    element("attributes").appendChild(document.createElement("dd")).textContent = [value].flat().join(", ");
  }
  element("unlock").hidden = true;
  show("notification");
}

/** @param {DOMStringMap} sealed */
async function read({ jwe, kid }) {
  if (!crypto.subtle) return show("insecure");
  const kept = recall(kid);
  const plain = kept && (await decrypt(jwe, kept));
  if (plain) return present(plain);
  element("unlock").addEventListener("submit", async (event) => {
    event.preventDefault();
    const key = element("typed-key").value.replace(/[^\w+/-]/g, "");
    const opened = await decrypt(jwe, key);
    if (!opened) return show("wrong-key");
    if (element("remember").checked) keep(kid, key);
    present(opened);
  });
  show("unlock");
  element("typed-key").focus();
}

/** @param {HTMLElement} shown */
function takeKey(shown) {
  if (keep(shown.dataset.kid, shown.textContent)) {
    element("key-not-kept").hidden = true;
    show("key-kept");
  }
  if (!navigator.clipboard) return;
  element("copy").addEventListener("click", () =>
    navigator.clipboard.writeText(shown.textContent).then(
      () => show("copy", element("copy").dataset.done),
      () => getSelection().selectAllChildren(shown),
    ),
  );
  show("copy");
}

// Only the first reply to a confirmation holds the key, and a second click would discard that reply.
for (const form of document.querySelectorAll("form[method=post]")) {
  const button = form.querySelector("button");
  form.addEventListener("submit", () => (button.disabled = true));
  addEventListener("pageshow", () => (button.disabled = false));
}
if (element("key")) takeKey(element("key"));
if (element("sealed")) read(element("sealed").dataset);
