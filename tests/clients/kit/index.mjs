// The real server and a webhook receiver for node:test, all on loopback.

import assert from "node:assert/strict";
import { spawn } from "node:child_process";
import { once } from "node:events";
import { mkdtemp, rm } from "node:fs/promises";
import { createServer } from "node:http";
import { tmpdir } from "node:os";
import { join, resolve } from "node:path";
import { buffer } from "node:stream/consumers";
import { setTimeout as sleep } from "node:timers/promises";
import { fileURLToPath } from "node:url";

export const ADMIN_KEY = "root.0123456789abcdefghijklmnopqrstuv";
export const BINARY = resolve(
  process.env.BELFRY_TEST_BINARY ?? fileURLToPath(new URL("../../../target/debug/belfry", import.meta.url)),
);
export const SCREENSHOTS = process.env.BELFRY_TEST_SCREENSHOTS;
const DEADLINE = 90_000; // Only a failing test waits this long.

// Clients would send loopback traffic to a proxy, and servers would take the caller's settings.
for (const name of Object.keys(process.env)) {
  if (/^BELFRY_|_PROXY$/i.test(name)) delete process.env[name];
}

/** The first truthy value that `probe` gives. */
export async function eventually(probe, what = "a condition") {
  const deadline = Date.now() + DEADLINE;
  for (;;) {
    const found = await probe();
    if (found) return found;
    assert.ok(Date.now() < deadline, `timed out waiting for ${what}`);
    await sleep(30);
  }
}

/**
 * Runs the binary until the test `t` ends. Settings are named by their keys in belfry.toml, and
 * `undefined` removes one that the kit would set.
 */
export async function startServer(t, settings = {}, args = []) {
  const folder = await mkdtemp(join(tmpdir(), "belfry-test-"));
  const env = { ...process.env };
  const usual = { listen: "127.0.0.1:0", data_dir: "data", admin_key: ADMIN_KEY, allow_networks: "127.0.0.0/8" };
  for (const [key, value] of Object.entries({ ...usual, ...settings })) env[`BELFRY_${key.toUpperCase()}`] = value;

  const child = spawn(BINARY, ["serve", ...args], { env, cwd: folder, stdio: ["ignore", "pipe", "pipe"] });
  const closed = once(child, "close");
  const server = { folder, stdout: "", logs: "" };
  child.stdout.setEncoding("utf8").on("data", (text) => (server.stdout += text));
  child.stderr.setEncoding("utf8").on("data", (text) => (server.logs += text));
  t.after(async () => {
    child.kill("SIGKILL");
    await closed;
    await rm(folder, { recursive: true });
    if (t.passed === false) t.diagnostic(server.logs.split("\n").slice(-60).join("\n"));
    assert.doesNotMatch(server.logs, /panicked at/);
  });

  const [, url, port] = await eventually(() => {
    assert.equal(child.exitCode, null, `the server did not start:\n${server.logs}`);
    return server.stdout.match(/Belfry is listening on (http:\/\/\S+:(\d+))\n/);
  }, "the server to listen");

  /** Calls the native API with the root key, checks the status, and gives the JSON. */
  async function call(method, path, body, expect = 200) {
    const reply = await fetch(`${url}/api/v1${path}`, {
      method,
      headers: { authorization: `Bearer ${env.BELFRY_ADMIN_KEY}` },
      body: JSON.stringify(body),
      signal: AbortSignal.timeout(DEADLINE),
    });
    const text = await reply.text();
    assert.equal(reply.status, expect, `${method} ${path} gave ${reply.status}: ${text}`);
    return text ? JSON.parse(text) : undefined;
  }

  return Object.assign(server, {
    url,
    port: Number(port),
    call,
    key: (fields) => call("POST", "/keys", fields, 201),
    publish: (topic, message) => call("POST", `/topics/${topic}/messages`, message, 201),
    subscribe: (topic, fields) => call("POST", `/topics/${topic}/subscriptions`, fields, 201),
  });
}

/** Records requests until the test `t` ends. `answer` takes one and gives `{ status, headers, body }`. */
export async function startReceiver(t, answer = () => ({})) {
  const hits = [];
  const listener = createServer(async (request, response) => {
    const body = (await buffer(request)).toString();
    const hit = { method: request.method, path: request.url, headers: request.headers, body };
    const reply = await answer(hit);
    hits.push(hit);
    response.writeHead(reply.status ?? 200, reply.headers).end(reply.body);
  });
  await once(listener.listen(0, "127.0.0.1"), "listening");
  t.after(() => listener.close().closeAllConnections());

  /** The hits that `where` accepts, once there are at least `count`. */
  const wait = (count = 1, where = () => true) =>
    eventually(() => hits.filter(where).length >= count && hits.filter(where), `${count} requests`);
  return { url: `http://127.0.0.1:${listener.address().port}/hook`, hits, wait };
}
