"""The system's clock steps, and the monotonic one runs on."""

import time
from datetime import datetime

import pytest
from faults.load import puller, webhook
from kit import eventually

DAY = 86_400
# Beyond every default: retention, history, and the time that an expired subscription is kept.
STEP = 30 * DAY


def step(server, clock, seconds_ahead, until_logged):
    earlier = len(server.logs())
    clock.set(seconds_ahead)
    eventually(lambda: until_logged in server.logs()[earlier:], f"`{until_logged}` in the log")


def states(server, topic, message):
    return [item["state"] for item in server.get(f"/topics/{topic}/messages/{message['id']}/deliveries")["items"]]


def days_ahead(server, topic, message):
    published = datetime.fromisoformat(server.get(f"/topics/{topic}/messages/{message['id']}")["timestamp"])
    return round((published.timestamp() - time.time()) / DAY)


def test_a_second_step_restarts_the_wait(clock, start_server):
    server = start_server()
    step(server, clock, 60, "clock has stepped")
    step(server, clock, STEP, "clock has stepped")


@pytest.mark.parametrize("days", [30, -30])
def test_a_step_that_is_corrected_removes_nothing_and_leaves_no_trace(clock, start_server, receiver, days):
    server = start_server()
    worker = puller(server, "orders", expires_in=DAY)
    webhook(server, "news", receiver)
    messages = [server.publish("orders", "before", ttl=DAY)]

    step(server, clock, days * DAY, "clock has stepped")
    messages.append(server.publish("orders", "during", ttl=DAY))
    server.publish("news", 1)
    signed_at = int(receiver.wait()[0].headers["webhook-timestamp"])
    assert round((signed_at - time.time()) / DAY) == days, "a signature goes by the system's clock"

    step(server, clock, 0, "agrees with Belfry's again")
    messages.append(server.publish("orders", "after"))
    assert [days_ahead(server, "orders", message) for message in messages] == [0, 0, 0]
    pulled = server.post(f"{worker}/pull")["items"]
    assert [item["message"]["data"] for item in pulled] == ["before", "during", "after"]


def test_what_a_lasting_step_forward_takes_is_accounted_for(clock, start_server):
    server = start_server(clock_step_delay=0)
    server.put("/topics/kept", {"retention": None})
    workers = {topic: puller(server, topic) for topic in ["orders", "kept"]}
    lost, expired = server.publish("orders", 1), server.publish("kept", 2, ttl=DAY)
    server.publish("kept", 3)

    step(server, clock, STEP, "has followed the step")
    assert server.post(f"{workers['orders']}/pull")["items"] == []
    [item] = server.post(f"{workers['kept']}/pull")["items"]
    assert (states(server, "orders", lost), states(server, "kept", expired)) == (["lost"], ["expired"])

    server.post(f"{workers['kept']}/nack", {"receipts": [item["receipt"]], "action": "park"})
    step(server, clock, 2 * STEP, "has followed the step")
    server.delete("/topics/orders")  # It sets off a purge.
    eventually(lambda: "removed dead letters" in server.logs(), "word of the dead letter")


@pytest.mark.parametrize("while_stopped", [False, True])
def test_a_lasting_step_back_holds_nothing_up(clock, start_server, receiver, while_stopped):
    clock.set(STEP)
    server = start_server(clock_step_delay=0)
    waits = {"retry_delays": [0.3] * 100}
    receiver.answer = lambda hit: (500, {}, b"")
    hook, worker = webhook(server, "orders", receiver, **waits), puller(server, "jobs", ack_deadline=1)
    server.subscribe("other", "webhook", endpoint=receiver.url, **waits)
    server.subscribe("files", "storage", endpoint="archive", batch={"wait": 0.1})
    retried, *_ = (server.publish(topic, 1) for topic in ["orders", "jobs", "files"])
    eventually(lambda: server.get(f"{hook}/attempts")["items"], "a failed attempt")
    receiver.wait(where=lambda hit: "webhook-challenge" in hit.headers)
    assert len(server.post(f"{worker}/pull")["items"]) == 1

    if while_stopped:
        server.stop()
        clock.set(0)
        server.restart(crash=True)
    else:
        step(server, clock, 0, "has followed the step")
    receiver.hits.clear()
    receiver.answer = lambda hit: (200, {}, b"")
    filed = server.publish("files", 2)

    eventually(lambda: states(server, "orders", retried) == ["delivered"], "the retry")
    eventually(lambda: states(server, "files", filed) == ["delivered"], "the batch")
    eventually(lambda: server.post(f"{worker}/pull")["items"], "the lease to end")
    receiver.wait(where=lambda hit: "webhook-challenge" in hit.headers)
