"""Drives smsc.pl, an SMS centre built on Debian's libnet-smpp-perl."""

import json
from pathlib import Path

from kit import eventually

from .handset import join_parts
from .process import Process


class Smsc(Process):
    def __init__(self):
        super().__init__("perl", Path(__file__).with_name("smsc.pl"))
        self.wait_for("listening")
        self.port = self.events("listening")[0]["port"]
        self.url = f"smpp://belfry:secret@127.0.0.1:{self.port}"

    def events(self, kind):
        assert self.child.poll() is None, "\n".join(self.lines[-20:])
        events = [json.loads(line) for line in self.lines if line.startswith("{")]
        return [event for event in events if event["event"] == kind]

    def texts(self):
        return join_parts((part["header"], part["text"]) for part in self.events("submit"))

    def script(self, *steps):
        self._order({"script": steps}, "scripted")

    def deliver(self, number, text, esm_class=0):
        """Sends a deliver_sm, and returns the status of its answer."""
        order = {"from": number.lstrip("+"), "text": text, "esm_class": esm_class}
        return self._order(order, "acknowledged")["status"]

    def _order(self, order, outcome):
        before = len(self.events(outcome))
        self.write(json.dumps(order))
        return eventually(lambda: self.events(outcome)[before:], outcome)[0]
