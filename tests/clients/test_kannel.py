"""Debian's Kannel as the gateway, with its stock settings for long messages."""

import pytest
from gateways.handset import NUMBER, SENDER, TEXTS, attempts, subscribe
from gateways.kannel import Kannel
from kit import eventually


@pytest.fixture
def kannel():
    kannel = Kannel()
    yield kannel
    kannel.stop()


def test_texts_come_out_whole_and_receipts_and_stop_come_back(start_server, kannel, tmp_path):
    server = start_server(sms_url=kannel.url, sms_from=SENDER)
    kannel.start(tmp_path, server.url)
    subscription = subscribe(server, ordered=True, retry_delays=[0.2] * 50)
    ids = [server.publish("alerts", text)["id"] for text in TEXTS]
    eventually(lambda: len(kannel.texts()) == len(TEXTS), "every text")
    assert sorted(kannel.texts()) == sorted(TEXTS)

    def received():
        return sorted(row["message"] for row in attempts(server, subscription, 1) if row["outcome"] == "received")

    eventually(lambda: received() == sorted(ids), "a receipt for each")

    for query in (f"from={NUMBER}&text=STOP", f"token=guess&from={NUMBER}&text=STOP", "ref=00&tag=00&event=1"):
        server.visitor.get(f"/callbacks/sms/kannel?{query}", expect=403)
    assert server.get(f"/subscriptions/{subscription['id']}")["state"] == "active"
    kannel.reply(NUMBER, "stop")
    server.wait_state(subscription, "cancelled")
    path = f"/subscriptions/{subscription['id']}/request-confirmation"
    server.post(path, expect=409)
    kannel.reply(NUMBER, "START")
    eventually(lambda: server.request("POST", path).status_code == 200, "the block to be lifted")


def test_the_second_provider_delivers_when_the_first_is_down(start_server, kannel, receiver, tmp_path):
    receiver.answer = lambda hit: (503, {}, b'{"code": 20503, "message": "Service is unavailable"}')
    twilio = f"twilio+http://AC1:hunter2@127.0.0.1:{receiver.port}"
    refusing = kannel.url.replace("secret", "hunter2") + "&name=spare"
    server = start_server(sms_url=f"{twilio},{refusing},{kannel.url}", sms_from=SENDER)
    kannel.start(tmp_path, server.url)
    server.put("/topics/belfry.events")
    subscription = subscribe(server)
    server.publish("alerts", "ring")

    assert eventually(kannel.texts, "the text") == ["ring"]
    rows = [row for row in attempts(server, subscription, 4) if row["outcome"] != "received"]
    assert [(row["provider"], row["outcome"], row["status"]) for row in rows] == [
        ("twilio", "failed", 20503),
        ("spare", "failed", 403),
        ("kannel", "delivered", 202),
    ]
    assert [row["reply"] for row in rows[:2]] == ["Service is unavailable", "Authorization failed for sendsms"]
    assert rows[2]["reply"] in ("0: Accepted for delivery", "3: Queued for later delivery")
    assert "hunter2" not in server.logs() + str(rows)

    def failing():
        events = server.get("/topics/belfry.events/messages")["items"]
        return [event["data"]["provider"] for event in events if event["type"] == "provider.failing"]

    server.publish("alerts", "again")
    attempts(server, subscription, 8)
    eventually(lambda: failing() == ["twilio", "spare"], "one event for each failing provider")
