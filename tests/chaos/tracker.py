"""Tracks what was accepted and what arrived where, and reports the difference. It does no I/O."""

from collections import Counter, defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field

from .inbox import Inbox
from .messages import Message

# The delivery status that the API reports, by message number and then by subscription id.
States = Mapping[int, Mapping[str, str]]


@dataclass
class Tally:
    owed: int = 0
    delivered: int = 0
    # Missing messages for which the API gives a plausible cause.
    explained: Counter[str] = field(default_factory=Counter)
    lost: int = 0
    duplicated: int = 0


def explains(state: str | None, message: Message, inbox: Inbox) -> bool:
    """`delivered`, `filtered` and `skipped` explain nothing, because a silent loss would look just like them."""
    return (
        state == "dead"
        or (state == "expired" and message.ttl is not None)
        or (state == "lost" and inbox.keeps_only_newest)
    )


class Tracker:
    def __init__(self) -> None:
        self.inboxes: list[Inbox] = []
        self.accepted: set[Message] = set()
        # Includes messages whose publish took effect but got no answer. They must be delivered too.
        self.stored: dict[Message, str] = {}
        self.problems: list[str] = []
        self._sent: dict[str, Message] = {}
        self._arrivals: defaultdict[Inbox, Counter[int]] = defaultdict(Counter)

    def sending(self, message: Message) -> None:
        self._sent[message.payload] = message

    def arrived(self, inbox: Inbox, payload: str) -> None:
        message = self._sent.get(payload)
        if message is None:
            self.problems.append(f"{inbox.name} got bytes that nobody published: {payload[:200]!r}")
        elif not inbox.is_owed(message):
            self.problems.append(f"{inbox.name} got message {message.number}, which is not for it")
        else:
            self._arrivals[inbox][message.number] += 1

    def found_in_log(self, topic: str, message_id: str, payload: str) -> None:
        message = self._sent.get(payload)
        if message is None or message.topic != topic:
            self.problems.append(f"the log of {topic} has what nobody published to it: {payload[:200]!r}")
        elif self.stored.setdefault(message, message_id) != message_id:
            self.problems.append(f"message {message.number} was stored twice")

    def deliveries(self) -> int:
        return sum(len(arrivals) for arrivals in self._arrivals.values())

    def _owed(self) -> list[Message]:
        return sorted(self.accepted | self.stored.keys(), key=lambda message: message.number)

    def missing(self) -> dict[Message, list[Inbox]]:
        """The inboxes that each message has not reached, oldest message first."""
        missing = {}
        for message in self._owed():
            inboxes = [i for i in self.inboxes if message.number not in self._arrivals[i] and i.is_owed(message)]
            if inboxes:
                missing[message] = inboxes
        return missing

    def close(self, states: States) -> dict[str, Tally]:
        """The tally of each transport. Each loss is added to `problems`."""
        tallies: defaultdict[str, Tally] = defaultdict(Tally)
        owed = self._owed()
        self.problems += [f"message {m.number} is not in the log" for m in self.accepted - self.stored.keys()]
        for inbox in self.inboxes:
            tally, arrivals = tallies[inbox.transport], self._arrivals[inbox]
            if not arrivals:
                self.problems.append(f"nothing at all came to {inbox.name}")
            for message in filter(inbox.is_owed, owed):
                tally.owed += 1
                state = states.get(message.number, {}).get(inbox.id)
                if count := arrivals[message.number]:
                    tally.delivered += 1
                    tally.duplicated += count - 1
                elif state and explains(state, message, inbox):
                    tally.explained[state] += 1
                else:
                    tally.lost += 1
                    name = self.stored.get(message, f"message {message.number}")
                    self.problems.append(f"{name} never came to {inbox.name} ({inbox.id}); the API says {state}")
        return dict(tallies)
