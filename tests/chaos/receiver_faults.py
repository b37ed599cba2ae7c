"""Decides when receivers misbehave. Each has its own episodes of faults, which follow from the seed and its name."""

import time
from collections import Counter
from enum import Enum
from random import Random

HEALTHY_SECONDS = (0.5, 10.0)
EPISODE_SECONDS = (0.2, 2.0)
# Longer than a subscription's timeout and its ack deadline.
STALL_SECONDS = 2.5


class Fault(Enum):
    REFUSE = "refused"
    STALL = "stalled"
    HANG_UP = "hung up"


class FaultControl:
    """What all injectors share: the seed, the switch that turns faults on, and the counts per transport."""

    def __init__(self, seed: int) -> None:
        self.seed = seed
        self.enabled = False
        self.faults: Counter[str] = Counter()


class FaultInjector:
    def __init__(self, fault_control: FaultControl, name: str, transport: str) -> None:
        self._fault_control, self._transport = fault_control, transport
        self._schedule = Random(f"{fault_control.seed} schedule {name}")
        self.random = Random(f"{fault_control.seed} random {name}")
        self._episode: tuple[Fault, float] | None = None
        self._until: float | None = None

    def next_fault(self) -> Fault | None:
        """The fault to inject into the current request, if any."""
        if not self._fault_control.enabled:
            return None
        now = time.monotonic()
        if self._until is None:
            self._until = now + self._schedule.uniform(*EPISODE_SECONDS)
        while now >= self._until:
            choose = self._schedule.choice
            self._episode = None if self._episode else (choose(list(Fault)), choose([0.3, 1]))
            self._until += self._schedule.uniform(*(EPISODE_SECONDS if self._episode else HEALTHY_SECONDS))
        if self._episode is None:
            return None
        fault, share = self._episode
        if self.random.random() >= share:
            return None
        self._fault_control.faults[self._transport] += 1
        return fault
