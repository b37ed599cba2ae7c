"""A TCP proxy between the server and PostgreSQL, which can be broken in three ways."""

import asyncio
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from enum import Enum
from urllib.parse import urlsplit

UNANSWERED_SECONDS = 0.3


class Break(Enum):
    CUT = "cut"
    # For a moment before the cut, commits are made but not answered: the server cannot know what took effect.
    CUT_IN_COMMIT = "cut in a commit"
    FREEZE = "frozen"


class DatabaseLink:
    def __init__(self, url: str) -> None:
        self._database = urlsplit(url)
        self._transports: set[asyncio.WriteTransport] = set()
        self._flowing = asyncio.Event()
        self._flowing.set()
        self._dropping_replies = self._cut = False
        self.url = ""
        self.breaks: Counter[Break] = Counter()
        self.unanswered_commits = 0

    async def listen(self) -> asyncio.Server:
        listener = await asyncio.start_server(self._serve, "127.0.0.1", 0)
        login, at, _ = self._database.netloc.rpartition("@")
        self.url = self._database._replace(
            netloc=f"{login}{at}127.0.0.1:{listener.sockets[0].getsockname()[1]}"
        ).geturl()
        return listener

    async def interrupt(self, how: Break, seconds: float) -> None:
        self.breaks[how] += 1
        if how is Break.CUT_IN_COMMIT:
            self._dropping_replies = True
            await asyncio.sleep(UNANSWERED_SECONDS)
        if how is Break.FREEZE:
            self._flowing.clear()
        else:
            self._cut = True
            for transport in list(self._transports):
                transport.abort()
        await asyncio.sleep(seconds)
        self._dropping_replies = self._cut = False
        self._flowing.set()

    async def _serve(self, requests: asyncio.StreamReader, to_server: asyncio.StreamWriter) -> None:
        committing = False

        def pass_request(data: bytes) -> bool:
            nonlocal committing
            if self._dropping_replies and b"COMMIT" in data:
                committing = True
                self.unanswered_commits += 1
            return True

        # The run's end cancels this, which asyncio would report as a fault.
        with suppress(asyncio.CancelledError):
            replies, to_database = await asyncio.open_connection(self._database.hostname, self._database.port)
            ends = {to_server.transport, to_database.transport}
            self._transports |= ends
            await asyncio.gather(
                self._pump(requests, to_database, pass_request),
                self._pump(replies, to_server, lambda _: not committing),
            )
            self._transports -= ends

    async def _pump(
        self, source: asyncio.StreamReader, sink: asyncio.StreamWriter, passes: Callable[[bytes], bool]
    ) -> None:
        with suppress(ConnectionError):
            while not self._cut and (data := await source.read(1 << 16)):
                await self._flowing.wait()
                if passes(data):
                    sink.write(data)
                    await sink.drain()
        sink.close()
