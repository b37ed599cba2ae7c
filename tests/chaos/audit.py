"""After the faults stop, waits for the remaining deliveries, and asks the API about each one that is missing."""

import asyncio
import time

from .api import DEADLINE, retry_until_answered
from .messages import members
from .peers import Peers
from .topology import TOPICS
from .tracker import States, Tracker

UNDER_WAY = {"waiting", "retrying"}
QUIET_SECONDS = 0.3
# Each pass can make new dead letters only if the machine is too slow to answer a send in time.
MOST_REPLAYS = 5


class Audit:
    def __init__(self, peers: Peers, tracker: Tracker) -> None:
        self._peers, self._api, self._tracker = peers, peers.api, tracker
        self.replayed = 0

    async def run(self) -> States:
        await self._read_logs()
        for _ in range(MOST_REPLAYS):
            states = await self._wait_for_deliveries()
            if not await self._replay():
                break
        else:
            states = await self._wait_for_deliveries()
        for message, inboxes in self._tracker.missing().items():
            dead = [inbox for inbox in inboxes if states.get(message.number, {}).get(inbox.id) == "dead"]
            self._tracker.problems += [f"a replay did not bring message {message.number} to {i.name}" for i in dead]
        return states

    async def _read_logs(self) -> None:
        for topic in TOPICS:
            async for page in self._api.pages(f"/topics/{topic}/messages"):
                for message_id, payload in zip(members(page, "id"), members(page, "data"), strict=True):
                    self._tracker.found_in_log(topic, message_id, payload)

    async def _wait_for_deliveries(self) -> States:
        """Stops waiting for messages that the API calls under way only once nothing has arrived for a long time."""
        count, progressed = -1, time.monotonic()
        while True:
            self._peers.archive.collect()
            if count != self._tracker.deliveries():
                count, progressed = self._tracker.deliveries(), time.monotonic()
            elif (states := await self._ask(patient=time.monotonic() - progressed < DEADLINE)) is not None:
                # A file may have been written while the API was being asked.
                self._peers.archive.collect()
                return states
            await asyncio.sleep(QUIET_SECONDS)

    async def _ask(self, patient: bool) -> States | None:
        states = {}
        for message, inboxes in reversed(self._tracker.missing().items()):
            if message_id := self._tracker.stored.get(message):
                items = await self._api.items(f"/topics/{message.topic}/messages/{message_id}/deliveries")
                state = states[message.number] = {item["subscription"]: item["state"] for item in items}
                if patient and any(state.get(inbox.id) in UNDER_WAY for inbox in inboxes):
                    return None
        return states

    async def _replay(self) -> int:
        count = 0
        for inbox in self._tracker.inboxes:
            path = f"/subscriptions/{inbox.id}/dead-letters/replay"
            reply = await retry_until_answered(self._api.native, "POST", path, {})
            count += reply["count"]
        self.replayed += count
        return count
