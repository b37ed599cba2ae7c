import asyncio
from collections.abc import Awaitable, Callable
from typing import Any

from ..inbox import Inbox
from ..peers import Peers
from ..receiver_faults import STALL_SECONDS, Fault

Step = Callable[[], Awaitable[None]]
Subscriber = Callable[[Peers, Inbox], Awaitable[Step | None]]

# Short, so that attempts and leases run out within a run.
PUSH = {"retry_delays": [0.1, 0.2, 0.5], "timeout": 2}
PULL = {"ack_deadline": 2}
# The pause between fetches, so that each brings several messages.
PAUSE = 0.05


async def subscribe(peers: Peers, inbox: Inbox, **settings: Any) -> Any:
    """Subscribes through the native API."""
    if inbox.only_type:
        settings["filter"] = {"types": [inbox.only_type]}
    created = await peers.api.native("POST", f"/topics/{inbox.topic}/subscriptions", settings)
    inbox.id = created["id"]
    return created


async def adopt(peers: Peers, inbox: Inbox, settings: dict[str, Any]) -> None:
    """Finds the subscription that another API has just made, and gives it settings that only the native one has."""
    listed = await peers.api.items(f"/topics/{inbox.topic}/subscriptions")
    marks = (inbox.name, peers.receiver.url(inbox.name))
    [inbox.id] = [item["id"] for item in listed if item["name"] in marks or item["endpoint"] in marks]
    if settings:
        await peers.api.native("PATCH", f"/subscriptions/{inbox.id}", settings)


async def inject_fault(inbox: Inbox) -> Fault | None:
    """Waits out a fault, if one is due. The consumer must then drop what it has just fetched."""
    fault = inbox.injector.next_fault()
    if fault:
        await asyncio.sleep(STALL_SECONDS if fault is Fault.STALL else PAUSE)
    return fault
