"""How a caller shows its credential to each API. Each function sends one request, and gives the reply."""

import base64
import json
import re
from dataclasses import dataclass
from urllib.parse import urlencode

from kit.connection import Reply
from kit.wait import DEADLINE
from websockets.sync.client import connect

from .world import KEYS

SIGNED_OUT = "out"


@dataclass
class Request:
    method: str
    target: str
    headers: dict
    body: object
    ends_session: bool

    def send(self, world, headers):
        return world.cast.send(self.method, self.target, self.headers | headers, self.body)


def bearer(world, caller, request):
    credential = world.credential(caller)
    return request.send(world, {"Authorization": f"Bearer {credential}"} if credential else {})


def basic(world, caller, request):
    login = base64.b64encode(world.credential(caller).replace(".", ":", 1).encode()).decode()
    return request.send(world, {"Authorization": f"Basic {login}"} if login else {})


def smn(world, caller, request):
    credential = world.credential(caller)
    return request.send(world, {"X-Auth-Token": credential} if credential else {})


def kakao(world, caller, request):
    name, _, secret = world.credential(caller).partition(".")
    return request.send(world, {"Credential-ID": name, "Credential-Secret": secret} if name else {})


def oauth(world, caller, request):
    name, _, secret = world.credential(caller).partition(".")
    request.body = urlencode({"username": name, "password": secret, **request.body})
    return basic(world, caller, request)


def session(world, caller, kind, open_session, lasting=True):
    """Only keys open sessions, and keys last. Others try each time."""
    if not lasting or caller not in (*KEYS, "root"):
        return open_session()
    if (kind, caller) not in world.cast.sessions:
        world.cast.sessions[kind, caller] = open_session()
    return world.cast.sessions[kind, caller]


def access_token(world, caller):
    """Who cannot log in shows its credential in a token's place."""
    credential = world.credential(caller)

    def log_in():
        return world.cast.log_in_to_ringcentral(credential).json().get("access_token", credential)

    return session(world, caller, "ringcentral", log_in)


def ringcentral(world, caller, request):
    token = access_token(world, caller)
    return request.send(world, {"Authorization": f"Bearer {token}"} if token else {})


def gateway(world, caller, request):
    """A call over RingCentral's WebSocket. `GET /ws` gives the first frame."""

    def read(socket):
        meta, *body = json.loads(socket.recv(DEADLINE))
        return Reply(meta["status"], {}, json.dumps(body))

    def issue():
        token = access_token(world, caller)
        issued = world.cast.send("POST", "/restapi/oauth/wstoken", {"Authorization": f"Bearer {token}"})
        return issued.json().get("ws_access_token", token)

    url = f"ws://{world.cast.server.address}/ws?access_token={session(world, caller, 'gateway', issue)}"
    with connect(url, open_timeout=DEADLINE) as socket:
        greeting = read(socket)
        if greeting.status != 200 or request.target == "/ws":
            return greeting
        meta = {"type": "ClientRequest", "messageId": "1", "method": request.method, "path": request.target}
        socket.send(json.dumps([meta, request.body]))
        return read(socket)


def portal_token(world, caller):
    """Each key makes a link for the owner if it may, and else for itself."""
    credential = world.credential(caller)
    link = {"owner": KEYS.get(caller, {}).get("owner", "acme"), "topics": KEYS.get(caller, {}).get("topics", ["*"])}
    made = world.cast.send("POST", "/api/v1/portal-links", {"Authorization": f"Bearer {credential}"}, link)
    return made.json()["url"].split("token=")[1] if made.status == 201 else credential


def console(world, caller, request):
    """Who cannot get in shows its credential as the cookie, and as a bearer."""
    kind, credential = request.target.split("/")[1], world.credential(caller)

    def enter():
        if kind == "portal":
            return world.cast.send("GET", f"/portal/enter?token={portal_token(world, caller)}")
        return world.cast.send("POST", "/console/sign-in", body=urlencode({"key": credential}))

    def open_session():
        cookie = enter().headers.get("set-cookie")
        if not cookie:
            return {"Cookie": f"belfry_{kind}={credential}", "Authorization": f"Bearer {credential}"}, ""
        headers = {"Cookie": cookie.split(";")[0]}
        page = world.cast.send("GET", f"/{kind}/subscriptions", headers).text
        return headers, re.search(r'name="csrf" value="(.*?)"', page)[1]

    if (request.method, request.target) in (("POST", "/console/sign-in"), ("GET", "/portal/enter")):
        reply = enter()
    else:
        headers, csrf = session(world, caller, kind, open_session, lasting=not request.ends_session)
        if request.method == "POST":
            request.body = urlencode({"csrf": csrf, **(request.body or {})})
        reply = request.send(world, headers)
    if (
        (reply.status == 303 and reply.headers["location"].startswith("sign-in"))
        or (reply.status == 403 and "You are signed out" in reply.text)
        or (reply.status == 410 and "This link is no longer valid" in reply.text)
    ):
        reply.status = SIGNED_OUT
    return reply
