// A webhook that verifies, confirms and decrypts. It needs only Node 20.
//
//   belfry subscribe orders http://127.0.0.1:8000/ --encrypted
//   SIGNING_SECRET=whsec_… ENCRYPTION_KEY=… node receiver.mjs

import { createDecipheriv, createHmac, timingSafeEqual } from "node:crypto";
import { createServer } from "node:http";

const secret = Buffer.from(process.env.SIGNING_SECRET.replace("whsec_", ""), "base64");
const LARGEST_BODY = 16 << 20;

/** @param {Buffer} key @param {string | Buffer} data @returns {Buffer} */
const hmac = (key, data) => createHmac("sha256", key).update(data).digest();

/** @param {import("node:http").IncomingHttpHeaders} headers @param {Buffer} body @returns {boolean} */
function isAuthentic(headers, body) {
  const { "webhook-id": id, "webhook-timestamp": time, "webhook-signature": signatures = "" } = headers;
  const signed = Buffer.concat([Buffer.from(`${id}.${time}.`), body]);
  const expected = Buffer.from(`v1,${hmac(secret, signed).toString("base64")}`);
  const matches = (given) => given.length === expected.length && timingSafeEqual(given, expected);
  // While a secret is rotated there are two signatures.
  return Math.abs(Date.now() / 1000 - time) <= 300 && signatures.split(" ").some((one) => matches(Buffer.from(one)));
}

/** @param {string} jwe @returns {string} */
function decrypt(jwe) {
  const [, , iv, ciphertext, tag] = jwe.split(".").map((part) => Buffer.from(part, "base64url"));
  const key = Buffer.from(process.env.ENCRYPTION_KEY, "base64url");
  const cipher = createDecipheriv("aes-256-gcm", key, iv, { authTagLength: 16 });
  cipher.setAAD(Buffer.from(jwe.split(".")[0])).setAuthTag(tag);
  return Buffer.concat([cipher.update(ciphertext), cipher.final()]).toString();
}

/** @param {import("node:http").IncomingMessage} request @param {import("node:http").ServerResponse} response */
async function receive(request, response) {
  if (!(request.headers["content-length"] <= LARGEST_BODY)) return response.writeHead(413).end();
  const body = Buffer.concat(await request.toArray());
  if (!isAuthentic(request.headers, body)) return response.writeHead(401).end();

  const challenge = request.headers["webhook-challenge"];
  if (challenge) {
    const answer = hmac(hmac(secret, "wev-v1"), challenge).toString("base64");
    return response.writeHead(204, { "webhook-challenge-response": `v1,${answer}` }).end();
  }
  let envelope = JSON.parse(body);
  if (envelope.jwe) envelope = JSON.parse(decrypt(envelope.jwe));
  // Do the work before answering. A message can come twice, with the same id.
  console.log(envelope.id, envelope.type, JSON.stringify(envelope.data));
  response.writeHead(204).end();
}

const server = createServer((request, response) =>
  receive(request, response).catch((error) => {
    console.error(error);
    response.writeHead(500).end(); // Belfry tries again.
  }),
);
server.listen(process.env.PORT ?? 8000, "127.0.0.1", () => console.log(`Listening on port ${server.address().port}`));
