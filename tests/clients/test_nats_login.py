"""Logging in to a real NATS server with an NKey, and with a credentials file."""

import base64
import binascii
import json
import subprocess
import time

import pytest
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from kit.wait import eventually

OPERATOR, ACCOUNT, USER, SEED = (("ABCDEFGHIJKLMNOPQRSTUVWXYZ".index(letter) << 3) for letter in "OAUS")


def spell(raw):
    return base64.b32encode(raw + binascii.crc_hqx(raw, 0).to_bytes(2, "little")).decode().rstrip("=")


def segment(raw):
    return base64.urlsafe_b64encode(raw).decode().rstrip("=")


class NKey:
    def __init__(self, kind):
        self.key = Ed25519PrivateKey.generate()
        self.public = spell(bytes([kind]) + self.key.public_key().public_bytes_raw())
        self.seed = spell(bytes([SEED | kind >> 5, (kind & 31) << 3]) + self.key.private_bytes_raw())

    def issue(self, subject, kind, **claims):
        header = {"typ": "JWT", "alg": "ed25519-nkey"}
        nats = {"type": kind, "version": 2, **claims}
        body = {"iat": int(time.time()), "iss": self.public, "sub": subject.public, "name": kind, "nats": nats}
        signed = ".".join(segment(json.dumps(part).encode()) for part in (header, body))
        return f"{signed}.{segment(self.key.sign(signed.encode()))}"


@pytest.fixture
def start_nats(tmp_path):
    """`start_nats(settings)` gives the URL of a running server."""
    processes = []

    def start(settings):
        (tmp_path / "nats.conf").write_text(
            f'listen: "127.0.0.1:-1"\nports_file_dir: "{tmp_path}"\nmax_payload: 8MB\n'
            f'jetstream {{ store_dir: "{tmp_path}" }}\n{settings}\n'
        )
        processes.append(subprocess.Popen(["nats-server", "-c", tmp_path / "nats.conf"]))
        ports = eventually(lambda: "".join(file.read_text() for file in tmp_path.glob("*.ports")), "NATS to listen")
        return json.loads(ports)["nats"][0]

    yield start
    for process in processes:
        process.kill()
        process.wait()


def check_login(start_server, url, setting, file, right, wrong, garbled):
    for text, complaint in ((wrong, "NATS refuses the login"), ("no seed here", garbled), (None, "Cannot read")):
        file.unlink() if text is None else file.write_text(text)
        with pytest.raises(AssertionError, match=complaint):
            start_server(nats_url=url, **{setting: file})

    file.write_text(right)
    server = start_server(nats_url=url, tail_bytes=0, log_level="debug", **{setting: file})
    server.put("/topics/clicks", {"log": "jetstream"})
    server.publish("clicks", "hello")
    assert [item["data"] for item in server.get("/topics/clicks/messages")["items"]] == ["hello"]
    return server


def test_an_nkey_logs_in(start_server, start_nats, tmp_path):
    user = NKey(USER)
    url = start_nats(f"authorization {{ users: [{{ nkey: {user.public} }}] }}")
    right, wrong = f"{user.seed}\n{user.public}\n", NKey(USER).seed
    server = check_login(start_server, url, "nats_nkey_file", tmp_path / "user.nk", right, wrong, "no NKey seed")
    assert user.seed not in server.logs()


def test_a_credentials_file_logs_in(start_server, start_nats, tmp_path):
    operator, system, account, user = NKey(OPERATOR), NKey(ACCOUNT), NKey(ACCOUNT), NKey(USER)
    unlimited = dict.fromkeys(("subs", "data", "payload"), -1)
    limits = unlimited | dict.fromkeys(("conn", "disk_storage", "streams", "consumer"), -1)
    url = start_nats(
        f"operator: {operator.issue(operator, 'operator')}\nsystem_account: {system.public}\nresolver: MEMORY\n"
        f"resolver_preload: {{\n{system.public}: {operator.issue(system, 'account')}\n"
        f"{account.public}: {operator.issue(account, 'account', limits=limits)}\n}}"
    )

    def credentials(seed):
        parts = {"NATS USER JWT": account.issue(user, "user", **unlimited), "USER NKEY SEED": seed}
        return "\n".join(f"-----BEGIN {name}-----\n{text}\n------END {name}------\n" for name, text in parts.items())

    right, wrong, file = credentials(user.seed), credentials(NKey(USER).seed), tmp_path / "user.creds"
    server = check_login(start_server, url, "nats_credentials_file", file, right, wrong, "not a NATS credentials")
    assert user.seed not in server.logs()
