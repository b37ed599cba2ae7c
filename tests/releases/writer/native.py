"""What Belfry's own API stores."""

import os
from typing import Any
from urllib.parse import quote

from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat
from jwcrypto.common import base64url_encode
from kit import ADMIN_KEY, eventually
from recorder import PUBLIC_URL, ROOT, SMS_TOKEN, Recorder
from twilio.request_validator import RequestValidator

DAY = 86_400
# Sent as it is written here, to show that neither its order nor its numbers change.
FIRST = """{"type":"order.paid","subject":"Größe","attributes":{"region":["eu","us"],"tier":"gold"},"ttl":86400,
"variants":{"email":"Paid","sms":"Paid"},"idempotency_key":"first",
"data":{"z":1.10,"a":123456789012345678901234567890}}"""


def subscribe(recorder: Recorder, name: str, topic: str, transport: str, /, **settings: Any) -> str:
    """Keeps the reply, with its secrets, under `name`. Gives the subscription's path."""
    if transport == "webhook":
        settings = {"endpoint": recorder.hook(name), "skip_confirmation": True} | settings
    made = recorder.server.subscribe(topic, transport, **{"name": name} | settings)
    recorder.held[name] = {field: made.get(field) for field in ("id", "token", "signing_secret", "encryption_key")}
    return f"/subscriptions/{made['id']}"


def wait(recorder: Recorder, path: str, **fields: Any) -> None:
    eventually(lambda: fields.items() <= recorder.server.get(path).items(), f"{fields} at {path}")


def write(recorder: Recorder) -> None:
    for part in (keys, transports, leases, failures, consent, sensitive):
        part(recorder)
    for variant, content in (("default", "Order {order} is on its way."), ("email_html", "<b>{order}</b>")):
        recorder.server.put(f"/templates/shipped/{variant}", {"content": content})


def keys(recorder: Recorder) -> None:
    server = recorder.server
    server.put("/projects/shop")
    narrow = {"topics": ["orders*"], "filter": {"types": ["order.*"]}, "rate_limit": 1000.5}
    for name, settings in {
        "publish key": {"role": "publish", **narrow},
        "subscribe key": {"role": "subscribe", "owner": "ada", "account_id": "7", "extension_id": "20", **narrow},
        "shop key": {"role": "admin", "project": "shop"},
    }.items():
        recorder.held[name] = server.key(name=name, **settings)["token"]
    server.with_token(recorder.held["shop key"]).publish("orders", "in another project")
    server.put("/topics/orders", {"description": "Every transport", "retention": 30 * DAY})
    server.with_token(recorder.held["subscribe key"]).subscribe("orders", "pull", name="ada's")
    entry = server.visitor.request("POST", "/console/sign-in", data={"key": ADMIN_KEY})
    recorder.held["console cookie"] = entry.headers["set-cookie"].split(";")[0]
    portal = server.post("/portal-links", {"owner": "ada", "topics": ["orders"]}, 201)
    recorder.held["portal link"] = portal["url"].removeprefix(PUBLIC_URL)


def transports(recorder: Recorder) -> None:
    server, browser, auth = recorder.server, ec.generate_private_key(ec.SECP256R1()), os.urandom(16)
    point = browser.public_key().public_bytes(Encoding.X962, PublicFormat.UncompressedPoint)
    push_keys = {"p256dh": base64url_encode(point), "auth": base64url_encode(auth)}
    private = base64url_encode(browser.private_numbers().private_value.to_bytes(32))
    recorder.held["browser"] = push_keys | {"private": private}
    tuned = {"headers": {"X-Shop": "7"}, "ordered": True, "timeout": 60.5, "rate_limit": 500, "description": "Tuned"}
    paid = {"types": ["order.*"], "attributes": {"region": ["eu"]}}
    confirmed = {"skip_confirmation": True, "filter": paid, "name": None}
    pushed = [
        subscribe(recorder, "webhook", "orders", "webhook", **tuned),
        subscribe(recorder, "webpush", "orders", "webpush", endpoint=recorder.hook("webpush"), keys=push_keys),
        subscribe(recorder, "storage", "orders", "storage", endpoint="archive", batch={"size": 1, "wait": 5}),
        subscribe(recorder, "email", "orders", "email", endpoint="Ada@example.org", **confirmed),
        subscribe(recorder, "sms", "orders", "sms", endpoint="+14155550100", **confirmed),
    ]
    socket = subscribe(recorder, "websocket", "orders", "websocket")
    recorder.held["rotated secret"] = server.post(f"{pushed[0]}/rotate-secrets")["signing_secret"]
    recorder.held["first message"] = FIRST
    recorder.call("POST", "/api/v1/topics/orders/messages", data=FIRST.encode())
    for kind, data in (("text/plain", "two\nlines 🔔".encode()), ("image/png", b"\xff\x00\xfe")):
        recorder.call("POST", "/api/v1/topics/orders/messages/raw", ROOT | {"Content-Type": kind}, data=data)
    for path in pushed:
        wait(recorder, path, backlog=0)
    server.post(f"{socket}/seek", {"position": 2})
    recorder.held["unsubscribe link"] = recorder.unsubscribe_link("Ada@example.org")


