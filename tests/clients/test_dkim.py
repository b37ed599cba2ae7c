"""PyPI's dkimpy verifies our mail, and Python's parser reads its headers."""

import base64

import dkim
import pytest
from cryptography.hazmat.primitives.asymmetric import ed25519, rsa
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat, PublicFormat
from kit import eventually
from kit.smtp import MailServer

ADDRESS = "ada@example.org"


class Greylisting(MailServer):
    """Reads each mail, and accepts it only on the second attempt."""

    async def handle_DATA(self, server, session, envelope):
        self.envelopes.append(envelope)
        return "250 Queued" if len(self.envelopes) % 2 == 0 else "451 4.7.1 Greylisted"


@pytest.fixture
def mail(request):
    mail = getattr(request, "param", MailServer)()
    yield mail
    mail.close()


def make_key(kind, path):
    """Writes a private key, and returns the DNS record of its public half."""
    if kind == "ed25519":
        key = ed25519.Ed25519PrivateKey.generate()
        record = b"v=DKIM1; k=ed25519; p=" + base64.b64encode(key.public_key().public_bytes_raw())
    else:
        key = rsa.generate_private_key(65537, 2048)
        public = key.public_key().public_bytes(Encoding.DER, PublicFormat.SubjectPublicKeyInfo)
        record = b"v=DKIM1; k=rsa; p=" + base64.b64encode(public)
    form = PrivateFormat.TraditionalOpenSSL if kind == "rsa-pkcs1" else PrivateFormat.PKCS8
    path.write_bytes(key.private_bytes(Encoding.PEM, form, NoEncryption()))
    return record


@pytest.mark.parametrize("kind", ["rsa-pkcs1", "rsa-pkcs8", "ed25519"])
def test_every_shape_of_mail_verifies_and_the_unsubscribe_headers_are_covered(start_server, mail, tmp_path, kind):
    record = make_key(kind, tmp_path / "dkim.pem")
    server = start_server(**mail.settings, dkim_key_file=tmp_path / "dkim.pem", dkim_selector="2027")

    def verifies(content):
        return dkim.verify(content, dnsfunc=lambda name, timeout: {b"2027._domainkey.example.com.": record}[name])

    server.subscribe("news", "email", endpoint=ADDRESS, skip_confirmation=True)
    server.subscribe("news", "email", endpoint="sealed@example.org", skip_confirmation=True, encrypted=True)
    server.publish("news", "", subject="")
    server.publish("news", "line  \n.\n\ttabs\r" + "long " * 400 + "\n\n\n", subject="日本語 の 件名 " * 20)
    server.publish("news", "text", variants={"email_html": "<p>Grüße</p>"})
    mail.wait(6)
    for content in [envelope.content for envelope in mail.envelopes]:
        assert verifies(content)
        assert not verifies(content.replace(b"List-Unsubscribe: <http", b"List-Unsubscribe: <https"))
        assert not verifies(content.replace(b"=One-Click", b"=Two-Click"))

    server.subscribe("news", "email", endpoint="new@example.org")
    assert mail.wait(7)[-1]["subject"].startswith("Confirm")
    assert verifies(mail.envelopes[-1].content)


def test_any_script_and_international_domains_come_through(start_server, mail):
    server = start_server(**mail.settings | {"smtp_from": "Glöckner, 鐘楼 <bell@bücher.example>"})
    server.subscribe("news", "email", endpoint="Ada@例え.example", skip_confirmation=True, ordered=True)
    subjects = ["Привет, 世界 🔔 مرحبا", "=?utf-8?b?aGk=?= is not an encoded word"]
    for subject in subjects:
        server.publish("news", "Καλημέρα", subject=subject)
    messages = mail.wait(2)
    assert [message["subject"] for message in messages] == subjects
    assert messages[0]["from"].addresses[0].display_name == "Glöckner, 鐘楼"
    assert messages[0].get_content().startswith("Καλημέρα")
    envelope = mail.envelopes[0]
    assert (envelope.mail_from, envelope.rcpt_tos) == ("bell@xn--bcher-kva.example", ["Ada@xn--r8jz45g.example"])


def test_cr_and_lf_add_no_header(start_server, mail, receiver):
    server = start_server(**mail.settings | {"smtp_from": "Bell\r\nX-Added: name <bell@example.com>"})
    server.subscribe("news", "email", endpoint=ADDRESS, skip_confirmation=True, ordered=True)
    server.publish("news", "text", subject="Plain")
    for ending in ("\r\n", "\n", "\r", "\r\n\r\n"):
        server.publish("news", "text", subject=f"Hi{ending}Bcc: eve@example.org")
    plain, *others = mail.wait(5)
    assert "X-Added" not in plain
    for message in others:
        assert message.keys() == plain.keys()
        assert message["subject"] == "Hi Bcc: eve@example.org"
    assert all(envelope.rcpt_tos == [ADDRESS] for envelope in mail.envelopes)

    for refused in (
        {"transport": "email", "endpoint": f"{ADDRESS}\r\nBcc: eve@example.org"},
        {"transport": "webhook", "endpoint": receiver.url, "headers": {"X-One": "1\r\nX-Added: 2"}},
        {"transport": "webhook", "endpoint": receiver.url, "headers": {"X-One: 1\nX-Added": "2"}},
    ):
        server.post("/topics/news/subscriptions", refused, 422)


@pytest.mark.parametrize("mail", [Greylisting], indirect=True)
def test_a_retry_keeps_its_message_id(start_server, mail):
    server = start_server(**mail.settings)
    server.subscribe("news", "email", endpoint=ADDRESS, skip_confirmation=True, ordered=True, retry_delays=[0.05])
    server.publish("news", "one")
    server.publish("news", "two")
    ids = [message["message-id"] for message in mail.wait(4)]
    assert ids[0] == ids[1] != ids[2] == ids[3]


class Refusing(MailServer):
    async def handle_RCPT(self, server, session, envelope, address, options):
        return "550 5.1.1 No such user" if address.startswith("nobody") else "554 5.7.1 Relay access denied"


@pytest.mark.parametrize("mail", [Refusing], indirect=True)
def test_a_hard_bounce_suspends_but_a_policy_refusal_alerts_the_operator(start_server, mail):
    server = start_server(**mail.settings, suspend_after=0.01)
    server.put("/topics/belfry.events")
    nobody, ada = (
        server.subscribe("news", "email", endpoint=address, skip_confirmation=True, retry_delays=[0.1, 0.1, 600])
        for address in ("nobody@example.org", ADDRESS)
    )
    server.publish("news", "ring")
    server.wait_state(nobody, "suspended")
    eventually(lambda: len(server.get(f"/subscriptions/{ada['id']}/attempts")["items"]) == 3, "three attempts")
    assert server.get(f"/subscriptions/{ada['id']}")["state"] == "active"
    assert "until the operator acts" in server.logs()

    def alerts():
        events = server.get("/topics/belfry.events/messages")["items"]
        return [event["data"] for event in events if event["type"] == "provider.failing"]

    assert [(alert["provider"], alert["status"]) for alert in eventually(alerts)] == [("smtp", 554)]
