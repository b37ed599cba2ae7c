"""A bare HTTP client, for tests that make thousands of requests or need their bytes sent as they are."""

import http.client
import json
from dataclasses import dataclass

from .wait import DEADLINE

UPGRADE = {
    "Connection": "Upgrade",
    "Upgrade": "websocket",
    "Sec-WebSocket-Version": "13",
    "Sec-WebSocket-Key": "AAAAAAAAAAAAAAAAAAAAAA==",
}


@dataclass
class Reply:
    status: int
    headers: dict  # Names are in lower case.
    text: str

    def json(self):
        return json.loads(self.text)

    def expect(self, *statuses):
        assert self.status in statuses, f"{self.status}: {self.text[:500]}"
        return self.json() if "json" in self.headers.get("content-type", "") else None


class Connection:
    def __init__(self, server, timeout=DEADLINE):
        self._http = http.client.HTTPConnection("127.0.0.1", server.port, timeout=timeout)

    def send(self, method, target, headers=None, body=None):
        """A body that is not text or bytes goes as JSON. Of a reply that does not end, only the head is read."""
        if not isinstance(body, str | bytes | None):
            body = json.dumps(body)
        try:
            self._http.request(method, target, body.encode() if isinstance(body, str) else body, headers or {})
            reply = self._http.getresponse()
        except OSError:
            self.close()  # So that the next test does not inherit the failure.
            raise
        endless = reply.status == 101 or reply.getheader("content-type", "").startswith("text/event-stream")
        text = "" if endless else reply.read().decode(errors="replace")
        if endless:
            self.close()
        return Reply(reply.status, {name.lower(): value for name, value in reply.getheaders()}, text)

    def close(self):
        """The next request connects again."""
        self._http.close()
