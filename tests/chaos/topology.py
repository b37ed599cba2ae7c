"""The topics of a run, and who subscribes to each."""

from .inbox import Inbox
from .peers import Peers
from .receiver_faults import FaultControl, FaultInjector
from .subscribers import fetch, push, ringcentral, vendors
from .subscribers.common import Step, Subscriber
from .tracker import Tracker

# Most messages go to BULK, whose receivers are cheap. MIXED has every other kind.
BULK, MIXED, SENSITIVE = "bulk", "mixed", "sensitive"
TOPICS = [BULK, MIXED, SENSITIVE, ringcentral.TOPIC]
COMMON, RARE = "common", "rare"

# A topic, the transport as the report names it, the subscriber, and the one type that it wants.
_SUBSCRIPTIONS: list[tuple[str, str, Subscriber, str | None]] = [
    *[(BULK, "webhook", push.webhook, None)] * 4,
    (BULK, "webhook", push.webhook, RARE),
    *[(BULK, "pull", fetch.pull, None)] * 3,
    (BULK, "pull", fetch.pull, RARE),
    *[(BULK, "websocket", fetch.websocket, None)] * 2,
    (BULK, "websocket", fetch.resuming_websocket, None),
    (BULK, "websocket", fetch.websocket, RARE),
    (BULK, "sse", fetch.events, None),
    (BULK, "storage", push.storage, None),
    (MIXED, "webhook", vendors.dsps_webhook, None),
    (MIXED, "webhook", vendors.smn_webhook, None),
    (MIXED, "webhook", vendors.kakao_push, None),
    (MIXED, "webhook", push.ordered_webhook, None),
    (MIXED, "email", push.email, None),
    (MIXED, "sms", push.sms, None),
    (MIXED, "webpush", push.webpush, None),
    (MIXED, "pull", vendors.kakao_pull, None),
    (MIXED, "pull", vendors.kurrent_group, None),
    (MIXED, "pull", vendors.dsps_poller, None),
    (SENSITIVE, "webhook", push.encrypted_webhook, None),
    (ringcentral.TOPIC, "webhook", ringcentral.webhook, None),
    (ringcentral.TOPIC, "pull", ringcentral.pubnub, None),
    (ringcentral.TOPIC, "websocket", ringcentral.gateway, None),
]


class Topology:
    def __init__(self, peers: Peers, tracker: Tracker, fault_control: FaultControl) -> None:
        self._peers = peers
        self._subscribers: list[tuple[Inbox, Subscriber]] = []
        for number, (topic, transport, subscriber, only_type) in enumerate(_SUBSCRIPTIONS):
            name = f"{topic}-{subscriber.__name__.replace('_', '-')}-{number}"
            faults = FaultInjector(fault_control, name, transport)
            inbox = Inbox(name, topic, transport, faults, tracker.arrived, only_type)
            tracker.inboxes.append(inbox)
            self._subscribers.append((inbox, subscriber))
            if subscriber is vendors.dsps_webhook:
                peers.server.settings["dsps_channels"] = vendors.dsps_rules(peers, inbox)

    async def subscribe(self) -> list[Step]:
        for topic in TOPICS:
            await self._peers.api.native("PUT", f"/topics/{topic}", {"sensitive": topic == SENSITIVE})
        steps = [await subscriber(self._peers, inbox) for inbox, subscriber in self._subscribers]
        return [step for step in steps if step]
