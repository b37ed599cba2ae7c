"""What the tests of SMN's SDKs share: a receiver that verifies signatures, and a guard that allows only loopback."""

import base64
import functools
import socket

import pytest
from cryptography import x509
from cryptography.hazmat.primitives.asymmetric import padding
from huaweicloudsdkcore.auth.credentials import BasicCredentials
from huaweicloudsdksmn.v2 import SmnClient
from kit import ADMIN_KEY


@pytest.fixture(autouse=True)
def only_loopback(monkeypatch):
    """Both SDKs can look up their identity in a cloud. The tests give them no reason to, and this blocks it."""
    resolve = socket.getaddrinfo

    def resolve_loopback(host, *arguments, **options):
        assert host == "127.0.0.1", f"{host} is not on loopback"
        return resolve(host, *arguments, **options)

    monkeypatch.setattr(socket, "getaddrinfo", resolve_loopback)


@pytest.fixture
def connect():
    """Gives Huawei's client of a server."""

    def connect(server, token=ADMIN_KEY, project="default"):
        credentials = BasicCredentials(*token.split("."), project)
        return SmnClient.new_builder().with_credentials(credentials).with_endpoints([server.url]).build()

    return connect


@pytest.fixture
def verify():
    """Returns the body if its signature is valid, checked as SMN's manual describes."""

    @functools.cache
    def certificate(server, url):
        assert url.startswith(f"{server.url}/smn/SMN_local_")
        served = x509.load_pem_x509_certificate(server.visitor.request("GET", url).content)
        assert served.signature_algorithm_oid == x509.SignatureAlgorithmOID.RSA_WITH_SHA256
        return served

    def verify(server, body):
        assert body["signature_version"] == "v1" and all(isinstance(value, str) for value in body.values())
        further = "subject" if body["type"] == "Notification" else "subscribe_url"
        names = ["message", "message_id", further, "timestamp", "topic_urn", "type"]
        text = "".join(f"{name}\n{body[name]}\n" for name in names if name in body)
        served = certificate(server, body["signing_cert_url"])
        signature = base64.b64decode(body["signature"], validate=True)
        served.public_key().verify(signature, text.encode(), padding.PKCS1v15(), served.signature_hash_algorithm)
        return body

    return verify


@pytest.fixture
def received(receiver, verify):
    """Waits for bodies of one type at the receiver, and verifies each."""

    def received(server, kind, count=1):
        hits = receiver.wait(count, lambda hit: hit.headers["x-smn-message-type"] == kind)
        return [verify(server, hit.json()) for hit in hits]

    return received
