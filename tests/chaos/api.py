"""Calls to the server with the root key, in any of its APIs."""

import asyncio
import json
from base64 import b64encode
from collections import Counter
from collections.abc import AsyncIterator, Awaitable, Callable
from typing import Any, TypeVar
from urllib.parse import quote

import aiohttp

KEY_ID, KEY_SECRET = "root", "0123456789abcdefghijklmnopqrstuv"
KEY = f"{KEY_ID}.{KEY_SECRET}"
BEARER = {"Authorization": f"Bearer {KEY}"}
BASIC = {"Authorization": "Basic " + b64encode(f"{KEY_ID}:{KEY_SECRET}".encode()).decode()}
KAKAO_LOGIN = {"Credential-ID": KEY_ID, "Credential-Secret": KEY_SECRET}
SMN_LOGIN = {"X-Auth-Token": KEY}
KAKAO = "/v1/domains/default/projects/default"
SMN_TOPIC = "/v2/default/notifications/topics/urn:smn:local:default:"

# Only a failing run waits this long for anything.
DEADLINE = 90
# PubNub's polls take up to 280 s.
LONGEST_POLL = 300
RETRY_PAUSE = 0.05

T = TypeVar("T")


class Failure(Exception):
    """The server did something that no injected fault explains."""


class Unanswered(Exception):
    """No reply, or a 5xx. The request may have taken effect."""


class Unreachable(Unanswered):
    """The request was never sent."""


class Api:
    def __init__(self, url: str) -> None:
        self.url = url
        self.session = aiohttp.ClientSession(
            connector=aiohttp.TCPConnector(limit=0), timeout=aiohttp.ClientTimeout(total=None)
        )
        self.server_errors: Counter[int] = Counter()

    async def text(self, method: str, path: str, body: Any = None, headers: dict[str, str] = BEARER) -> str:
        """A string body is sent as it is, and any other body as JSON."""
        data = body if body is None or isinstance(body, str) else json.dumps(body)
        headers = {"Content-Type": "application/json", **headers}
        try:
            request = self.session.request(
                method, self.url + path, data=data and data.encode(), headers=headers, allow_redirects=False
            )
            async with asyncio.timeout(LONGEST_POLL), request as reply:
                text = (await reply.read()).decode()
        except TimeoutError:
            raise Failure(f"{method} {path} hung") from None
        except aiohttp.ClientConnectorError as error:
            raise Unreachable from error
        except (aiohttp.ClientError, ConnectionError) as error:
            raise Unanswered from error
        self.check(reply.status, f"{method} {path} gave {reply.status}: {text[:500]}")
        return text

    def check(self, status: int, description: str) -> None:
        if status >= 500:
            self.server_errors[status] += 1
            raise Unanswered(description)
        if status >= 300:
            raise Failure(description)

    async def json(self, method: str, path: str, body: Any = None, headers: dict[str, str] = BEARER) -> Any:
        return json.loads(await self.text(method, path, body, headers) or "null")

    async def native(self, method: str, path: str, body: Any = None) -> Any:
        return await self.json(method, f"/api/v1{path}", body)

    async def pages(self, path: str) -> AsyncIterator[str]:
        """Each page of a native list."""
        query = "?limit=1000"
        while query:
            page = await retry_until_answered(self.text, "GET", f"/api/v1{path}{query}")
            yield page
            cursor = json.loads(page)["next"]
            query = cursor and f"?limit=1000&cursor={quote(cursor)}"

    async def items(self, path: str) -> list[Any]:
        return [item async for page in self.pages(path) for item in json.loads(page)["items"]]


async def retry_until_answered(call: Callable[..., Awaitable[T]], *arguments: Any) -> T:
    """Repeats a call until it is answered."""
    try:
        async with asyncio.timeout(DEADLINE):
            while True:
                try:
                    return await call(*arguments)
                except Unanswered:
                    await asyncio.sleep(RETRY_PAUSE)
    except TimeoutError:
        raise Failure(f"no answer in {DEADLINE} s to {call.__name__}{str(arguments)[:200]}") from None


async def forever(step: Callable[[], Awaitable[None]]) -> None:
    while True:
        try:
            await step()
        except Unanswered:
            await asyncio.sleep(RETRY_PAUSE)
