import re
import resource
from contextlib import contextmanager
from pathlib import Path

import pytest
from kit import Receiver, Server
from kit.server import CHECKOUT

from . import manual
from .attempts import ATTEMPTS, MESSAGES, SAYS
from .user import URN, User

LIMITS = manual.read()
MIB = 1 << 20
# What the server may map, much of which it never touches, and the most that it may have had resident.
MAPPED, RESIDENT = 1024 * MIB, 256 * MIB
# What a limit that is a setting is set to, each on a server of its own.
FEW = 3


@contextmanager
def capped_server(folder, **settings):
    receiver = Receiver()
    receiver.answer = lambda hit: (200, {"Validation-Token": hit.headers.get("validation-token", "")}, b"")
    sms = {"sms_url": f"kannel+http://a:b@127.0.0.1:{receiver.port}?token=inbound", "sms_from": "+14155550100"}
    server = Server(folder, "--dev", tail_bytes=MIB, **sms, **settings)
    try:
        with pytest.MonkeyPatch.context() as patch:
            # The allocator's reserve, a GiB by default, and each thread's stack count against the cap.
            patch.setenv("MIMALLOC_ARENA_RESERVE", "128MiB")
            patch.setenv("TOKIO_WORKER_THREADS", "2")
            # Else the peak would depend on how fast the requests follow each other.
            patch.setenv("MIMALLOC_PURGE_DELAY", "0")
            server.start()
        resource.prlimit(server.process.pid, resource.RLIMIT_DATA, (MAPPED, MAPPED))
        yield User(server, receiver)
        assert server.process.poll() is None and "panicked at" not in server.logs(), server.logs()[-2000:]
        status = Path(f"/proc/{server.process.pid}/status").read_text()
        assert int(re.search(r"VmHWM:\s*(\d+) kB", status)[1]) << 10 < RESIDENT
    finally:
        server.kill()
        receiver.close()


@pytest.fixture(scope="module")
def user(tmp_path_factory):
    with capped_server(tmp_path_factory.mktemp("belfry")) as user:
        yield user


def try_limit(user, limit, most):
    attempts = ATTEMPTS[limit.what]
    for attempt in attempts if isinstance(attempts, list) else [attempts]:
        taken = attempt(user, most)
        assert taken.status < 400, taken.text[-500:]
        refused = attempt(user, most + 1)
        assert refused.status == limit.status, refused.text[-500:]
        assert SAYS[limit.what] in refused.text if limit.what in SAYS else limit.is_named_in(refused.text, most)


def test_the_manual_and_the_attempts_have_the_same_rows():
    assert [limit.what for limit in LIMITS] == list(ATTEMPTS)


@pytest.mark.parametrize("limit", [limit for limit in LIMITS if not limit.setting], ids=lambda limit: limit.what)
def test_input_at_a_limit_is_taken_and_past_it_is_refused_with_the_figure(user, limit):
    try_limit(user, limit, limit.most)


@pytest.mark.parametrize("limit", [limit for limit in LIMITS if limit.setting], ids=lambda limit: limit.setting)
def test_a_limit_follows_its_setting(tmp_path, limit):
    settings = (CHECKOUT / "docs/reference/settings.md").read_text()
    assert re.search(rf"\| `{limit.setting}` \| `{limit.most}` \|", settings)
    with capped_server(tmp_path, **{limit.setting: FEW}) as user:
        try_limit(user, limit, FEW)


def test_a_quota_spares_admins_repeats_and_other_owners_and_counts_right_after_deletes_and_restarts(start_server):
    server = start_server(max_subscriptions_per_owner=2, max_topics_per_project=1)
    for topic in ("first", "second", "third"):
        server.subscribe(topic, "pull", name="admin")
    owner, other = (server.with_token(server.key(role="subscribe")["token"]) for _ in range(2))

    def subscribe(client, topic, name, status):
        return client.post(f"/topics/{topic}/subscriptions", {"transport": "pull", "name": name}, status)

    made = subscribe(owner, "first", "a", 201)
    subscribe(owner, "second", "b", 201)
    subscribe(owner, "first", "a", 200)
    subscribe(other, "first", "other", 201)
    for number, making_room in enumerate([f"/subscriptions/{made['id']}", "/topics/second"]):
        assert subscribe(owner, "third", "refused", 409)["code"] == "quota_exceeded"
        server.delete(making_room)
        subscribe(owner, "third", str(number), 201)
    server.restart()
    subscribe(owner, "third", "refused", 409)


def flood(shape, item, size):
    return shape.replace("...", ",".join([item] * ((size - len(shape)) // (len(item) + 1))))


# Each is a body that its route reads, full of the values that are dearest to parse.
FLOODS = {
    "attributes": (422, lambda u: u.api("POST", MESSAGES, flood('{"data":1,"attributes":{"a":[...]}}', "0", 16 * MIB))),
    "batch": (422, lambda u: u.api("POST", f"{MESSAGES}/batch", flood('{"messages":[...]}', "0", 16 * MIB))),
    "filter": (422, lambda u: u.api("POST", "/keys", flood('{"filter":{"attributes":{"a":[...]}}}', "0", 16 * MIB))),
    "nesting": (422, lambda u: u.api("POST", MESSAGES, "[" * MIB)),
    "kakao": (400, lambda u: u.kakao("POST", "topics/orders/publish", flood('{"messages":[...]}', "{}", 16 * MIB))),
    "kurrent": (400, lambda u: u.append(flood("[...]", '["","",0,0]', 16 * MIB))),
    "smn": (400, lambda u: u.smn("POST", f"/topics/{URN}/publish", flood('{"time_to_live":[...]}', '{"":0}', 2 * MIB))),
    "ringcentral": (400, lambda u: u.ringcentral([{"": 0}] * 25_000)),
    "console": (422, lambda u: u.form("create-key", flood("role=publish&topics=...", "x", 4 * MIB - 100))),
}


@pytest.mark.parametrize(("status", "send"), FLOODS.values(), ids=FLOODS)
def test_a_flood_of_tiny_values_is_refused_within_the_cap(user, status, send):
    assert send(user).status == status
    user.publish().expect(201)


def test_the_dearest_filters_hold_up_no_publish(user):
    """The type nearly matches every pattern, and every event filter asks for a member of the data."""
    dearest = {"types": [f"*a*a*a*a*a*a*{number}*" for number in range(1000)]}
    token, kind = user.access_token(), "/" + "a" * 239
    for _ in range(3):
        user.ringcentral([f"{kind}?type={number}" for number in range(250)], token=token).expect(200)
        subscription = {"transport": "pull", "name": user.new(), "filter": dearest}
        made = user.api("POST", "/topics/ringcentral/subscriptions", subscription).expect(201)
    data = dict.fromkeys([*map(str, range(50_000)), "type"], "other")
    for _ in range(2):
        user.api("POST", "/topics/ringcentral/messages", {"type": kind, "data": data}).expect(201)
    assert user.api("POST", f"/subscriptions/{made['id']}/pull").expect(200)["items"] == []
