"""PyPI's jwcrypto opens what each transport carries."""

import json
from urllib.parse import parse_qs

from jwcrypto import jwe, jwk
from kit import links
from websockets.sync.client import connect

SECRET = "Größe 44 🔔"


def check(token, subscription):
    opened = jwe.JWE()
    opened.deserialize(token, jwk.JWK(kty="oct", k=subscription["encryption_key"]))
    header, envelope = opened.jose_header, json.loads(opened.payload)
    assert (header["alg"], header["enc"]) == ("dir", "A256GCM") and header["kid"]
    assert (envelope["topic"], envelope["subject"], envelope["data"]) == ("orders", "Hidden", SECRET)


def subscribe_and_publish(server, transport, **settings):
    subscription = server.subscribe("orders", transport, encrypted=True, **settings)
    server.publish("orders", SECRET, subject="Hidden")
    return subscription


def read_link(server, text):
    return server.visitor.request("GET", links(text)[0], headers={"Accept": "application/jose"}).text


def test_webhook(server, receiver):
    subscription = subscribe_and_publish(server, "webhook", endpoint=receiver.url, skip_confirmation=True)
    check(receiver.wait()[0].json()["jwe"], subscription)


def test_websocket(server):
    subscription = subscribe_and_publish(server, "websocket", name="tab")
    url = f"ws://{server.address}/api/v1/subscriptions/{subscription['id']}/socket?token={subscription['token']}"
    with connect(url, open_timeout=90) as socket:
        check(json.loads(socket.recv(90))["jwe"], subscription)


def test_email(start_server, start_mail_server):
    mail_server = start_mail_server()
    server = start_server(**mail_server.settings)
    subscription = subscribe_and_publish(server, "email", endpoint="ada@example.com", skip_confirmation=True)

    [mail] = mail_server.wait()
    [attachment] = mail.iter_attachments()
    text = mail.get_body(["plain"]).get_content()
    assert attachment.get_filename() == "notification.jwe"
    assert not any(word in mail["Subject"] + text for word in ("Hidden", SECRET))
    check(attachment.get_content().decode(), subscription)
    check(read_link(server, text), subscription)


def test_sms(start_server, receiver):
    receiver.answer = lambda hit: (201, {}, json.dumps({"sid": "SM" + "0" * 32, "status": "queued"}).encode())
    server = start_server(sms_url=f"twilio+http://AC1:token@127.0.0.1:{receiver.port}", sms_from="+14155550199")
    subscription = subscribe_and_publish(server, "sms", endpoint="+14155550100", skip_confirmation=True)

    [text] = parse_qs(receiver.wait()[0].body.decode())["Body"]
    assert SECRET not in text and len(text) <= 160
    check(read_link(server, text), subscription)
