import assert from "node:assert/strict";
import { constants, createHmac, generateKeyPairSync, sign } from "node:crypto";
import { mkdtemp, rm, writeFile } from "node:fs/promises";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { test } from "node:test";
import { startServer } from "./kit/index.mjs";

const encode = (part) => Buffer.from(JSON.stringify(part)).toString("base64url");

/** What a rule's key file holds for an algorithm, and a function that signs to match. */
function signer(algorithm, rsa) {
  const [family, bits] = [algorithm.slice(0, 2), algorithm.slice(2)];
  if (algorithm === "none") return [undefined, () => Buffer.alloc(0)];
  if (family === "HS") return ["shared", (text) => createHmac(`sha${bits}`, "shared").update(text).digest()];
  const pair = family === "ES" ? generateKeyPairSync("ec", { namedCurve: `P-${bits === "512" ? 521 : bits}` }) : rsa;
  const pss = family === "PS" ? { padding: constants.RSA_PKCS1_PSS_PADDING, saltLength: bits / 8 } : {};
  return [
    pair.publicKey.export({ type: family === "PS" ? "pkcs1" : "spki", format: "pem" }),
    (text) => sign(`sha${bits}`, Buffer.from(text), { key: pair.privateKey, dsaEncoding: "ieee-p1363", ...pss }),
  ];
}

test("a DSPS channel takes tokens that Node signs, by its own algorithm only", async (t) => {
  const folder = await mkdtemp(join(tmpdir(), "belfry-keys-"));
  t.after(() => rm(folder, { recursive: true }));
  const rsa = generateKeyPairSync("rsa", { modulusLength: 2048 });
  const algorithms = ["HS", "RS", "PS", "ES"].flatMap((family) => [256, 384, 512].map((bits) => family + bits));
  const [rules, tokens] = [[], []];
  for (const algorithm of [...algorithms, "none"]) {
    const [key, signature] = signer(algorithm, rsa);
    const file = key && join(folder, algorithm);
    if (file) await writeFile(file, key);
    rules.push({ pattern: algorithm.toLowerCase(), jwt: { issuers: ["login"], keys: [{ algorithm, file }] } });
    const text = `${encode({ alg: algorithm })}.${encode({ iss: "login" })}`;
    tokens.push(`${text}.${signature(text).toString("base64url")}`);
  }
  const server = await startServer(t, { dsps_channels: JSON.stringify(rules) });

  for (const [index, { pattern }] of rules.entries()) {
    const status = async (token) => {
      const request = { method: "PUT", headers: { authorization: `Bearer ${token}` }, body: "1" };
      return (await fetch(`${server.url}/channel/${pattern}/message/a`, request)).status;
    };
    const changed = tokens[index].replace(encode({ iss: "login" }), encode({ iss: "login", more: 1 }));
    assert.equal(await status(tokens[index]), 200, pattern);
    assert.equal(await status(tokens.at(index - 1)), 403, pattern);
    assert.equal(await status(changed), pattern === "none" ? 200 : 403, pattern);
  }
});
