"""Kills the server in the middle of messages to one very large topic."""

import argparse
import asyncio
import os
import re
import time
from base64 import b64encode
from collections.abc import Callable, Iterator
from functools import partial
from itertools import chain, islice
from random import Random
from typing import Any

from .api import DEADLINE, Failure, retry_until_answered
from .audience import Audience, is_filtered
from .inbox import Inbox
from .peers import Peers
from .receiver_faults import FaultControl, FaultInjector
from .topology import COMMON, RARE

TOPIC = "everyone"
BATCH = 1000
# The numbers 555-0100 to 555-0199 of each area are reserved for fiction.
AREAS = [212, 415]
MOST_PEOPLE = 100 * len(AREAS)
# Prime, so that some of them are filtered too.
FAILING_EVERY = 199
SMTP_CONNECTIONS = 8
# What Belfry sends at once to an SMS provider that speaks HTTP.
SMS_IN_FLIGHT = 32
# The server starts no more of a large topic while about this many are not saved.
MOST_UNSAVED_WEBHOOKS = 25_000
# Enough that no message becomes a dead letter.
CONFIRMED = {"skip_confirmation": True, "retry_delays": [0.5] + [3] * 30}
# For what a killed server had already sent to be read.
LAST_WORDS_SECONDS = 0.2
_NUMBER = re.compile(rb"broadcast (\d+)\.")


def _number(text: bytes) -> int:
    if found := _NUMBER.search(text):
        return int(found[1])
    raise Failure(f"this was never published: {text[:200]!r}")


