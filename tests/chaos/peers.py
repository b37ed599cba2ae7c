"""The server, and everything on loopback that it sends to."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, closing
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import parse_qs

from .api import Api
from .archive import Archive
from .inbox import Inbox
from .mail_server import MailServer
from .receiver import Receiver
from .server import Server

TWILIO_ACCOUNT = "AC00000000000000000000000000000001"


@dataclass
class Peers:
    server: Server
    archive: Archive
    receiver: Receiver = field(default_factory=Receiver)
    mail: MailServer = field(default_factory=MailServer)
    phones: dict[str, Inbox] = field(default_factory=dict)
    # Exceptions in a listener's callbacks, which asyncio would only log.
    errors: list[str] = field(default_factory=list)

    @property
    def api(self) -> Api:
        return self.server.api

    def read_sms(self, body: bytes) -> tuple[Inbox, list[str]]:
        form = parse_qs(body.decode())
        return self.phones[form["To"][0]], form["Body"]


@asynccontextmanager
async def start_peers(binary: Path, folder: Path) -> AsyncIterator[Peers]:
    """Starts the listeners. The server gets its settings, but is not started."""
    peers = Peers(Server(binary, folder), Archive(folder / "storage"))
    asyncio.get_running_loop().set_exception_handler(
        lambda _, context: peers.errors.append(f"{context['message']} {context.get('exception')!r}")
    )
    with closing(await peers.receiver.listen()), closing(await peers.mail.listen()):
        peers.receiver.readers[f"/2010-04-01/Accounts/{TWILIO_ACCOUNT}/Messages.json".encode()] = peers.read_sms
        peers.server.settings |= {
            "smtp_url": f"smtp://{peers.mail.address}",
            "smtp_from": "belfry@example.com",
            "sms_url": f"twilio+http://{TWILIO_ACCOUNT}:token@{peers.receiver.address}",
            "sms_from": "+14155550199",
            "sms_daily_limit": "0",
            "storage_url": peers.archive.folder.as_uri(),
        }
        try:
            yield peers
        finally:
            await peers.server.close()
