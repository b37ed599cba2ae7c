"""Reads the files that storage subscriptions write."""

from pathlib import Path

from .inbox import Inbox
from .messages import members


class Archive:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.inboxes: list[Inbox] = []

    def collect(self) -> None:
        """Removes each file after reading it, so that a file which is written again counts as a repeat."""
        for inbox in self.inboxes:
            for file in list((self.folder / "default" / inbox.name).rglob("*.jsonl")):
                taken = file.rename(self.folder / "taken")
                inbox.take(members(taken.read_text(encoding="utf-8"), "data"))
                taken.unlink()
