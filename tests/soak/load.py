"""Publishing at a fixed rate, to subscriptions and topics that come and go."""

import asyncio
import time
from collections import Counter
from itertools import count, cycle
from random import Random

from chaos.api import Failure, forever
from chaos.inbox import Inbox
from chaos.messages import Message, payload
from chaos.peers import Peers
from chaos.publishers import PUBLISHERS
from chaos.receiver_faults import FaultControl, FaultInjector
from chaos.subscribers import fetch, push, vendors
from chaos.subscribers.common import Step, Subscriber

RETENTION_SECONDS = 20
ARRIVAL_SECONDS = 0.5
STAY_SECONDS = (2, 15)
PERMANENT_TOPICS = ["first", "second"]
LONG_LIVED: list[tuple[str, Subscriber]] = [
    ("webhook", push.webhook),
    ("pull", fetch.pull),
    ("websocket", fetch.websocket),
]
SHORT_LIVED: list[tuple[str, Subscriber]] = [
    *LONG_LIVED,
    ("sse", fetch.events),
    ("email", push.email),
    ("sms", push.sms),
    ("webpush", push.webpush),
    ("storage", push.storage),
    ("webhook", vendors.smn_webhook),
    ("pull", vendors.dsps_poller),
    ("pull", vendors.kurrent_group),
]


class Load:
    def __init__(self, peers: Peers, seed: int) -> None:
        self._peers, self._api, self._seed = peers, peers.api, seed
        self._fault_control = FaultControl(seed)
        self._topics: list[str] = []
        # Publishing to a topic that has just been deleted would make it again.
        self._publishing = asyncio.Lock()
        self.published = self.subscriptions = self.topics = 0
        self.deliveries: Counter[str] = Counter()

    async def run(self, rate: float) -> None:
        """Runs until it is cancelled."""
        random = Random(f"{self._seed} churn")
        self._fault_control.enabled = True
        async with asyncio.TaskGroup() as group:
            for topic in PERMANENT_TOPICS:
                await self._open(topic)
                for transport, subscriber in LONG_LIVED:
                    if step := await subscriber(self._peers, self._inbox(topic, transport)):
                        group.create_task(forever(step))
            group.create_task(self._publish(rate))
            for number, (transport, subscriber) in enumerate(cycle(SHORT_LIVED)):
                topic = f"temporary-{number}" if number % 3 == 0 else random.choice(PERMANENT_TOPICS)
                group.create_task(self._subscribe_briefly(topic, transport, subscriber, random.uniform(*STAY_SECONDS)))
                self._peers.archive.collect()
                await asyncio.sleep(ARRIVAL_SECONDS)

    async def _open(self, topic: str) -> None:
        await self._api.native("PUT", f"/topics/{topic}", {"retention": RETENTION_SECONDS})
        self._topics.append(topic)
        self.topics += 1

    def _inbox(self, topic: str, transport: str) -> Inbox:
        self.subscriptions += 1
        name = f"{transport}-{self.subscriptions}"
        injector = FaultInjector(self._fault_control, name, transport)
        return Inbox(name, topic, transport, injector, lambda inbox, _: self.deliveries.update([inbox.transport]))

    async def _publish(self, rate: float) -> None:
        random, numbers, began = Random(f"{self._seed} traffic"), count(), time.monotonic()
        for publisher in cycle(PUBLISHERS):
            async with self._publishing:
                topic = random.choice(self._topics)
                batch = [next(numbers) for _ in range(random.randint(1, publisher.largest_batch))]
                messages = [Message(n, topic, "soak", payload(n, random.randrange(500))) for n in batch]
                await publisher.send(self._api, messages)
            self.published += len(messages)
            await asyncio.sleep(began + self.published / rate - time.monotonic())

    async def _subscribe_briefly(self, topic: str, transport: str, subscriber: Subscriber, stay: float) -> None:
        """Subscribes, and later deletes the subscription, or its temporary topic, under its attached consumer."""
        temporary, leaving = topic not in PERMANENT_TOPICS, False
        if temporary:
            await self._open(topic)
        inbox = self._inbox(topic, transport)

        async def consume(step: Step) -> None:
            try:
                await forever(step)
            except Failure:
                if not leaving:
                    raise

        async with asyncio.TaskGroup() as group:
            step = await subscriber(self._peers, inbox)
            consumer = step and group.create_task(consume(step))
            await asyncio.sleep(stay)
            leaving = True
            if temporary:
                async with self._publishing:
                    self._topics.remove(topic)
            await self._api.native("DELETE", f"/topics/{topic}" if temporary else f"/subscriptions/{inbox.id}")
            if consumer:
                consumer.cancel()
        if inbox in self._peers.archive.inboxes:
            self._peers.archive.inboxes.remove(inbox)
