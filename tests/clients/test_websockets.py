"""PyPI's websockets follows a subscription."""

import json

import pytest
from kit import eventually
from websockets.exceptions import ConnectionClosed
from websockets.sync.client import connect


def test_it_follows_acknowledges_resumes_and_is_told_of_the_end(server):
    subscription = server.subscribe("orders", "websocket", name="tab")
    path = f"/subscriptions/{subscription['id']}"

    def follow(query=""):
        login = {"Authorization": f"Bearer {subscription['token']}"}
        return connect(f"ws://{server.address}/api/v1{path}/socket{query}", additional_headers=login, open_timeout=90)

    def read(socket, count):
        return [json.loads(socket.recv(90))["data"] for _ in range(count)]

    server.publish("orders", "backlog")
    with follow() as socket:
        server.publish("orders", "live 🔔")
        server.publish("orders", "x" * 200_000)
        assert read(socket, 3) == ["backlog", "live 🔔", "x" * 200_000]
        assert socket.ping().wait(90)
        socket.send(json.dumps({"ack": 1}))
    assert socket.close_code == 1000
    eventually(lambda: server.get(path)["backlog"] == 1, "the ack")

    server.restart()
    server.publish("orders", "later")
    with follow() as socket:
        assert read(socket, 2) == ["x" * 200_000, "later"]
    with follow("?after=2") as socket:
        assert read(socket, 1) == ["later"]
        server.delete(path)
        with pytest.raises(ConnectionClosed) as closed:
            socket.recv(90)
    assert closed.value.rcvd.code == 4410
