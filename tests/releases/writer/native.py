"""What Belfry's own API stores."""

import os
from typing import Any
from urllib.parse import quote

from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat
from jwcrypto.common import base64url_encode
from kit import ADMIN_KEY, eventually
from scene import PUBLIC_URL, ROOT, SMS_TOKEN, Scene
from twilio.request_validator import RequestValidator

DAY = 86_400
# Sent as it is written here, to show that neither its order nor its numbers change.
FIRST = """{"type":"order.paid","subject":"Größe","attributes":{"region":["eu","us"],"tier":"gold"},"ttl":86400,
"variants":{"email":"Paid","sms":"Paid"},"idempotency_key":"first",
"data":{"z":1.10,"a":123456789012345678901234567890}}"""


def subscribe(scene: Scene, name: str, topic: str, transport: str, /, **settings: Any) -> str:
    """Keeps the reply, with its secrets, under `name`. Gives the subscription's path."""
    if transport == "webhook":
        settings = {"endpoint": scene.hook(name), "skip_confirmation": True} | settings
    made = scene.server.subscribe(topic, transport, **{"name": name} | settings)
    scene.held[name] = {field: made.get(field) for field in ("id", "token", "signing_secret", "encryption_key")}
    return f"/subscriptions/{made['id']}"


def wait(scene: Scene, path: str, **fields: Any) -> None:
    eventually(lambda: fields.items() <= scene.server.get(path).items(), f"{fields} at {path}")


def write(scene: Scene) -> None:
    for part in (keys, transports, leases, failures, consent, sensitive):
        part(scene)
    for variant, content in (("default", "Order {order} is on its way."), ("email_html", "<b>{order}</b>")):
        scene.server.put(f"/templates/shipped/{variant}", {"content": content})


def keys(scene: Scene) -> None:
    server = scene.server
    server.put("/projects/shop")
    narrow = {"topics": ["orders*"], "filter": {"types": ["order.*"]}, "rate_limit": 1000.5}
    for name, settings in {
        "publish key": {"role": "publish", **narrow},
        "subscribe key": {"role": "subscribe", "owner": "ada", "account_id": "7", "extension_id": "20", **narrow},
        "shop key": {"role": "admin", "project": "shop"},
    }.items():
        scene.held[name] = server.key(name=name, **settings)["token"]
    server.with_token(scene.held["shop key"]).publish("orders", "in another project")
    server.put("/topics/orders", {"description": "Every transport", "retention": 30 * DAY})
    server.with_token(scene.held["subscribe key"]).subscribe("orders", "pull", name="ada's")
    entry = server.visitor.request("POST", "/console/sign-in", data={"key": ADMIN_KEY})
    scene.held["console cookie"] = entry.headers["set-cookie"].split(";")[0]
    portal = server.post("/portal-links", {"owner": "ada", "topics": ["orders"]}, 201)
    scene.held["portal link"] = portal["url"].removeprefix(PUBLIC_URL)


def transports(scene: Scene) -> None:
    server, browser, auth = scene.server, ec.generate_private_key(ec.SECP256R1()), os.urandom(16)
    point = browser.public_key().public_bytes(Encoding.X962, PublicFormat.UncompressedPoint)
    push_keys = {"p256dh": base64url_encode(point), "auth": base64url_encode(auth)}
    private = base64url_encode(browser.private_numbers().private_value.to_bytes(32))
    scene.held["browser"] = push_keys | {"private": private}
    tuned = {"headers": {"X-Shop": "7"}, "ordered": True, "timeout": 60.5, "rate_limit": 500, "description": "Tuned"}
    paid = {"types": ["order.*"], "attributes": {"region": ["eu"]}}
    vouched = {"skip_confirmation": True, "filter": paid, "name": None}
    pushed = [
        subscribe(scene, "webhook", "orders", "webhook", **tuned),
        subscribe(scene, "webpush", "orders", "webpush", endpoint=scene.hook("webpush"), keys=push_keys),
        subscribe(scene, "storage", "orders", "storage", endpoint="archive", batch={"size": 1, "wait": 5}),
        subscribe(scene, "email", "orders", "email", endpoint="Ada@example.org", **vouched),
        subscribe(scene, "sms", "orders", "sms", endpoint="+14155550100", **vouched),
    ]
    socket = subscribe(scene, "websocket", "orders", "websocket")
    scene.held["rotated secret"] = server.post(f"{pushed[0]}/rotate-secrets")["signing_secret"]
    scene.held["first message"] = FIRST
    scene.call("POST", "/api/v1/topics/orders/messages", data=FIRST.encode())
    for kind, data in (("text/plain", "two\nlines 🔔".encode()), ("image/png", b"\xff\x00\xfe")):
        scene.call("POST", "/api/v1/topics/orders/messages/raw", ROOT | {"Content-Type": kind}, data=data)
    for path in pushed:
        wait(scene, path, backlog=0)
    server.post(f"{socket}/seek", {"position": 2})
    scene.held["unsubscribe link"] = scene.unsubscribe_link("Ada@example.org")