def leases(recorder: Recorder) -> None:
    server = recorder.server
    path = subscribe(recorder, "pull", "jobs", "pull", ack_deadline=DAY, max_attempts=5, expires_in=30 * DAY)
    server.post("/topics/jobs/messages/batch", {"messages": [{"data": n} for n in range(7)]}, 201)
    leased = server.post(f"{path}/pull", {"max": 6})["items"]
    done, skipped, parked, delayed, *out = (item["receipt"] for item in leased)
    server.post(f"{path}/ack", {"receipts": [done]})
    for receipt, how in ((skipped, {"action": "skip"}), (parked, {"action": "park"}), (delayed, {"delay": DAY})):
        server.post(f"{path}/nack", {"receipts": [receipt], **how})
    recorder.held["receipts"] = out


def failures(recorder: Recorder) -> None:
    server = recorder.server
    retrying = subscribe(recorder, "retrying-500", "failures", "webhook", retry_delays=[DAY])
    gone = subscribe(recorder, "gone-410", "failures", "webhook")
    dead = subscribe(recorder, "dead-500", "failures", "webhook", retry_delays=[])
    expired = subscribe(recorder, "expired", "failures", "pull", expires_in=0.2)
    server.publish("failures", "unwelcome")
    wait(recorder, retrying, retrying=1)
    wait(recorder, gone, state="suspended")
    wait(recorder, expired, state="expired")
    eventually(lambda: server.get(f"{dead}/dead-letters")["items"], "a dead letter")
    server.post(f"{dead}/pause")
    server.post(f"{dead}/dead-letters/replay")


def consent(recorder: Recorder) -> None:
    server = recorder.server
    # The reminder comes when a tenth of `expires_in` is left. The subscription is then renewed for a long time.
    reminded = subscribe(
        recorder, "reminded", "quiet", "email", endpoint="reminded@example.org", skip_confirmation=True, expires_in=20
    )
    recorder.held["renew link"] = recorder.link("reminded@example.org")
    server.post(f"{reminded}/renew", {"expires_in": 30 * DAY})

    subscribe(recorder, "pending", "news", "email", endpoint="pending@example.org")
    recorder.held["confirm link"] = recorder.link("pending@example.org")
    for name in ("cancelled", "forgotten"):
        subscribe(recorder, name, "news", "email", endpoint=f"{name}@example.org", skip_confirmation=True)
    server.publish("news", "Goodbye")
    for name in ("cancelled", "forgotten"):
        recorder.call("POST", recorder.unsubscribe_link(f"{name}@example.org"), {})
    server.delete(f"/subscriptions/{recorder.held.pop('forgotten')['id']}")

    stop, route = {"MessageSid": "SM1", "From": "+14155550101", "Body": "STOP"}, "/callbacks/sms/twilio"
    signature = RequestValidator(SMS_TOKEN).compute_signature(PUBLIC_URL + route, stop)
    recorder.call("POST", route, {"X-Twilio-Signature": signature}, data=stop)


def sensitive(recorder: Recorder) -> None:
    recorder.server.put("/topics/secrets", {"sensitive": True, "retention": None})
    subscribe(recorder, "sealed pull", "secrets", "pull")
    subscribe(recorder, "sealed email", "secrets", "email", endpoint="sealed@example.org", skip_confirmation=True)
    recorder.server.publish("secrets", "The bell rings at dawn")
    recorder.held["read link"] = recorder.link("sealed@example.org")


def read(recorder: Recorder) -> None:
    def items(path: str) -> list[Any]:
        return recorder.read(f"/api/v1{path}")["items"]

    for path in ("/projects", "/keys", "/templates"):
        items(path)
    recorder.read("/api/v1/webpush/key")
    recorder.read("/api/v1/topics/orders/messages", {"Authorization": f"Bearer {recorder.held['shop key']}"})
    for topic in items("/topics"):
        path = f"/topics/{quote(topic['name'])}/messages"
        for message in items(path):
            items(f"{path}/{message['id']}/deliveries")
    for subscription in items("/subscriptions"):
        for part in ("secrets", "attempts", "settlements", "dead-letters"):
            recorder.read(f"/api/v1/subscriptions/{subscription['id']}/{part}")
