"""Overload, and slow clients."""

import os
import re
import resource
import select
import socket
import sqlite3
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, suppress
from functools import partial
from pathlib import Path

import pytest
from faults.load import webhook
from kit import ADMIN_KEY, eventually
from kit.wait import DEADLINE

MIB = 1 << 20


@pytest.fixture
def connect():
    """`connect(server, b"GET ...")` returns a socket that has sent those bytes."""
    with ExitStack() as sockets:

        def connect(server, sent=b""):
            client = sockets.enter_context(socket.socket())
            client.settimeout(DEADLINE)
            # Otherwise the kernel would buffer most of a large reply for the server.
            client.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 65536)
            client.connect(("127.0.0.1", server.port))
            # A refusal may come before all is sent.
            with suppress(ConnectionError):
                client.sendall(sent)
            return client

        yield connect


def head(method, path, length=0):
    lines = [f"{method} /api/v1{path} HTTP/1.1", "Host: belfry", f"Authorization: Bearer {ADMIN_KEY}"]
    return "\r\n".join([*lines, f"Content-Length: {length}", "", ""]).encode()


def status(client):
    """It leaves the rest of the reply unread."""
    return int(client.recv(12, socket.MSG_WAITALL)[9:])


def is_served(server):
    with suppress(OSError):
        return server.request("GET", "/topics").status_code == 200


def is_one_shed(clients):
    answered, _, _ = select.select(clients, [], [], 0)
    return any(b"faster than they can be stored" in client.recv(1000, socket.MSG_PEEK) for client in answered)


def peak_memory(server):
    return int(re.search(r"VmHWM:\s*(\d+) kB", Path(f"/proc/{server.process.pid}/status").read_text())[1]) << 10


def test_slow_and_silent_clients_lose_their_connections_and_the_rest_get_503(every_clock, start_server, connect):
    server = start_server(max_connections=3)
    silent = connect(server)
    slow_head = connect(server, b"GET /healthz HTTP/1.1\r\nHost:")
    expecting = head("POST", "/topics/orders/messages", 100).replace(b"Host", b"Expect: 100-continue\r\nHost")
    slow_body = connect(server, expecting)
    assert slow_body.recv(100).startswith(b"HTTP/1.1 100")
    slow_body.sendall(b'{"data":')

    crowd = [connect(server, head("GET", "/topics")) for _ in range(300)]
    assert {status(client) for client in crowd} == {503}

    every_clock.set(66)
    assert (silent.recv(1), slow_head.recv(1), status(slow_body)) == (b"", b"", 408)
    eventually(lambda: is_served(server), "a free connection")


def test_out_of_descriptors_it_answers_503_and_recovers(server, receiver, connect):
    webhook(server, "orders", receiver, retry_delays=[0.1] * 100)
    pid = server.process.pid
    limits = resource.prlimit(pid, resource.RLIMIT_NOFILE)
    resource.prlimit(pid, resource.RLIMIT_NOFILE, (len(os.listdir(f"/proc/{pid}/fd")) + 10, limits[1]))
    first, *others = (connect(server) for _ in range(20))
    assert status(connect(server, head("GET", "/topics"))) == 503

    first.sendall(head("POST", "/topics/orders/messages/raw", 1) + b"7")
    assert status(first) == 201
    for client in others:
        client.close()
    eventually(lambda: is_served(server), "a free descriptor")
    receiver.wait()


def test_large_bodies_share_a_budget_and_small_ones_pass(start_server, connect):
    server = start_server(buffer_bytes=16 * MIB)
    server.put("/topics/orders", {})
    before = peak_memory(server)
    unfinished = head("POST", "/topics/orders/messages/raw", MIB) + b"x" * (MIB - 1)
    with ThreadPoolExecutor(8) as threads:
        clients = list(threads.map(lambda _: connect(server, unfinished), range(240)))
    server.publish("orders", "small")
    assert peak_memory(server) - before < 120 * MIB

    for client in clients:
        with suppress(ConnectionError):
            client.sendall(b"x")
    statuses = [status(client) for client in clients]
    assert set(statuses) == {201, 503}
    assert server.publish("orders", "x" * 100_000)["position"] == 1 + statuses.count(201)


def test_publishers_who_hang_up_cannot_fill_the_queue_of_a_stalled_database(server, connect):
    server.put("/topics/orders", {})
    message = head("POST", "/topics/orders/messages/raw", MIB) + b"x" * MIB
    with closing(sqlite3.connect(server.folder / "data/belfry.db")) as database:
        database.execute("BEGIN IMMEDIATE")
        for _ in range(2):
            clients = [connect(server, message) for _ in range(100)]
            eventually(partial(is_one_shed, clients), "a publish to be shed")
            for client in clients:
                client.close()
    # The queue holds at most 64 MiB, whether or not the publishers are still connected.
    assert server.publish("orders", "small")["position"] <= 64


def test_clients_who_take_no_reply_hold_bounded_memory_and_make_way(start_server, connect):
    server = start_server(buffer_bytes=16 * MIB)
    server.put("/topics/orders", {})
    for _ in range(7):
        server.publish("orders", "x" * 1_000_000)
    page = "/topics/orders/messages"
    server.get(page)
    before = peak_memory(server)
    clients = [connect(server, head("GET", page)) for _ in range(60)]
    assert {status(client) for client in clients} == {200, 503}
    assert peak_memory(server) - before < 120 * MIB

    eventually(lambda: server.request("GET", page).status_code == 200, "a slow client to make way")
    eventually(lambda: "cut off a client" in server.logs(), "word of that in the log")


def test_batches_that_the_budget_cannot_hold_go_out_unfilled(start_server):
    server = start_server(buffer_bytes=16 * MIB)
    for number in range(20):
        server.subscribe("orders", "storage", endpoint=f"archive/{number}", batch={"wait": 3600})
    server.publish("orders", "x" * 1_000_000)
    eventually(lambda: len([*server.folder.glob("data/storage/default/**/*.jsonl")]) == 4, "4 of 20 to be written")
