// A reverse proxy that serves Belfry under a path prefix.

import { once } from "node:events";
import { createServer, request as forward } from "node:http";
import { startServer } from "./index.mjs";

/** A dev server that is reached only under /bell/ of a proxy, which is its `publicUrl`. */
export async function startBehindProxy(t) {
  const proxy = createServer((request, response) => {
    if (!request.url.startsWith("/bell/")) return response.writeHead(404).end();
    const { method, headers } = request;
    const onward = forward(server.url + request.url.slice("/bell".length), { method, headers }, (reply) =>
      reply.pipe(response.writeHead(reply.statusCode, reply.headers)),
    );
    request.pipe(onward.on("error", () => response.destroy()));
  });
  await once(proxy.listen(0, "127.0.0.1"), "listening");
  t.after(() => proxy.close().closeAllConnections());
  const publicUrl = `http://127.0.0.1:${proxy.address().port}/bell`;
  const server = await startServer(t, { public_url: publicUrl }, ["--dev"]);
  return Object.assign(server, { publicUrl });
}
