"""RingCentral's three ways to receive. Its API does not publish."""

import asyncio
import json
from typing import Any
from urllib.parse import urlencode

import aiohttp

from ..api import BASIC, KEY, Api, Failure, Unanswered
from ..inbox import Inbox
from ..messages import members
from ..peers import Peers
from .common import PAUSE, PUSH, Step, inject_fault
from .fetch import connected

TOPIC = "ringcentral"
EVENT = "/restapi/v1.0/account/1/extension/1/message-store"
_SUBSCRIPTIONS = "/restapi/v1.0/subscription"


async def _log_in(api: Api) -> dict[str, str]:
    """Returns a login that is valid for an hour."""
    form = urlencode({"grant_type": "urn:ietf:params:oauth:grant-type:jwt-bearer", "assertion": KEY})
    headers = BASIC | {"Content-Type": "application/x-www-form-urlencoded"}
    tokens = await api.json("POST", "/restapi/oauth/token", form, headers)
    return {"Authorization": f"Bearer {tokens['access_token']}"}


def _request(**mode: str) -> dict[str, Any]:
    return {"eventFilters": [EVENT], "deliveryMode": mode}


def _native_id(created: dict[str, Any]) -> str:
    return "sub_" + created["id"].replace("-", "")


async def webhook(peers: Peers, inbox: Inbox) -> None:
    address = peers.receiver.route(inbox, lambda body: members(body.decode(), "body"))
    request = _request(transportType="WebHook", address=address)
    inbox.id = _native_id(await peers.api.json("POST", _SUBSCRIPTIONS, request, await _log_in(peers.api)))
    await peers.api.native("PATCH", f"/subscriptions/{inbox.id}", PUSH)


async def pubnub(peers: Peers, inbox: Inbox) -> Step:
    api, login = peers.api, await _log_in(peers.api)
    created = await api.json("POST", _SUBSCRIPTIONS, _request(transportType="PubNub"), login)
    inbox.id = _native_id(created)
    # This avoids renewing it every 15 minutes.
    await api.native("POST", f"/subscriptions/{inbox.id}/renew", {"expires_in": 3600})
    channel = "/subscribe/{subscriberKey}/{address}/0".format_map(created["deliveryMode"])
    _, timetoken = await api.json("GET", f"{channel}/0", headers={})

    async def step() -> None:
        nonlocal timetoken
        await asyncio.sleep(PAUSE)
        page = await api.text("GET", f"{channel}/{timetoken}", headers={})
        if not await inject_fault(inbox):
            inbox.take(members(page, "body"))
            timetoken = json.loads(page)[1]

    return step


async def gateway(peers: Peers, inbox: Inbox) -> Step:
    api, login = peers.api, await _log_in(peers.api)
    inbox.keeps_only_newest = True

    async def path() -> str:
        ticket = await api.json("POST", "/restapi/oauth/wstoken", headers=login)
        return f"/ws?access_token={ticket['ws_access_token']}"

    async with connected(api, await path(), {}) as socket:
        bookmark = (await socket.receive_json())[0]["wsc"]["token"]
        call = {"type": "ClientRequest", "messageId": "1", "method": "POST", "path": _SUBSCRIPTIONS}
        await socket.send_json([call, _request(transportType="WebSocket")])
        inbox.id = _native_id((await socket.receive_json())[1])

    async def step() -> None:
        nonlocal bookmark
        async with connected(api, f"{await path()}&wsc={bookmark}", {}) as socket:
            async for frame in socket:
                if frame.type is not aiohttp.WSMsgType.TEXT:
                    return
                head, body = json.loads(frame.data)
                if body.get("errorCode") == "WSG-503":
                    raise Unanswered
                if head["type"] == "Error" or body.get("recoveryState") == "Failed":
                    raise Failure(f"the gateway said {frame.data}")
                if head["type"] == "ServerNotification":
                    if await inject_fault(inbox):
                        return
                    inbox.take(members(frame.data, "body"))
                    bookmark = head["wsc"]["token"]

    return step
