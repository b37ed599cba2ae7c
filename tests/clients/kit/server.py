import os
import re
import socket
import subprocess
from pathlib import Path
from urllib.parse import urlsplit

import requests

from .wait import DEADLINE, eventually

ADMIN_KEY = "root.0123456789abcdefghijklmnopqrstuv"
CHECKOUT = Path(__file__).resolve().parents[3]
BINARY = Path(os.environ.get("BELFRY_TEST_BINARY", CHECKOUT / "target/debug/belfry")).resolve()


class Client:
    """`client.post("/keys", {...}, expect=201)` checks the status and gives the JSON."""

    def __init__(self, base, token=None):
        self.base, self.token = base, token

    def with_token(self, token):
        return Client(self.base, token)

    def request(self, method, path, headers=None, **options):
        """The whole response. A URL on loopback may stand in for the path."""
        url = self.base + path if path.startswith("/") else path
        assert urlsplit(url).hostname in ("127.0.0.1", "localhost"), f"{url} is not on loopback"
        login = {"Authorization": f"Bearer {self.token}"} if self.token else {}
        headers = {**login, **(headers or {})}
        return requests.request(method, url, headers=headers, allow_redirects=False, timeout=DEADLINE, **options)

    def call(self, method, path, body=None, expect=200):
        reply = self.request(method, path, json=body)
        assert reply.status_code == expect, f"{method} {path} gave {reply.status_code}: {reply.text}"
        return reply.json() if "json" in reply.headers.get("content-type", "") else None

    def get(self, path, expect=200):
        return self.call("GET", path, None, expect)

    def post(self, path, body=None, expect=200):
        return self.call("POST", path, body, expect)

    def put(self, path, body=None, expect=201):
        return self.call("PUT", path, body, expect)

    def delete(self, path, expect=204):
        return self.call("DELETE", path, None, expect)

    def key(self, **settings):
        """Gives `id`, `secret` and `token`."""
        return self.post("/keys", settings, 201)

    def publish(self, topic, data, **fields):
        return self.post(f"/topics/{topic}/messages", {"data": data, **fields}, 201)

    def subscribe(self, topic, transport, **settings):
        return self.post(f"/topics/{topic}/subscriptions", {"transport": transport, **settings}, 201)

    def wait_state(self, subscription, state):
        path = f"/subscriptions/{subscription['id']}"
        eventually(lambda: self.get(path)["state"] == state, f"the state {state}")


class Server(Client):
    """The real binary, and a client of its native API with the root key.

    Settings are named by their keys in belfry.toml. None removes one that the kit would set.
    """

    def __init__(self, folder, *arguments, **settings):
        self.folder, self.arguments, self.process = folder, arguments, None
        self.settings = {
            "listen": "127.0.0.1:0",
            "data_dir": folder / "data",
            "admin_key": ADMIN_KEY,
            "allow_networks": "127.0.0.0/8",
            **settings,
        }
        super().__init__(None, self.settings["admin_key"])

    def environment(self):
        inherited = {name: value for name, value in os.environ.items() if not name.startswith("BELFRY_")}
        own = {f"BELFRY_{key.upper()}": str(value) for key, value in self.settings.items() if value is not None}
        return inherited | own

    def start(self):
        """Also starts a stopped server again, on the same data and port."""
        with open(self.folder / "stdout", "wb") as out, open(self.folder / "stderr", "ab") as log:
            self.process = subprocess.Popen(
                [BINARY, "serve", *self.arguments],
                env=self.environment(),
                cwd=self.folder,
                stdin=subprocess.DEVNULL,
                stdout=out,
                stderr=log,
            )

        def ready():
            assert self.process.poll() is None, f"the server did not start:\n{self.logs()}"
            return re.search(r"Belfry is listening on http://(\S+):(\d+)\n", self.stdout())

        host, port = eventually(ready, "the server to listen").groups()
        self.port = int(port)
        self.address = self.settings["listen"] = f"{host}:{port}"
        self.url = f"http://{self.address}"
        self.base = f"{self.url}/api/v1"
        self.visitor = Client(self.url)

    def stop(self):
        self.process.terminate()
        assert self.process.wait(DEADLINE) == 0

    def kill(self):
        self.process.kill()
        self.process.wait()

    def restart(self, crash=False):
        self.kill() if crash else self.stop()
        # Bound but not listening, so that nobody else is given the port meanwhile.
        with socket.socket() as reservation:
            reservation.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            reservation.bind(("127.0.0.1", self.port))
            self.start()

    def stdout(self):
        return (self.folder / "stdout").read_text(errors="replace")

    def logs(self):
        return (self.folder / "stderr").read_text(errors="replace")