class Broadcasts:
    def __init__(self, peers: Peers, subscribers: int, seed: int) -> None:
        self._peers, self._random = peers, Random(f"{seed} broadcasts")
        # Only webhooks fail, so that nothing but a kill explains a repeated email or SMS.
        self.faults, self._no_faults = FaultControl(seed), FaultControl(seed)
        people = min(MOST_PEOPLE, subscribers // 10)
        connections = int(peers.server.settings.setdefault("smtp_connections", str(SMTP_CONNECTIONS)))
        self.audiences = {
            "webhook": Audience(subscribers, min(2 * subscribers, MOST_UNSAVED_WEBHOOKS), is_reliable=False),
            "email": Audience(people, connections),
            "sms": Audience(people, SMS_IN_FLIGHT),
        }
        self.published = 0

    def _inbox(self, transport: str, member: int, faults: FaultControl) -> Inbox:
        name, audience = f"{transport}-{member}", self.audiences[transport]
        injector = FaultInjector(faults, name, transport)
        return Inbox(name, TOPIC, transport, injector, lambda _, text: audience.arrived(member, _number(text.encode())))

    def _take(self, member: int, body: bytes) -> tuple[None, list[str]]:
        self.audiences["webhook"].arrived(member, _number(body))
        return None, []

    def _webhook(self, member: int) -> str:
        receiver = self._peers.receiver
        if member % FAILING_EVERY == 0:
            return receiver.route(self._inbox("webhook", member, self.faults), lambda body: [body.decode()])
        # An inbox for each would take too much memory and time.
        receiver.readers[b"/%d" % member] = partial(self._take, member)
        return receiver.url(str(member))

    def _email(self, member: int) -> str:
        address = f"reader-{member}@example.org"
        self._peers.mail.inboxes[address] = self._inbox("email", member, self._no_faults)
        return address

    def _sms(self, member: int) -> str:
        number = f"+1{AREAS[member // 100]}55501{member % 100:02}"
        self._peers.phones[number] = self._inbox("sms", member, self._no_faults)
        return number

    def _subscriptions(self, transport: str, endpoint: Callable[[int], str]) -> Iterator[dict[str, Any]]:
        for member in range(self.audiences[transport].size):
            only = {"filter": {"types": [RARE]}} if is_filtered(member) else {}
            yield {"transport": transport, "endpoint": endpoint(member), **CONFIRMED, **only}

    async def subscribe(self) -> None:
        await self._peers.api.native("PUT", f"/topics/{TOPIC}", {})
        webhooks = self._subscriptions("webhook", self._webhook)
        # The people are in the middle of the list.
        everyone = chain(
            islice(webhooks, self.audiences["webhook"].size // 2),
            self._subscriptions("email", self._email),
            self._subscriptions("sms", self._sms),
            webhooks,
        )
        while batch := list(islice(everyone, BATCH)):
            path = f"/topics/{TOPIC}/subscriptions/batch"
            reply = await self._peers.api.native("POST", path, {"subscriptions": batch})
            if refused := [item for item in reply["items"] if item["status"] != 201]:
                raise Failure(f"a subscription was not created: {refused[0]}")

    async def _publish(self) -> None:
        kind, number = RARE if self.published % 3 == 1 else COMMON, self.published
        for audience in self.audiences.values():
            audience.expect(kind)
        message = {"type": kind, "data": f"broadcast {number}.", "idempotency_key": str(number)}
        await retry_until_answered(self._peers.api.native, "POST", f"/topics/{TOPIC}/messages", message)
        self.published += 1

    async def _until_at_most(self, waiting: Callable[[], int], goal: int) -> bool:
        """False if the deliveries stop before that."""
        last, since = waiting(), time.monotonic()
        while (now := waiting()) > goal:
            if now != last:
                last, since = now, time.monotonic()
            if time.monotonic() - since > DEADLINE:
                return False
            await asyncio.sleep(0.001)
        return True

    async def kill_during(self, transport: str) -> bool:
        """Kills the server while that transport is partly done, and starts it again. False if it stood still."""
        audience = self.audiences[transport]
        if audience.waiting < audience.size * 0.6:
            await self._publish()
        goal = audience.waiting - int(audience.size * self._random.uniform(0.05, 0.5))
        if not await self._until_at_most(lambda: audience.waiting, goal):
            return False
        await self._peers.server.kill()
        await asyncio.sleep(LAST_WORDS_SECONDS)
        for each in self.audiences.values():
            each.epoch += 1
        await self._peers.server.start()
        return True

    async def drain(self) -> None:
        """Waits for every delivery, and then for the repeats, which the server's backlog still holds."""
        if not self.published:
            await self._publish()
        self.faults.enabled = False
        if not await self._until_at_most(lambda: sum(each.waiting for each in self.audiences.values()), 0):
            return
        began = time.monotonic()
        while "\nbelfry_backlog 0\n" not in await retry_until_answered(self._peers.api.text, "GET", "/metrics"):
            if time.monotonic() - began > DEADLINE:
                raise Failure("everything has arrived, but the server still has a backlog")
            await asyncio.sleep(0.2)


def print_audiences(audiences: dict[str, Audience]) -> None:
    heads = ["subscribers", "owed", "delivered", "lost", "duplicated", "most by a kill"]
    print(f"\n{'transport':<10}" + "".join(f"{head:>16}" for head in heads))
    for transport, a in audiences.items():
        duplicated = a.repeats.total() + a.without_a_kill
        row = [a.size, a.owed, a.delivered, a.waiting, duplicated, max(a.repeats.values(), default=0)]
        print(f"{transport:<10}" + "".join(f"{count:>16,}" for count in row))


async def check(peers: Peers, options: argparse.Namespace) -> list[str]:
    print(f"Broadcasts to {options.subscribers:,} webhooks on {options.database}, seed {options.seed}", flush=True)
    if options.database == "postgres":
        url = os.environ["BELFRY_TEST_POSTGRES_URL"]
        peers.server.settings |= {"database_url": url, "master_key": b64encode(os.urandom(32)).decode()}
    broadcasts, began = Broadcasts(peers, options.subscribers, options.seed), time.monotonic()
    await peers.server.start()
    await broadcasts.subscribe()
    broadcasts.faults.enabled = True
    kills, turns = 0, ["email", "webhook", "sms", "webhook"]
    while kills < options.kills and await broadcasts.kill_during(turns[kills % len(turns)]):
        kills += 1
    await broadcasts.drain()

    print(f"Took {time.monotonic() - began:.0f} s, for {broadcasts.published} messages and {kills} kills")
    print(f"Webhook requests that were refused, stalled or cut off: {broadcasts.faults.faults.total():,}")
    print_audiences(broadcasts.audiences)
    stalled = [f"deliveries stood still before kill {kills + 1}"] if kills < options.kills else []
    audiences = broadcasts.audiences.items()
    return stalled + [f"{name}: {problem}" for name, audience in audiences for problem in audience.problems()]
