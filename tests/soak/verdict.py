"""Whether a series of samples levels off. No I/O."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from statistics import median

from .samples import Sample

MIB = 1 << 20
SHARE_ALLOWED = 0.05


@dataclass(frozen=True)
class Measure:
    name: str
    read: Callable[[Sample], float]
    # How much it varies from churn alone.
    noise: float


MEASURES = [
    Measure("memory, MiB", lambda sample: sample.memory / MIB, 2),
    Measure("descriptors", lambda sample: sample.descriptors, 30),
    Measure("threads", lambda sample: sample.threads, 4),
    Measure("file, MiB", lambda sample: sample.file / MIB, 0.5),
    Measure("history, MiB", lambda sample: sample.history / MIB, 0.25),
    Measure("WAL, MiB", lambda sample: sample.wal / MIB, 1),
]


@dataclass(frozen=True)
class Trend:
    """The medians of the second and the last third. The first third is for warming up."""

    middle: float
    last: float
    allowed: float

    @classmethod
    def of(cls, values: Sequence[float], noise: float) -> "Trend":
        third = len(values) // 3
        middle = median(values[third:-third])
        return cls(middle, median(values[-third:]), max(noise, middle * SHARE_ALLOWED))

    @property
    def is_level(self) -> bool:
        return self.last - self.middle <= self.allowed
