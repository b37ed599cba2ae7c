"""The mail server, with an inbox for each address."""

import asyncio
import email
from typing import cast

from aiosmtpd.smtp import SMTP, Envelope, Session

from .inbox import Inbox
from .receiver_faults import STALL_SECONDS, Fault

# None of them says that the mailbox is gone, which would suspend the subscription.
_REFUSALS = ["451 4.3.0 Try later", "452 4.2.2 Mailbox full", "554 5.6.0 Cannot carry this", "550 5.7.1 Policy"]


class MailServer:
    def __init__(self) -> None:
        self.address = ""
        self.inboxes: dict[str, Inbox] = {}

    async def listen(self) -> asyncio.Server:
        loop = asyncio.get_running_loop()
        listener = await loop.create_server(lambda: SMTP(self, hostname="localhost"), "127.0.0.1", 0)
        self.address = f"127.0.0.1:{listener.sockets[0].getsockname()[1]}"
        return listener

    async def handle_DATA(self, connection: SMTP, session: Session, envelope: Envelope) -> str:
        inbox = self.inboxes[envelope.rcpt_tos[0]]
        fault = inbox.injector.next_fault()
        if fault is None:
            text = cast(bytes, email.message_from_bytes(cast(bytes, envelope.content)).get_payload(decode=True))
            # The link to unsubscribe follows.
            inbox.take([text.splitlines()[0].decode()])
            return "250 Queued"
        if fault is Fault.STALL:
            await asyncio.sleep(STALL_SECONDS)
        if fault is Fault.HANG_UP and connection.transport:
            connection.transport.close()
        return inbox.injector.random.choice(_REFUSALS)
