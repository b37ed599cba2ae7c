"""One user of every API, whose requests must each be answered within `PATIENCE`."""

import http.client
import itertools
import json
import re
import socket
import uuid
from contextlib import ExitStack, closing
from functools import cached_property
from urllib.parse import urlencode

from kit import ADMIN_KEY, eventually
from kit.connection import Connection, Reply
from websockets.exceptions import ConnectionClosed
from websockets.sync.client import connect

PATIENCE = 20  # Seconds. A request takes well under one, unless the machine is busy.
URN = "urn:smn:local:default:orders"


class User:
    def __init__(self, server, receiver):
        self.server, self.receiver = server, receiver
        self.http, self._numbers = Connection(server, PATIENCE), itertools.count(1)
        self.api("PUT", "/topics/orders").expect(201)

    def new(self):
        return f"n{next(self._numbers)}"

    def url(self):
        return f"{self.receiver.url}/{self.new()}"

    def send(self, method, target, body=None, headers=None, key=ADMIN_KEY):
        """The key goes in the way of every API at once."""
        name, _, secret = key.partition(".")
        login = {"Authorization": f"Bearer {key}", "X-Auth-Token": key, "Credential-ID": name}
        return self.http.send(method, target, login | {"Credential-Secret": secret} | (headers or {}), body)

    def raw(self, request):
        with socket.create_connection(("127.0.0.1", self.server.port), PATIENCE) as connection:
            connection.sendall(request.encode())
            reply = http.client.HTTPResponse(connection)
            reply.begin()
            return Reply(reply.status, {}, f"{reply.reason}: {reply.read().decode()}")

    def last_of(self, count, make):
        for _ in range(count - 1):
            make().expect(200, 201)
        return make()

    def connections(self, count):
        """The reply on the last of so many that are open at once."""
        # One that has just been closed may still have its seat.
        eventually(lambda: "\nbelfry_connections 1\n" in self.send("GET", "/metrics").text, "one connection")
        with ExitStack() as stack:
            for _ in range(count - 2):
                stack.enter_context(closing(Connection(self.server, PATIENCE))).send("GET", "/healthz").expect(200)
            last = stack.enter_context(closing(Connection(self.server, PATIENCE)))
            return last.send("GET", "/healthz")

    def frame(self, target, text, answers):
        """101 if the socket then gives so many frames and is still open, and else its close code."""
        with connect(f"ws://{self.server.address}{target}", open_timeout=PATIENCE, max_size=None) as client:
            try:
                client.send(text)
                for _ in range(answers):
                    client.recv(PATIENCE)
                # Frames are read in order, so the answer to this close comes after any refusal.
                client.close()
                client.recv(PATIENCE)
            except ConnectionClosed as closed:
                code, reason = (closed.rcvd.code, closed.rcvd.reason) if closed.rcvd else (1006, "")
                return Reply(101 if code == 1000 else code, {}, reason)

    # Belfry's own API

    def api(self, method, path, body=None, **options):
        return self.send(method, f"/api/v1{path}", body, **options)

    def publish(self, **fields):
        return self.api("POST", "/topics/orders/messages", {"data": 1, **fields})

    def key(self, **fields):
        return self.api("POST", "/keys", {"role": "subscribe", **fields})

    def portal_link(self, **fields):
        return self.api("POST", "/portal-links", {"owner": "acme", **fields})

    def subscribe(self, transport="pull", key=ADMIN_KEY, **fields):
        """On a topic that gets no messages."""
        body = {"transport": transport, "name": self.new(), **fields}
        return self.api("POST", "/topics/quiet/subscriptions", body, key=key)

    def webhook(self, **fields):
        return self.subscribe("webhook", **{"endpoint": self.url(), "skip_confirmation": True, **fields})

    def template(self, content="text", name="sample"):
        return self.api("PUT", f"/templates/{name}/default", {"content": content})

    def project(self):
        """The admin key of a new project."""
        name = self.api("PUT", f"/projects/{self.new()}").expect(201)["name"]
        return name, self.key(role="admin", project=name).expect(201)["token"]

    def consume(self, action, **fields):
        """On a new subscription that has a message waiting. `receipts` is a number of copies of its receipt."""
        topic = f"/topics/{self.new()}"
        made = self.api("POST", f"{topic}/subscriptions", {"transport": "pull", "name": "reader"}).expect(201)
        self.api("POST", f"{topic}/messages", {"data": 1}).expect(201)
        if "receipts" in fields:
            [item] = self.api("POST", f"/subscriptions/{made['id']}/pull").expect(200)["items"]
            fields["receipts"] *= [item["receipt"]]
        return self.api("POST", f"/subscriptions/{made['id']}/{action}", fields)

    @cached_property
    def _console(self):
        signed_in = self.send("POST", "/console/sign-in", urlencode({"key": ADMIN_KEY}))
        cookie = {"Cookie": signed_in.headers["set-cookie"].split(";")[0]}
        page = self.send("GET", "/console/subscriptions", headers=cookie).text
        return cookie, re.search(r'name="csrf" value="(.*?)"', page)[1]

    def form(self, action, fields, size=0):
        cookie, csrf = self._console
        return self.send("POST", f"/console/{action}", f"csrf={csrf}&{fields}&padding=".ljust(size, "x"), cookie)

    @cached_property
    def link(self):
        url = self.webhook(skip_confirmation=False).expect(201)["endpoint"]
        [hit, *_] = self.receiver.wait(1, lambda hit: url.endswith(hit.path))
        return hit.json()["data"]["confirm_url"].removeprefix(self.server.url)

    # The other APIs

    def kakao(self, method, path, body):
        return self.send(method, f"/v1/domains/default/projects/default/{path}", body)

    def kakao_publish(self, count=1, **message):
        return self.kakao("POST", "topics/orders/publish", {"messages": [{"data": "aGk=", **message}] * count})

    def kakao_subscribe(self, **fields):
        return self.kakao("PUT", f"subscriptions/{self.new()}", {"subscription": {"topic": "orders", **fields}})

    def kakao_consume(self, action, body):
        return self.kakao("POST", f"subscriptions/{self.kakao_subscribe().expect(200)['name']}/{action}", body)

    def event_id(self):
        return str(uuid.UUID(int=next(self._numbers)))

    def append(self, body, media="application/vnd.kurrent.events+json", key=ADMIN_KEY, stream="orders"):
        headers = {"Content-Type": media, "Kurrent-EventType": "Placed", "Kurrent-EventId": self.event_id()}
        return self.send("POST", f"/streams/{stream}", body, headers, key)

    def events(self, count):
        return json.dumps([{"eventId": self.event_id(), "eventType": "Placed"} for _ in range(count)])

    def group(self, settings='{"startFrom":-1}'):
        return self.send("PUT", f"/subscriptions/orders/{self.new()}", settings, {"Content-Type": "application/json"})

    def log_in(self, key=ADMIN_KEY, **fields):
        name, secret = key.split(".")
        form = {"grant_type": "password", "client_id": name, "username": name, "password": secret, **fields}
        return self.http.send("POST", "/restapi/oauth/token", body=urlencode(form))

    def access_token(self):
        """Of a new user."""
        return self.log_in(self.key().expect(201)["token"]).expect(200)["access_token"]

    def ringcentral(self, filters=("/event",), mode=None, token=None, size=0):
        body = json.dumps({"eventFilters": filters, "deliveryMode": mode or {"transportType": "PubNub"}})
        return self.send("POST", "/restapi/v1.0/subscription", body.ljust(size), key=token or self.access_token())

    def gateway(self, frame):
        issued = self.send("POST", "/restapi/oauth/wstoken", key=self.access_token()).expect(200)
        return self.frame(f"/ws?access_token={issued['ws_access_token']}", frame, answers=2)

    def smn(self, method, path, body=None):
        return self.send(method, f"/v2/default/notifications{path}", body)

    def smn_topic(self):
        return self.smn("POST", "/topics", {"name": self.new()}).expect(201)["topic_urn"]

    def smn_publish(self, **fields):
        return self.smn("POST", f"/topics/{URN}/publish", {"message": "text", **fields})

    def smn_endpoint(self, **fields):
        return {"protocol": "http", "endpoint": self.url(), **fields}

    def smn_subscribe(self, **fields):
        return self.smn("POST", f"/topics/{self.smn_topic()}/subscriptions", self.smn_endpoint(**fields))

    def smn_rules(self, rules):
        policy = {"subscription_urn": self.smn_subscribe().expect(201)["subscription_urn"], "filter_polices": rules}
        return self.smn("POST", "/subscriptions/filter_polices", {"polices": [policy]})

    def smn_tags(self, tags):
        path = f"/v2/default/smn_topic/{self.smn_topic().split(':')[-1]}/tags/action"
        return self.send("POST", path, {"action": "create", "tags": tags}, {"X-SMN-RESOURCEID-TYPE": "name"})
