"""Counts what each member of a very large topic is owed and has received. No I/O."""

from collections import Counter
from dataclasses import dataclass, field

from .topology import RARE

# One member in this many wants only the type RARE.
FILTERED_EVERY = 10


def is_filtered(member: int) -> bool:
    return member % FILTERED_EVERY == FILTERED_EVERY - 1


@dataclass
class Audience:
    """The subscribers of one transport, numbered from 0."""

    size: int
    # The most that one kill may repeat, if that is promised.
    in_flight: int | None = None
    # Its receivers never fail, so only a kill explains a repeat.
    is_reliable: bool = True
    owed: int = 0
    delivered: int = 0
    # The number of kills so far.
    epoch: int = 0
    # By the epoch of the arrival before, so by the kill that caused them.
    repeats: Counter[int] = field(default_factory=Counter)
    without_a_kill: int = 0
    unwanted: int = 0
    # For each message: its type, and for each member the epoch of the latest arrival.
    _messages: list[tuple[str, list[int | None]]] = field(default_factory=list)

    @property
    def waiting(self) -> int:
        return self.owed - self.delivered

    def expect(self, kind: str) -> None:
        """Adds the next message."""
        self._messages.append((kind, [None] * self.size))
        self.owed += self.size if kind == RARE else self.size - self.size // FILTERED_EVERY

    def arrived(self, member: int, message: int) -> None:
        kind, latest = self._messages[message]
        if kind != RARE and is_filtered(member):
            self.unwanted += 1
        elif (before := latest[member]) is None:
            self.delivered += 1
        elif before == self.epoch:
            self.without_a_kill += 1
        else:
            self.repeats[before] += 1
        latest[member] = self.epoch

    def problems(self) -> list[str]:
        found = [f"{self.waiting:,} deliveries were lost"] if self.waiting else []
        if self.unwanted:
            found.append(f"{self.unwanted:,} deliveries passed a filter that should have stopped them")
        if self.without_a_kill and self.is_reliable:
            found.append(f"{self.without_a_kill:,} sends were repeated without a kill")
        if self.in_flight is not None:
            for epoch, count in sorted(self.repeats.items()):
                if count > self.in_flight:
                    found.append(f"kill {epoch + 1} repeated {count:,} sends, with at most {self.in_flight} in flight")
        return found
