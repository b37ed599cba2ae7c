"""A limit on the size of the server's files stands in for a full disk. It also stops the log."""

import resource
import sqlite3
import threading
from contextlib import closing

from faults.load import arrivals, log_of, puller, webhook
from kit import eventually

ROOMY = resource.getrlimit(resource.RLIMIT_FSIZE)[1]


def limit_files(server, size):
    resource.prlimit(server.process.pid, resource.RLIMIT_FSIZE, (size, ROOMY))


def test_a_full_disk_refuses_publishes_loses_none_and_recovers(server, receiver, start_publishers):
    awake = threading.Event()
    receiver.answer = lambda hit: (awake.wait(), (200, {}, b""))[1]
    hook = webhook(server, "orders", receiver, timeout=600)
    publishers = start_publishers(server, "orders")
    publishers.wait_for_more(10)

    # First a write is cut short, and then none can begin.
    limit_files(server, (server.folder / "data/belfry.db-wal").stat().st_size + 100_000)
    eventually(lambda: len(publishers.refusals) >= 8, "refusals")
    limit_files(server, 0)
    awake.set()
    eventually(lambda: server.get(hook)["backlog"] == 0, "the backlog to be delivered meanwhile")
    assert server.request("POST", "/topics/orders/messages", json={"data": 1}).status_code == 503
    assert server.request("PUT", "/topics/other", json={}).status_code == 503

    limit_files(server, ROOMY)
    publishers.wait_for_more(10)
    publishers.stop()
    assert {(reply.status_code, reply.headers["retry-after"]) for reply in publishers.refusals} == {(503, "1")}
    eventually(lambda: server.get(hook)["backlog"] == 0, "the rest to be delivered")
    server.get(f"{hook}/settlements")  # It answers once progress is saved.
    server.restart(crash=True)
    assert log_of(server, "orders") == publishers.accepted
    assert server.get(hook)["backlog"] == 0
    assert arrivals(receiver) == dict.fromkeys(publishers.accepted, 1)


def test_a_pull_that_a_full_disk_refuses_is_no_attempt(server):
    worker = puller(server, "orders", max_attempts=1, ack_deadline=3600)
    server.publish("orders", 7)
    limit_files(server, 0)
    server.post(f"{worker}/pull", expect=503)
    limit_files(server, ROOMY)
    assert [(item["message"]["data"], item["attempt"]) for item in server.post(f"{worker}/pull")["items"]] == [(7, 1)]


def test_no_publish_is_accepted_with_a_write_that_sqlite_has_undone(server, start_publishers):
    """On a full disk, a statement that fails can undo all that was to be committed with it."""
    server.put("/topics/orders", {})
    with closing(sqlite3.connect(server.folder / "data/belfry.db")) as database:
        database.execute("CREATE TRIGGER full BEFORE INSERT ON topics BEGIN SELECT RAISE(ROLLBACK, 'full'); END")
    publishers = start_publishers(server, "orders")

    def has_struck_publishes():
        server.put("/topics/other", {}, expect=503)
        return len(publishers.refusals) >= 5

    eventually(has_struck_publishes, "publishes to share a commit with the failing write")
    publishers.wait_for_more(5)
    publishers.stop()
    server.restart(crash=True)
    assert log_of(server, "orders") == publishers.accepted
