"""Subscriptions made through SMN, KakaoCloud, Kurrent and DSPS."""

import asyncio
import json
from base64 import b64decode
from urllib.parse import quote

from ..api import BASIC, DEADLINE, KAKAO, KAKAO_LOGIN, SMN_LOGIN, SMN_TOPIC
from ..inbox import Inbox
from ..messages import members
from ..peers import Peers
from ..receiver_faults import Fault
from .common import PAUSE, PULL, PUSH, Step, adopt, inject_fault


async def smn_webhook(peers: Peers, inbox: Inbox) -> None:
    links: asyncio.Queue[str] = asyncio.Queue()

    def read(body: bytes) -> tuple[Inbox | None, list[str]]:
        fields = json.loads(body)
        if fields["type"] == "Notification":
            return inbox, [fields["message"]]
        links.put_nowait(fields["subscribe_url"])
        return None, []

    peers.receiver.readers[f"/{inbox.name}".encode()] = read
    subscription = {"protocol": "http", "endpoint": peers.receiver.url(inbox.name)}
    await peers.api.text("POST", f"{SMN_TOPIC}{inbox.topic}/subscriptions", subscription, SMN_LOGIN)
    link = await asyncio.wait_for(links.get(), DEADLINE)
    await peers.api.text("GET", link.removeprefix(peers.api.url), headers={})
    await adopt(peers, inbox, PUSH)


def _kakao_data(document: str) -> list[str]:
    return [b64decode(data).decode() for data in members(document, "data")]


async def kakao_push(peers: Peers, inbox: Inbox) -> None:
    endpoint = peers.receiver.route(inbox, lambda body: _kakao_data(body.decode()))
    subscription = {"topic": inbox.topic, "pushConfig": {"pushEndpoint": endpoint, "pushBatchSize": 20}}
    await peers.api.text("PUT", f"{KAKAO}/subscriptions/{inbox.name}", {"subscription": subscription}, KAKAO_LOGIN)
    await adopt(peers, inbox, PUSH)


async def kakao_pull(peers: Peers, inbox: Inbox) -> Step:
    path = f"{KAKAO}/subscriptions/{inbox.name}"
    await peers.api.text("PUT", path, {"subscription": {"topic": inbox.topic}}, KAKAO_LOGIN)
    await adopt(peers, inbox, PULL)

    async def step() -> None:
        await asyncio.sleep(PAUSE)
        page = await peers.api.text("POST", f"{path}/pull", {"maxMessages": 100, "waitTime": "5s"}, KAKAO_LOGIN)
        if (ids := members(page, "ackId")) and not await inject_fault(inbox):
            inbox.take(_kakao_data(page))
            await peers.api.text("POST", f"{path}/acknowledge", {"ackIds": ids}, KAKAO_LOGIN)

    return step


async def kurrent_group(peers: Peers, inbox: Inbox) -> Step:
    api, path = peers.api, f"/subscriptions/{inbox.topic}/{inbox.name}"
    # Start from now, because retention could remove the oldest event after the feed lists it and before it is read.
    settings = {"startFrom": -1, "messageTimeoutMilliseconds": PULL["ack_deadline"] * 1000, "maxRetryCount": 3}
    await api.text("PUT", path, settings, BASIC)
    await adopt(peers, inbox, {})
    as_feed = BASIC | {"Accept": "application/vnd.kurrent.competingatom+json"}
    as_bytes = BASIC | {"Accept": "application/octet-stream"}

    async def step() -> None:
        await asyncio.sleep(PAUSE)
        entries = (await api.json("GET", f"{path}/100?embed=body", headers=as_feed))["entries"]
        if not entries:
            return
        ids = ",".join(entry["eventId"] for entry in entries)
        fault = await inject_fault(inbox)
        if fault is None:
            for entry in entries:
                # The feed embeds only JSON.
                event = f"/streams/{inbox.topic}/{entry['eventNumber']}"
                inbox.take([entry.get("data") or await api.text("GET", event, headers=as_bytes)])
            await api.text("POST", f"{path}/ack?ids={ids}", headers=BASIC)
        elif fault is Fault.REFUSE:
            await api.text("POST", f"{path}/nack?ids={ids}", headers=BASIC)

    return step


async def dsps_poller(peers: Peers, inbox: Inbox) -> Step:
    path = f"/channel/{inbox.topic}/subscription/polling/{inbox.name}"
    await peers.api.text("PUT", path)
    await adopt(peers, inbox, {})

    async def step() -> None:
        await asyncio.sleep(PAUSE)
        page = await peers.api.text("GET", f"{path}?timeout=5s&max=500")
        if (handles := members(page, "ackHandle")) and not await inject_fault(inbox):
            inbox.take(members(page, "content"))
            await peers.api.text("DELETE", f"{path}/message?ackHandle={quote(handles[0])}")

    return step


def dsps_rules(peers: Peers, inbox: Inbox) -> str:
    """The setting `dsps_channels` that `dsps_webhook` needs."""
    webhook = {"url": peers.receiver.url(inbox.name), **PUSH}
    return json.dumps([{"pattern": inbox.topic, "webhooks": [webhook]}, {"pattern": ".*"}])


async def dsps_webhook(peers: Peers, inbox: Inbox) -> None:
    peers.receiver.route(inbox, lambda body: members(body.decode(), "content"))
    # A channel's webhooks are made when it is first used.
    for method in ("PUT", "DELETE"):
        await peers.api.text(method, f"/channel/{inbox.topic}/subscription/polling/first")
    await adopt(peers, inbox, {})
