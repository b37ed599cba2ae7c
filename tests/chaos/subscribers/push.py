"""The native API's transports that Belfry sends by."""

import json
import os
from base64 import urlsafe_b64decode, urlsafe_b64encode
from itertools import cycle

import http_ece
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat

from ..inbox import Inbox
from ..messages import members
from ..peers import Peers
from .common import PUSH, subscribe

CONFIRMED = PUSH | {"skip_confirmation": True}
# These phone numbers are reserved for fiction.
_numbers = cycle(f"+141555501{line:02}" for line in range(99))


def _data(envelope: bytes) -> list[str]:
    return members(envelope.decode(), "data")


def _decode(text: str) -> bytes:
    return urlsafe_b64decode(text + "==")


def _encode(raw: bytes) -> str:
    return urlsafe_b64encode(raw).decode().rstrip("=")


async def webhook(peers: Peers, inbox: Inbox) -> None:
    await subscribe(peers, inbox, transport="webhook", endpoint=peers.receiver.route(inbox, _data), **CONFIRMED)


async def ordered_webhook(peers: Peers, inbox: Inbox) -> None:
    endpoint = peers.receiver.route(inbox, _data)
    await subscribe(peers, inbox, transport="webhook", endpoint=endpoint, ordered=True, **CONFIRMED)


async def encrypted_webhook(peers: Peers, inbox: Inbox) -> None:
    endpoint = peers.receiver.url(inbox.name)
    created = await subscribe(peers, inbox, transport="webhook", endpoint=endpoint, encrypted=True, **CONFIRMED)
    key = AESGCM(_decode(created["encryption_key"]))

    def decrypt(body: bytes) -> list[str]:
        header, _, nonce, ciphertext, tag = json.loads(body)["jwe"].split(".")
        return _data(key.decrypt(_decode(nonce), _decode(ciphertext) + _decode(tag), header.encode()))

    peers.receiver.route(inbox, decrypt)


async def email(peers: Peers, inbox: Inbox) -> None:
    address = f"{inbox.name}@example.org"
    peers.mail.inboxes[address] = inbox
    await subscribe(peers, inbox, transport="email", endpoint=address, **CONFIRMED)


async def sms(peers: Peers, inbox: Inbox) -> None:
    number = next(_numbers)
    peers.phones[number] = inbox
    await subscribe(peers, inbox, transport="sms", endpoint=number, **CONFIRMED)


async def webpush(peers: Peers, inbox: Inbox) -> None:
    key, auth = ec.generate_private_key(ec.SECP256R1()), os.urandom(16)
    point = key.public_key().public_bytes(Encoding.X962, PublicFormat.UncompressedPoint)
    endpoint = peers.receiver.route(
        inbox, lambda body: _data(http_ece.decrypt(body, private_key=key, auth_secret=auth))
    )
    keys = {"p256dh": _encode(point), "auth": _encode(auth)}
    await subscribe(peers, inbox, transport="webpush", endpoint=endpoint, keys=keys, **PUSH)


async def storage(peers: Peers, inbox: Inbox) -> None:
    peers.archive.inboxes.append(inbox)
    await subscribe(peers, inbox, transport="storage", endpoint=inbox.name, batch={"size": 200, "wait": 0.3}, **PUSH)
