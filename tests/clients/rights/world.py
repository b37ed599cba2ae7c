"""The callers, and the things that they reach for. Each thing is made when a row first names it."""

import itertools
import json
import uuid
from functools import cached_property
from urllib.parse import parse_qs, quote, urlencode, urlsplit

from kit import ADMIN_KEY, eventually, links
from kit.connection import Connection

# It is in all that belongs to the owner or its project, so no refusal may hold it.
SECRET = "confidential"

KEYS = {
    "publisher": {"role": "publish"},
    "owner": {"role": "subscribe", "owner": "acme"},
    "rival": {"role": "subscribe", "owner": "rival"},
    "namesake": {"role": "subscribe", "owner": "acme", "project": "other"},
    "admin": {"role": "admin"},
    "narrow": {"role": "admin", "topics": ["payroll"]},
    "foreign": {"role": "admin", "owner": "acme", "project": "other"},
}
# `forged` has the root key's id and a wrong secret. `token` is that of the subscription at stake, and
# `neighbour` that of another of the same owner.
CALLERS = ["nobody", "forged", *KEYS, "root", "token", "neighbour"]

KAKAO = "/v1/domains/default/projects/default"
SMN = "/v2/default/notifications"
RINGCENTRAL = "/restapi/v1.0/subscription"
PUBNUB = {"eventFilters": [f"/{SECRET}"], "deliveryMode": {"transportType": "PubNub"}}
GROUP = {"messageTimeoutMilliseconds": 3_600_000}


class Cast:
    """What lasts from row to row: the server, its keys, and their sessions."""

    def __init__(self, server, receiver):
        self.server, self.receiver, self.http = server, receiver, Connection(server)
        self.numbers, self.sessions = itertools.count(), {}
        server.put("/projects/other")
        self.keys = {name: server.key(**settings)["token"] for name, settings in KEYS.items()}
        self.keys |= {"nobody": "", "forged": "root.wrong", "root": ADMIN_KEY}

    def send(self, method, target, headers=None, body=None):
        # Failed logins are throttled by address, so each request is passed on as if from another.
        number = next(self.numbers)
        address = {"X-Forwarded-For": f"127.1.{number // 250 % 250}.{number % 250}"}
        return self.http.send(method, target, address | (headers or {}), body)

    def call(self, caller, method, target, body=None):
        """Must succeed. The key goes in the way of every API at once."""
        key = self.keys[caller]
        name, secret = key.split(".")
        login = {"Authorization": f"Bearer {key}", "X-Auth-Token": key, "Credential-ID": name}
        login |= {"Credential-Secret": secret, "Content-Type": "application/json"}
        return self.send(method, target, login, body).expect(200, 201, 204)

    def api(self, method, path, body=None, caller="root"):
        return self.call(caller, method, f"/api/v1{path}", body)

    def log_in_to_ringcentral(self, key):
        name, _, secret = key.partition(".")
        form = {"grant_type": "password", "username": name, "password": secret, "client_id": name}
        return self.send("POST", "/restapi/oauth/token", body=urlencode(form))