def leases(scene: Scene) -> None:
    server = scene.server
    path = subscribe(scene, "pull", "jobs", "pull", ack_deadline=DAY, max_attempts=5, expires_in=30 * DAY)
    server.post("/topics/jobs/messages/batch", {"messages": [{"data": n} for n in range(7)]}, 201)
    leased = server.post(f"{path}/pull", {"max": 6})["items"]
    done, skipped, parked, delayed, *out = (item["receipt"] for item in leased)
    server.post(f"{path}/ack", {"receipts": [done]})
    for receipt, how in ((skipped, {"action": "skip"}), (parked, {"action": "park"}), (delayed, {"delay": DAY})):
        server.post(f"{path}/nack", {"receipts": [receipt], **how})
    scene.held["receipts"] = out


def failures(scene: Scene) -> None:
    server = scene.server
    retrying = subscribe(scene, "retrying-500", "failures", "webhook", retry_delays=[DAY])
    gone = subscribe(scene, "gone-410", "failures", "webhook")
    dead = subscribe(scene, "dead-500", "failures", "webhook", retry_delays=[])
    expired = subscribe(scene, "expired", "failures", "pull", expires_in=0.2)
    server.publish("failures", "unwelcome")
    wait(scene, retrying, retrying=1)
    wait(scene, gone, state="suspended")
    wait(scene, expired, state="expired")
    eventually(lambda: server.get(f"{dead}/dead-letters")["items"], "a dead letter")
    server.post(f"{dead}/pause")
    server.post(f"{dead}/dead-letters/replay")


def consent(scene: Scene) -> None:
    server = scene.server
    # The reminder comes when a tenth of the lease is left, and the lease is then made long.
    reminded = subscribe(
        scene, "reminded", "quiet", "email", endpoint="reminded@example.org", skip_confirmation=True, expires_in=20
    )
    scene.held["renew link"] = scene.link("reminded@example.org")
    server.post(f"{reminded}/renew", {"expires_in": 30 * DAY})

    subscribe(scene, "pending", "news", "email", endpoint="pending@example.org")
    scene.held["confirm link"] = scene.link("pending@example.org")
    for name in ("cancelled", "forgotten"):
        subscribe(scene, name, "news", "email", endpoint=f"{name}@example.org", skip_confirmation=True)
    server.publish("news", "Goodbye")
    for name in ("cancelled", "forgotten"):
        scene.call("POST", scene.unsubscribe_link(f"{name}@example.org"), {})
    server.delete(f"/subscriptions/{scene.held.pop('forgotten')['id']}")

    stop, route = {"MessageSid": "SM1", "From": "+14155550101", "Body": "STOP"}, "/callbacks/sms/twilio"
    signature = RequestValidator(SMS_TOKEN).compute_signature(PUBLIC_URL + route, stop)
    scene.call("POST", route, {"X-Twilio-Signature": signature}, data=stop)


def sensitive(scene: Scene) -> None:
    scene.server.put("/topics/secrets", {"sensitive": True, "retention": None})
    subscribe(scene, "sealed pull", "secrets", "pull")
    subscribe(scene, "sealed email", "secrets", "email", endpoint="sealed@example.org", skip_confirmation=True)
    scene.server.publish("secrets", "The bell rings at dawn")
    scene.held["read link"] = scene.link("sealed@example.org")


def read(scene: Scene) -> None:
    def items(path: str) -> list[Any]:
        return scene.read(f"/api/v1{path}")["items"]

    for path in ("/projects", "/keys", "/templates"):
        items(path)
    scene.read("/api/v1/webpush/key")
    scene.read("/api/v1/topics/orders/messages", {"Authorization": f"Bearer {scene.held['shop key']}"})
    for topic in items("/topics"):
        path = f"/topics/{quote(topic['name'])}/messages"
        for message in items(path):
            items(f"{path}/{message['id']}/deliveries")
    for subscription in items("/subscriptions"):
        for part in ("secrets", "attempts", "settlements", "dead-letters"):
            scene.read(f"/api/v1/subscriptions/{subscription['id']}/{part}")
