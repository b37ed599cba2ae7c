"""Faults that need no privileges: they touch only the server that a test has started."""

from pathlib import Path

import pytest
from faults.load import Publishers
from kit import Server


class Clock:
    """The system's clock as a server sees it. Ask for this fixture before starting the server."""

    def __init__(self, file):
        self.file = file
        self.set(0)

    def set(self, seconds_ahead):
        draft = self.file.with_suffix(".new")
        draft.write_text(f"{seconds_ahead:+}\n")
        draft.replace(self.file)


@pytest.fixture
def every_clock(tmp_path, monkeypatch):
    """A fake clock that moves the monotonic clock too, so a step forward makes timers fire."""
    libraries = [*Path("/usr/lib").glob("*/faketime/libfaketimeMT.so.1")]
    assert libraries, "libfaketime is not installed"
    clock = Clock(tmp_path / "clock")
    monkeypatch.setenv("LD_PRELOAD", str(libraries[0]))
    monkeypatch.setenv("FAKETIME_TIMESTAMP_FILE", str(clock.file))
    monkeypatch.setenv("FAKETIME_NO_CACHE", "1")
    monkeypatch.setenv("NO_FAKE_STAT", "1")
    start = Server.start

    def start_and_tidy(server):
        start(server)
        # A killed server would leave these behind, and they would stop the next process with its id.
        for name in ["faketime_shm", "sem.faketime_sem"]:
            Path(f"/dev/shm/{name}_{server.process.pid}").unlink(missing_ok=True)

    monkeypatch.setattr(Server, "start", start_and_tidy)
    return clock


@pytest.fixture
def clock(every_clock, monkeypatch):
    monkeypatch.setenv("FAKETIME_DONT_FAKE_MONOTONIC", "1")
    return every_clock


@pytest.fixture
def start_publishers():
    started = []

    def start(server, topic):
        started.append(Publishers(server, topic))
        return started[-1]

    yield start
    for publishers in started:
        publishers.stop()
