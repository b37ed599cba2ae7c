"""The receiving end of one subscription."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

from .messages import Message
from .receiver_faults import FaultInjector


@dataclass(eq=False)
class Inbox:
    name: str
    topic: str
    transport: str
    injector: FaultInjector
    record: Callable[["Inbox", str], None]
    only_type: str | None = None
    # The subscription's id in the native API.
    id: str = ""
    # RingCentral's gateway brings only the newest 100 after a break, and records the rest as lost.
    keeps_only_newest: bool = False

    def wants(self, topic: str, kind: str) -> bool:
        return topic == self.topic and self.only_type in (None, kind)

    def is_owed(self, message: Message) -> bool:
        return self.wants(message.topic, message.type)

    def take(self, payloads: Iterable[str]) -> None:
        """Records arrivals. Call it only for what the receiver acknowledges, not for what it refuses or ignores."""
        for payload in payloads:
            self.record(self, payload)
