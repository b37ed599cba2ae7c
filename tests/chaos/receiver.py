"""One HTTP listener for every webhook, the push service and the SMS gateway.

It parses only the HTTP that Belfry sends, so that a million requests leave the CPU to the server.
"""

import asyncio
import re
from collections.abc import Callable
from typing import cast

from .inbox import Inbox
from .receiver_faults import STALL_SECONDS, Fault

# Returns the inbox that a request's body is for, if any, and the payloads in it.
Reader = Callable[[bytes], tuple[Inbox | None, list[str]]]

_LENGTH = re.compile(rb"\r\ncontent-length: *(\d+)", re.IGNORECASE)
_HANDSHAKE = re.compile(rb"\r\nvalidation-token: *([^\r]+)", re.IGNORECASE)
# To SMN and Web Push, 400 is final. The others are always tried again.
_REFUSALS = [400, 429, 500, 503]
# Twilio's reply must name the message.
_BODY = b'{"sid":"SM00000000000000000000000000000001"}'


def _reply(status: int, headers: bytes = b"") -> bytes:
    return b"HTTP/1.1 %d -\r\n%scontent-length: %d\r\n\r\n%s" % (status, headers, len(_BODY), _BODY)


_TAKEN = _reply(200)


class Receiver:
    def __init__(self) -> None:
        self.address = ""
        self.readers: dict[bytes, Reader] = {}

    async def listen(self) -> asyncio.Server:
        loop = asyncio.get_running_loop()
        listener = await loop.create_server(lambda: _Connection(self.readers), "127.0.0.1", 0, backlog=2048)
        self.address = f"127.0.0.1:{listener.sockets[0].getsockname()[1]}"
        return listener

    def url(self, name: str) -> str:
        return f"http://{self.address}/{name}"

    def route(self, inbox: Inbox, payloads: Callable[[bytes], list[str]]) -> str:
        """Returns the inbox's URL."""
        self.readers[f"/{inbox.name}".encode()] = lambda body: (inbox, payloads(body))
        return self.url(inbox.name)


class _Connection(asyncio.Protocol):
    def __init__(self, readers: dict[bytes, Reader]) -> None:
        self._readers, self._unread = readers, b""

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)

    def data_received(self, data: bytes) -> None:
        self._unread += data
        head, blank_line, body = self._unread.partition(b"\r\n\r\n")
        length = _LENGTH.search(head)
        if not blank_line or len(body) < (int(length[1]) if length else 0):
            return
        self._unread = b""
        if body:
            self._answer(self._readers[head.split(b" ", 2)[1]], body)
        elif handshake := _HANDSHAKE.search(head):
            self._transport.write(_reply(200, b"validation-token: %s\r\n" % handshake[1]))
        else:
            self._transport.write(_reply(400))

    def _answer(self, read: Reader, body: bytes) -> None:
        inbox, payloads = read(body)
        if inbox is None:
            self._transport.write(_TAKEN)
            return
        match inbox.injector.next_fault():
            case None:
                inbox.take(payloads)
                self._transport.write(_TAKEN)
            case Fault.REFUSE:
                self._transport.write(_reply(inbox.injector.random.choice(_REFUSALS)))
            case Fault.STALL:
                asyncio.get_running_loop().call_later(STALL_SECONDS, self._transport.abort)
            case Fault.HANG_UP:
                self._transport.abort()
