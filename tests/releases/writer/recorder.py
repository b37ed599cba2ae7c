"""The server with its clock set, its peers, and the notes that become expected.json."""

import json
import time
from datetime import datetime
from email.message import EmailMessage
from pathlib import Path
from typing import Any, Self

from databases import Database, faked_clock
from kit import ADMIN_KEY, Hit, Receiver, Server, eventually, links
from kit.smtp import MailServer

PUBLIC_URL = "https://belfry.example.com"
SMS_TOKEN = "standintoken"
ROOT = {"Authorization": f"Bearer {ADMIN_KEY}"}
# Fields that depend on when, or on which request, they are read.
VOLATILE = {"request_id", "expiresIn", "averageItemsPerSecond"}


class TimedServer(Server):
    offset = 0

    def environment(self) -> dict[str, str]:
        return super().environment() | faked_clock(self.offset)


class Recorder:
    def __init__(self, folder: Path, kind: type[Database]) -> None:
        self.database = kind(folder / "data")
        self.receiver, self.mail = Receiver(), MailServer()
        self.receiver.answer = self.answer
        self.origin = f"http://127.0.0.1:{self.receiver.port}"
        sms = {"sms_url": f"twilio+http://AC1:{SMS_TOKEN}@127.0.0.1:{self.receiver.port}", "sms_from": "+14155550199"}
        self.server = TimedServer(folder, **self.mail.settings, **sms, **self.database.settings)
        # The settings that a test must also give the server.
        self.settings = {"public_url": PUBLIC_URL}
        # The values that the server gave to clients, by name.
        self.held: dict[str, Any] = {}
        self.reads: list[dict[str, Any]] = []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self.server.process:
            self.server.kill()
        self.receiver.close()
        self.mail.close()
        self.database.close()

    def start(self, day: str, at: str = "00:00:00", **settings: str) -> None:
        self.server.offset = round(datetime.fromisoformat(f"{day}T{at}Z").timestamp() - time.time())
        self.database.set_clock(self.server.offset)
        self.server.settings |= self.settings | settings | {"listen": "127.0.0.1:0"}
        self.server.start()

    def answer(self, hit: Hit) -> tuple[int, dict[str, str], bytes]:
        """Answers as Twilio, or as a webhook whose path may end with the status to return."""
        if hit.path.endswith("/Messages.json"):
            return 201, {}, json.dumps({"sid": f"SM{len(self.receiver.hits):032}"}).encode()
        status = int(hit.path[-3:]) if hit.path[-3:].isdigit() else 200
        return status, {"Validation-Token": hit.headers.get("validation-token", "")}, b""

    def hook(self, name: str) -> str:
        return f"{self.origin}/{name}"

    def hit(self, name: str) -> Hit:
        return self.receiver.wait(where=lambda hit: hit.path == f"/{name}")[0]

    def email(self, address: str) -> EmailMessage:
        return eventually(lambda: [one for one in self.mail.wait() if one["To"] == address], address)[0]

    def link(self, address: str) -> str:
        """The path of the first link in an email."""
        text = self.email(address).get_body(("plain",)).get_content()
        return links(text)[0].removeprefix(PUBLIC_URL)

    def unsubscribe_link(self, address: str) -> str:
        return links(self.email(address)["List-Unsubscribe"])[0].removeprefix(PUBLIC_URL)

    def call(self, method: str, path: str, headers: dict[str, str] = ROOT, **options: Any) -> Any:
        """A request to any API, which must succeed. Gives the JSON, or else the text."""
        reply = self.server.visitor.request(method, path, headers, **options)
        assert reply.status_code < 300, f"{method} {path} gave {reply.status_code}: {reply.text}"
        return reply.json() if "json" in reply.headers.get("content-type", "") else reply.text

    def read(self, path: str, headers: dict[str, str] = ROOT) -> Any:
        """A GET that changes nothing, and that later versions must answer alike."""
        reply = self.call("GET", path, headers)
        self.reads.append({"path": path, "headers": headers, "reply": lasting(reply)})
        return reply

    def expected(self) -> str:
        """JSON, with a line for each thing that is held and each read."""
        held = ",\n".join(f"{json.dumps(name)}: {json.dumps(value)}" for name, value in self.held.items())
        reads = ",\n".join(map(json.dumps, self.reads))
        head = f'"receiver": "{self.origin}",\n"settings": {json.dumps(self.settings)}'
        return f'{{\n{head},\n"held": {{\n{held}\n}},\n"reads": [\n{reads}\n]\n}}\n'


def lasting(value: Any) -> Any:
    if isinstance(value, dict):
        return {name: lasting(field) for name, field in value.items() if name not in VOLATILE}
    return list(map(lasting, value)) if isinstance(value, list) else value
