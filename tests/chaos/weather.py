"""When receivers misbehave. Each has spells of its own, which follow from the seed and its name."""

import time
from collections import Counter
from enum import Enum
from random import Random

CALM_SECONDS = (0.5, 10.0)
SPELL_SECONDS = (0.2, 2.0)
# Longer than a subscription's timeout and a lease.
STALL_SECONDS = 2.5


class Fault(Enum):
    REFUSE = "refused"
    STALL = "stalled"
    HANG_UP = "hung up"


class Climate:
    """What all weather shares."""

    def __init__(self, seed: int) -> None:
        self.seed = seed
        self.stormy = False
        self.faults: Counter[str] = Counter()


class Weather:
    def __init__(self, climate: Climate, name: str, transport: str) -> None:
        self._climate, self._transport = climate, transport
        self._schedule = Random(f"{climate.seed} schedule {name}")
        self.luck = Random(f"{climate.seed} luck {name}")
        self._spell: tuple[Fault, float] | None = None
        self._until: float | None = None

    def strike(self) -> Fault | None:
        """What goes wrong with the request at hand."""
        if not self._climate.stormy:
            return None
        now = time.monotonic()
        if self._until is None:
            self._until = now + self._schedule.uniform(*SPELL_SECONDS)
        while now >= self._until:
            self._spell = None if self._spell else (self._schedule.choice(list(Fault)), self._schedule.choice([0.3, 1]))
            self._until += self._schedule.uniform(*(SPELL_SECONDS if self._spell else CALM_SECONDS))
        if self._spell is None:
            return None
        fault, share = self._spell
        if self.luck.random() >= share:
            return None
        self._climate.faults[self._transport] += 1
        return fault
