import re
import time

DEADLINE = 90  # Only a failing test waits this long.


def eventually(probe, what="a condition"):
    """The first true value that `probe` returns."""
    deadline = time.monotonic() + DEADLINE
    while not (found := probe()):
        assert time.monotonic() < deadline, f"timed out waiting for {what}"
        time.sleep(0.03)
    return found


def links(text):
    return re.findall(r"https?://[^\s<>\"]+", text)
