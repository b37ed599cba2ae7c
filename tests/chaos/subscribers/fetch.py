"""The native API's transports that a consumer fetches by."""

import asyncio
import json
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

import aiohttp

from ..api import BEARER, Api, Unanswered
from ..inbox import Inbox
from ..messages import members
from ..peers import Peers
from ..receiver_faults import Fault
from .common import PAUSE, PULL, Step, inject_fault, subscribe

FRAMES_PER_ACK = 20


@asynccontextmanager
async def connected(api: Api, path: str, headers: dict[str, str]) -> AsyncIterator[aiohttp.ClientWebSocketResponse]:
    try:
        async with api.session.ws_connect(api.url + path, headers=headers) as socket:
            yield socket
    except aiohttp.WSServerHandshakeError as error:
        api.check(error.status, f"the socket {path} gave {error.status}")
        raise
    except (aiohttp.ClientError, ConnectionError) as error:
        raise Unanswered from error


async def pull(peers: Peers, inbox: Inbox) -> Step:
    await subscribe(peers, inbox, transport="pull", name=inbox.name, max_attempts=4, **PULL)
    path = f"/subscriptions/{inbox.id}"

    async def step() -> None:
        await asyncio.sleep(PAUSE)
        page = await peers.api.text("POST", f"/api/v1{path}/pull", {"max": 500, "wait": 5})
        if not (receipts := members(page, "receipt")):
            return
        fault = await inject_fault(inbox)
        if fault is None:
            inbox.take(members(page, "data"))
            await peers.api.native("POST", f"{path}/ack", {"receipts": receipts})
        elif fault is Fault.REFUSE:
            action = inbox.injector.random.choice(["retry", "retry", "park"])
            await peers.api.native("POST", f"{path}/nack", {"receipts": receipts, "action": action})

    return step


async def websocket(peers: Peers, inbox: Inbox) -> Step:
    """Reconnects without a position, so the server decides where to resume."""
    return await _socket(peers, inbox, remembers=False)


async def resuming_websocket(peers: Peers, inbox: Inbox) -> Step:
    """Reconnects with the last position that it received."""
    return await _socket(peers, inbox, remembers=True)


async def _socket(peers: Peers, inbox: Inbox, remembers: bool) -> Step:
    await subscribe(peers, inbox, transport="websocket", name=inbox.name)
    query = ""

    async def step() -> None:
        nonlocal query
        async with connected(peers.api, f"/api/v1/subscriptions/{inbox.id}/socket{query}", BEARER) as socket:
            async for frame in socket:
                if frame.type is not aiohttp.WSMsgType.TEXT or await inject_fault(inbox):
                    return
                [position] = members(frame.data, "position")
                inbox.take(members(frame.data, "data"))
                if remembers:
                    query = f"?after={position}"
                if inbox.injector.random.randrange(FRAMES_PER_ACK) == 0:
                    await socket.send_str(f'{{"ack":{position}}}')

    return step


async def events(peers: Peers, inbox: Inbox) -> Step:
    await subscribe(peers, inbox, transport="websocket", name=inbox.name)
    api, path = peers.api, f"/subscriptions/{inbox.id}"

    async def read(stream: aiohttp.StreamReader) -> None:
        unread = b""
        async for chunk in stream.iter_any():
            *lines, unread = (unread + chunk).split(b"\n")
            envelopes = [line.removeprefix(b"data:").decode() for line in lines if line.startswith(b"data:")]
            if envelopes:
                if await inject_fault(inbox):
                    return
                inbox.take(members("".join(envelopes), "data"))
                await api.native("POST", f"{path}/ack", {"position": json.loads(envelopes[-1])["position"]})
                await asyncio.sleep(PAUSE)

    async def step() -> None:
        try:
            async with api.session.get(f"{api.url}/api/v1{path}/events", headers=BEARER) as reply:
                api.check(reply.status, f"GET {path}/events gave {reply.status}")
                await read(reply.content)
        except (aiohttp.ClientError, ConnectionError) as error:
            raise Unanswered from error

    return step
