"""The seeded schedule of kills and of breaks in the database link, with the traffic paced between them."""

import asyncio
from itertools import cycle
from random import Random

from .api import Unanswered
from .database_link import Break, DatabaseLink
from .inbox import Inbox
from .peers import Peers
from .tracker import Tracker
from .traffic import Traffic

STEADY_SECONDS = (0.2, 1.6)
STEADY_STEPS = 10
# The rest of the traffic between two kills comes as a burst just before the kill, so that work is in flight.
STEADY_SHARE = 0.6
BREAK_SECONDS = (0.05, 1.0)
# After this long a node stops sending and answering, until it has renewed its node lease.
NODE_LEASE_SECONDS = 5


class Outages:
    def __init__(self, peers: Peers, tracker: Tracker, traffic: Traffic, link: DatabaseLink | None, seed: int) -> None:
        self._peers, self._tracker, self._traffic, self._link = peers, tracker, traffic, link
        self._random = Random(f"{seed} outages")
        self._breaks = cycle(Break)
        self.replayed = 0

    async def run(self, kills: int, deliveries: int) -> None:
        """The server is running before and after."""
        random, server = self._random, self._peers.server
        share = deliveries / (kills + 1)
        for number in range(kills):
            # One start in ten is killed during start-up. Its traffic moves to the next start.
            if number > 0 and random.random() < 0.1:
                server.launch()
                await asyncio.sleep(random.uniform(0, 0.1))
            else:
                if number > 0:
                    await server.start()
                await self._publish_until((number + 1) * share, broken=random.random() < 0.15)
            await server.kill()
        if kills:
            await server.start()
        # The last server is not killed, since that would hide a failure to recover from a break.
        for step in range(1, len(Break) + 1):
            await self._publish_until(deliveries - share + share * step / len(Break), broken=True)
        await self._traffic.sent()
        while self._traffic.planned < deliveries:
            self._traffic.release(deliveries)
            await self._traffic.sent()

    async def _publish_until(self, goal: float, broken: bool) -> None:
        random, traffic = self._random, self._traffic
        start, pause = traffic.planned, random.uniform(*STEADY_SECONDS) / STEADY_STEPS
        for step in range(1, STEADY_STEPS + 1):
            traffic.release(start + (goal - start) * STEADY_SHARE * step / STEADY_STEPS)
            await asyncio.sleep(pause)
        if random.random() < 0.2:
            await asyncio.gather(*map(self._replay, self._tracker.inboxes))
        if broken and self._link:
            traffic.release((traffic.planned + goal) / 2)
            await asyncio.sleep(random.uniform(0, 0.01))
            outlasts_lease = self._link.breaks.total() % 10 == 9
            await self._link.interrupt(
                next(self._breaks), random.uniform(*BREAK_SECONDS) + outlasts_lease * NODE_LEASE_SECONDS
            )
        # A slow machine gets a longer run, not a queue that is published after the last kill.
        await traffic.sent()
        traffic.release(goal)
        await asyncio.sleep(min(random.expovariate(1 / 0.05), 0.5))

    async def _replay(self, inbox: Inbox) -> None:
        """Replays during the faults, so that kills also interrupt replays. The audit replays what this misses."""
        try:
            reply = await self._peers.api.native("POST", f"/subscriptions/{inbox.id}/dead-letters/replay", {})
        except Unanswered:
            return
        self.replayed += reply["count"]