class World:
    """One topic of the project `default`, and what the owner has on it. `world[name]` serves `$name` in rows."""

    def __init__(self, cast, at_stake):
        self.cast, self.api, self._at_stake = cast, cast.api, at_stake
        for topic in self.api("GET", "/topics")["items"]:
            self.api("DELETE", f"/topics/{quote(topic['name'], safe='')}")

    def __getitem__(self, name):
        return getattr(self, name)

    def state(self, thorough):
        lists = ["subscriptions", "topics", "keys?project=default", "templates", "projects"]
        state = [self.api("GET", f"/{name}") for name in (lists if thorough else lists[:1])]
        if "login" in vars(self):
            state.append(self.cast.send("GET", RINGCENTRAL, {"Authorization": f"Bearer {self.login}"}).status)
        return state

    def credential(self, caller):
        return self[caller] if caller in ("token", "neighbour") else self.cast.keys[caller]

    @cached_property
    def token(self):
        self[self._at_stake]
        [first, *_] = self.api("GET", "/subscriptions")["items"]
        return self.api("GET", f"/subscriptions/{first['id']}/secrets")["token"]

    @cached_property
    def neighbour(self):
        self[self._at_stake]
        return self.subscribe(transport="pull", name="next-door")["token"]

    @property
    def new(self):
        return f"new-{next(self.cast.numbers):06}"

    @property
    def new_uuid(self):
        return uuid.UUID(int=1 + next(self.cast.numbers))

    @property
    def new_url(self):
        return f"{self.cast.receiver.url}/{self.new}"

    @cached_property
    def topic(self):
        return self.api("PUT", f"/topics/orders-{self.new}", {"description": SECRET})["name"]

    @cached_property
    def message(self):
        self[self._at_stake]
        message = {"data": [SECRET], "idempotency_key": str(uuid.UUID(int=1 << 100))}
        return self.api("POST", f"/topics/{self.topic}/messages", message)["id"]

    @cached_property
    def key(self):
        return self.api("POST", "/keys", {"role": "publish", "name": SECRET})["id"]

    @cached_property
    def spare_project(self):
        return self.api("PUT", f"/projects/{self.new}")["name"]

    @cached_property
    def template(self):
        return self.api("PUT", f"/templates/{self.new}/default", {"content": f"{{{SECRET}}}"})["name"]

    def subscribe(self, caller="owner", **settings):
        return self.api("POST", f"/topics/{self.topic}/subscriptions", {"description": SECRET, **settings}, caller)

    def wait_hit(self, url):
        return self.cast.receiver.wait(1, lambda hit: url.endswith(hit.path))[0].json()

    # Belfry's own API

    @cached_property
    def pull(self):
        return self.subscribe(transport="pull", name="reader", ack_deadline=3600)["id"]

    @cached_property
    def receipt(self):
        self["message"]
        return self.api("POST", f"/subscriptions/{self.pull}/pull")["items"][0]["receipt"]

    @cached_property
    def parked(self):
        self.api("POST", f"/subscriptions/{self.pull}/nack", {"receipts": [self.receipt], "action": "park"})
        return self.pull

    @cached_property
    def paused(self):
        return self.api("POST", f"/subscriptions/{self.pull}/pause")["id"]

    @cached_property
    def _pending(self):
        return self.subscribe(transport="webhook", endpoint=self.new_url)

    @cached_property
    def pending(self):
        return self._pending["id"]

    @cached_property
    def confirm_link(self):
        return self.wait_hit(self._pending["endpoint"])["data"]["confirm_url"].split("/l/")[1]

    @cached_property
    def _address(self):
        return f"{self.new}@example.org"

    @cached_property
    def emailed(self):
        settings = {"skip_confirmation": True, "encrypted": True, "start": "earliest"}
        made = self.subscribe("root", transport="email", endpoint=self._address, **settings)
        self["message"]
        eventually(lambda: self.api("GET", f"/subscriptions/{made['id']}")["backlog"] == 0, "the email")
        return made["id"]

    @cached_property
    def _email(self):
        self["emailed"]
        return next(mail for mail in self.api("GET", "/dev/inbox")["items"] if mail["to"] == self._address)

    @cached_property
    def unsubscribe_link(self):
        return self._email["unsubscribe_url"].split("/l/")[1]

    @cached_property
    def read_link(self):
        return links(self._email["text"])[0].split("/l/")[1]

    # SMN

    @cached_property
    def urn(self):
        return f"urn:smn:local:default:{self.topic}"

    @cached_property
    def _smn_endpoint(self):
        return self.new_url

    @cached_property
    def smn(self):
        stated = {"protocol": "http", "endpoint": self._smn_endpoint, "remark": SECRET}
        return self.cast.call("owner", "POST", f"{SMN}/topics/{self.urn}/subscriptions", stated)["subscription_urn"]

    @cached_property
    def _smn_request(self):
        self["smn"]
        return self.wait_hit(self._smn_endpoint)

    @cached_property
    def smn_link(self):
        return parse_qs(urlsplit(self._smn_request["subscribe_url"]).query)["token"][0]

    @cached_property
    def certificate(self):
        return self._smn_request["signing_cert_url"].rsplit("/")[-1]

    @cached_property
    def tagged(self):
        topic = self.cast.call("root", "GET", f"{SMN}/topics/{self.urn}")["topic_id"]
        tags = {"action": "create", "tags": [{"key": key, "value": SECRET} for key in ("team", "action")]}
        self.cast.call("root", "POST", f"/v2/default/smn_topic/{topic}/tags/action", tags)
        return topic

    @cached_property
    def template_id(self):
        listed = self.cast.call("root", "GET", f"{SMN}/message_template?message_template_name={self.template}")
        return listed["message_templates"][0]["message_template_id"]

    # KakaoCloud, Kurrent, DSPS

    def _kakao(self, **fields):
        subscription = {"topic": self.topic, "ackDeadlineSeconds": 600, **fields}
        return self.cast.call("owner", "PUT", f"{KAKAO}/subscriptions/{SECRET}", {"subscription": subscription})["name"]

    @cached_property
    def kakao(self):
        return self._kakao()

    @cached_property
    def export(self):
        return self._kakao(objectStorageConfig={"bucket": "archive"})

    @cached_property
    def ack_id(self):
        self["message"]
        pulled = self.cast.call("owner", "POST", f"{KAKAO}/subscriptions/{self.kakao}/pull", {"maxMessages": 1})
        return pulled["receivedMessages"][0]["ackId"]

    @cached_property
    def group(self):
        self.cast.call("owner", "PUT", f"/subscriptions/{self.topic}/{SECRET}", GROUP)
        return SECRET

    @cached_property
    def leased_event(self):
        self["message"]
        self.cast.call("owner", "GET", f"/subscriptions/{self.topic}/{self.group}")
        return uuid.UUID(int=1 << 100)

    @cached_property
    def parking_group(self):
        login = {"Authorization": f"Bearer {ADMIN_KEY}"}
        path = f"/subscriptions/{self.topic}/{self.group}/nack/{self.leased_event}?action=Park"
        self.cast.send("POST", path, login).expect(202)
        return self.group

    @cached_property
    def poller(self):
        return self.cast.call("owner", "PUT", f"/channel/{self.topic}/subscription/polling/reader")["subscriberID"]

    @cached_property
    def handle(self):
        self["message"]
        return self.cast.call("owner", "GET", f"/channel/{self.topic}/subscription/polling/{self.poller}")["ackHandle"]

    # RingCentral

    @cached_property
    def login(self):
        return self.cast.log_in_to_ringcentral(self.cast.keys["owner"]).expect(200)["access_token"]

    @cached_property
    def _pubnub(self):
        login = {"Authorization": f"Bearer {self.login}"}
        return self.cast.send("POST", RINGCENTRAL, login, json.dumps(PUBNUB)).expect(200)

    @cached_property
    def ringcentral(self):
        return self._pubnub["id"]

    @cached_property
    def subscriber_key(self):
        return self._pubnub["deliveryMode"]["subscriberKey"]

    @cached_property
    def channel(self):
        address = self._pubnub["deliveryMode"]["address"]
        self.api("POST", "/topics/ringcentral/messages", {"type": f"/{SECRET}", "data": {}})
        return address
