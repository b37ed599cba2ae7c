"""Decides from the seed what is published, and publishes it."""

import asyncio
from collections import Counter
from random import Random

from .api import Api, Unanswered, Unreachable, retry_until_answered
from .messages import Message, payload
from .publishers import PUBLISHERS, Publisher
from .subscribers import ringcentral
from .topology import BULK, COMMON, MIXED, RARE, SENSITIVE
from .tracker import Tracker

WORKERS = 8
_TOPIC_WEIGHTS = {BULK: 14, MIXED: 2, SENSITIVE: 1, ringcentral.TOPIC: 1}
# Every message of MIXED fits an SMS.
_USUAL_PADDING, _LARGE_PADDING = 300, 40_000


class Traffic:
    def __init__(self, api: Api, tracker: Tracker, seed: int) -> None:
        self._api, self._tracker, self._random = api, tracker, Random(f"{seed} traffic")
        self._queue: asyncio.Queue[tuple[Publisher, list[Message]]] = asyncio.Queue()
        self._numbered = 0
        self._routes: list[tuple[str, Publisher]] = []
        # The deliveries that are certain to be owed if all that is queued is accepted.
        self.planned = 0
        self.accepted: Counter[str] = Counter()
        self.unanswered = 0

    def release(self, deliveries: float) -> None:
        """Queues publishes until that many deliveries are planned in all."""
        while self.planned < deliveries:
            topic, publisher = self._next_route()
            count = self._random.randint(1, publisher.largest_batch)
            messages = [self._message(topic, publisher) for _ in range(count)]
            self.planned += self._certain_deliveries(messages)
            self._queue.put_nowait((publisher, messages))

    async def sent(self) -> None:
        await self._queue.join()

    def _next_route(self) -> tuple[str, Publisher]:
        """Takes from a shuffled list, so that even in a short run every API publishes to every topic."""
        if not self._routes:
            self._routes = [
                (topic, publisher)
                for topic, weight in _TOPIC_WEIGHTS.items()
                for publisher in PUBLISHERS * weight
                if publisher.has_types or topic != ringcentral.TOPIC
            ]
            self._random.shuffle(self._routes)
        return self._routes.pop()

    def _message(self, topic: str, publisher: Publisher) -> Message:
        random, number = self._random, self._numbered
        self._numbered += 1
        kind = RARE if publisher.has_types and random.random() < 0.05 else COMMON
        padding = _LARGE_PADDING if topic == BULK and random.random() < 0.005 else _USUAL_PADDING
        ttl = round(random.uniform(0.1, 2), 3) if publisher.has_ttl and random.random() < 0.03 else None
        kind = ringcentral.EVENT if topic == ringcentral.TOPIC else kind
        message = Message(number, topic, kind, payload(number, random.randrange(padding)), ttl)
        self._tracker.sending(message)
        return message

    def _certain_deliveries(self, messages: list[Message]) -> int:
        inboxes = [inbox for inbox in self._tracker.inboxes if not inbox.keeps_only_newest]
        return sum(inbox.is_owed(message) for message in messages if not message.ttl for inbox in inboxes)

    async def work(self) -> None:
        while True:
            publisher, messages = await self._queue.get()
            if await retry_until_answered(self._publish, publisher, messages):
                self._tracker.accepted.update(messages)
                self.accepted[publisher.api] += len(messages)
            else:
                self.planned -= self._certain_deliveries(messages)
            self._queue.task_done()

    async def _publish(self, publisher: Publisher, messages: list[Message]) -> bool:
        try:
            await publisher.send(self._api, messages)
        except Unreachable:
            raise
        except Unanswered:
            self.unanswered += 1
            if publisher.repeatable:
                raise
            return False
        return True
