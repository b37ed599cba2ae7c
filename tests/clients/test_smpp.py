"""Debian's Net::SMPP as the SMS centre."""

import pytest
from gateways.handset import NUMBER, SENDER, TEXTS, attempts, subscribe
from gateways.smsc import Smsc
from gateways.tls import TlsFront
from kit import eventually, links
from kit.smtp import tls_for_localhost

RECEIPT = 0x04


@pytest.fixture
def smsc():
    smsc = Smsc()
    yield smsc
    smsc.stop()


@pytest.fixture
def server(start_server, smsc):
    server = start_server(sms_url=f"{smsc.url}?enquire_link=2", sms_from=SENDER)
    assert eventually(lambda: smsc.events("bind"))[0]["version"] == 0x34
    return server


def test_long_accented_and_emoji_texts_arrive_whole(server, smsc):
    subscribe(server, ordered=True)
    for text in TEXTS:
        server.publish("alerts", text)
    eventually(lambda: len(smsc.texts()) == len(TEXTS), "every text")
    assert smsc.texts() == list(TEXTS)
    parts = smsc.events("submit")
    assert len(parts) == sum(TEXTS.values())
    assert sum(part["registered_delivery"] for part in parts) == len(TEXTS)
    for part in parts:
        assert (part["source_addr"], part["destination_addr"]) == (SENDER[1:], NUMBER[1:])
        assert part["esm_class"] == (0x40 if part["header"] else 0)
        alone, joined = {0: (160, 153), 8: (140, 134)}[part["data_coding"]]
        assert part["size"] <= (joined if part["header"] else alone)


def test_the_link_is_kept_alive_and_left_with_an_unbind(server, smsc):
    eventually(lambda: len(smsc.events("enquire_link")) >= 2, "two enquiries")
    server.stop()
    eventually(lambda: smsc.events("unbind"), "an unbind")
    assert len(smsc.events("bind")) == 1


def test_a_dropped_link_and_throttling_lose_nothing(server, smsc):
    subscription = subscribe(server, retry_delays=[0.1] * 20)
    smsc.script(0, 0, 0, "drop", 0, 0x58, 0, 0, 0, "drop")
    texts = {f"Message {n} " + "x" * (n % 3 * 150) for n in range(20)}
    for text in texts:
        server.publish("alerts", text)
    eventually(lambda: set(smsc.texts()) == texts, "every text")
    assert len(smsc.events("bind")) == 3
    assert server.get(f"/subscriptions/{subscription['id']}/dead-letters")["items"] == []


def test_receipts_join_the_history_even_after_a_restart(server, smsc):
    subscription = subscribe(server, ordered=True)
    first, second = (server.publish("alerts", text) for text in ("one", "two"))
    ids = [row["reference"] for row in attempts(server, subscription, 2)]
    assert ids == [part["id"] for part in smsc.events("submit")]
    server.restart()
    eventually(lambda: len(smsc.events("bind")) == 2, "a new bind")

    delivered = f"id:{ids[0]} sub:001 dlvrd:001 stat:DELIVRD err:000 text:one"
    # In decimal, though the centre gave the id in hex.
    failed = f"id:{int(ids[1], 16):010} sub:001 dlvrd:000 stat:UNDELIV err:034 text:two"
    for receipt in (delivered, delivered, failed):
        assert smsc.deliver(NUMBER, receipt, RECEIPT) == 0
    rows = attempts(server, subscription, 4)[2:]
    assert [(row["message"], row["position"], row["outcome"], row["status"]) for row in rows] == [
        (first["id"], 0, "received", 2),
        (second["id"], 1, "undelivered", 5),
    ]
    assert rows[1]["reply"].endswith("stat:UNDELIV err:034")


def test_stop_blocks_every_topic_until_start(server, smsc):
    subscriptions = [subscribe(server, topic) for topic in ("alerts", "news")]
    assert smsc.deliver(NUMBER, "please do not stop") == 0
    assert server.get(f"/subscriptions/{subscriptions[0]['id']}")["state"] == "active"
    assert smsc.deliver(NUMBER, "Stop") == 0
    assert [server.get(f"/subscriptions/{s['id']}")["state"] for s in subscriptions] == ["cancelled"] * 2
    server.publish("alerts", "unwanted")
    later = server.subscribe("offers", "sms", endpoint=NUMBER)
    assert later["state"] == "cancelled"

    assert smsc.deliver(NUMBER, "START") == 0
    server.post(f"/subscriptions/{later['id']}/request-confirmation")
    [request] = eventually(smsc.texts, "a confirmation request")
    server.visitor.post(links(request)[0])
    server.publish("offers", "wanted")
    assert eventually(lambda: smsc.texts()[1:], "a notification") == ["wanted"]


def test_a_wrong_password_is_retried_and_blames_no_subscriber(start_server, smsc):
    server = start_server(sms_url=smsc.url.replace("secret", "hunter2"), sms_from=SENDER, suspend_after=0.01)
    subscription = subscribe(server, retry_delays=[0.1, 0.1, 600])
    server.publish("alerts", "ring")
    row = attempts(server, subscription, 3)[-1]
    assert (row["outcome"], row["status"], row["reply"]) == ("failed", 0x0E, "ESME_RINVPASWD")
    assert server.get(f"/subscriptions/{subscription['id']}")["state"] == "active"
    assert "hunter2" not in server.logs()


def test_smpps_binds_only_to_a_centre_that_it_can_trust(start_server, smsc, tmp_path):
    context, ca_file = tls_for_localhost(tmp_path)
    with TlsFront(context, smsc.port) as front:
        settings = {"sms_url": f"smpps://belfry:secret@localhost:{front.port}?rate=50", "sms_from": "Belfry"}
        wary = start_server(**settings)
        eventually(lambda: "UnknownIssuer" in wary.logs(), "a refused certificate")
        wary.stop()
        assert smsc.events("bind") == []

        server = start_server(**settings, ca_file=ca_file)
        subscribe(server)
        server.publish("alerts", "ring")
        assert eventually(smsc.texts, "the text") == ["ring"]
