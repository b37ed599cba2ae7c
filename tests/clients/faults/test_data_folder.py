"""A server must not start on, or change, data that is in use, damaged or encrypted with another key."""

import shutil
import sqlite3
import subprocess
from contextlib import closing

import pytest
from faults.load import arrivals, log_of, puller, webhook
from kit import Server, eventually
from kit.server import BINARY
from kit.wait import DEADLINE

PAGE = 4096
OTHER_KEY = "AAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAA="


def run(server, *arguments):
    """Another process with this server's settings, but for the port."""
    environment = server.environment() | {"BELFRY_LISTEN": "127.0.0.1:0"}
    return subprocess.run(
        [BINARY, *arguments], env=environment, cwd=server.folder, capture_output=True, text=True, timeout=DEADLINE
    )


def contents(folder):
    # The -shm file holds no data. It is an index, which the first process to open the database after a crash
    # rebuilds.
    return {file.name: file.read_bytes() for file in folder.iterdir() if file.name != "belfry.db-shm"}


@pytest.fixture(scope="module")
def originals(tmp_path_factory):
    """Two data folders: `stopped`, and `crashed`, whose last message is only in the write-ahead log."""
    server = Server(tmp_path_factory.mktemp("originals"))
    try:
        server.start()
        server.put("/topics/orders", {})
        server.post("/topics/orders/messages/batch", {"messages": [{"data": "needle" * 200}] * 100}, 201)
        server.stop()
        shutil.copytree(server.folder / "data", server.folder / "stopped")
        server.start()
        server.publish("orders", "last")
    finally:
        server.kill()
    (server.folder / "data").rename(server.folder / "crashed")
    return server.folder


def rewrite(change):
    def damage(data):
        file = data / "belfry.db"
        file.write_bytes(change(file.read_bytes()))

    return damage


def overwrite_a_page_of_messages(whole):
    start = whole.index(b"needle") // PAGE * PAGE
    return whole[:start] + b"\xa5" * PAGE + whole[start + PAGE :]


def put_another_programs_database(data):
    (data / "belfry.db").unlink()
    with closing(sqlite3.connect(data / "belfry.db")) as database:
        database.execute("CREATE TABLE recipes (name)")


BOTH, DAMAGED = ["stopped", "crashed"], "belfry.db is damaged"
FAULTS = {
    # After a crash, the log may hold a good copy of the first page.
    "bad header": (["stopped"], rewrite(lambda whole: b"\xa5" * 100 + whole[100:]), 2, DAMAGED),
    "truncated": (BOTH, rewrite(lambda whole: whole[: len(whole) // 2]), 2, DAMAGED),
    "damaged page": (BOTH, rewrite(overwrite_a_page_of_messages), 2, DAMAGED),
    "empty": (BOTH, rewrite(lambda whole: b""), 2, DAMAGED),
    "only the log is left": (["crashed"], lambda data: (data / "belfry.db").unlink(), 2, DAMAGED),
    "not ours": (["stopped"], put_another_programs_database, 2, "another program's"),
    "wrong key": (BOTH, lambda data: (data / "master.key").write_text(OTHER_KEY), 4, "master key is not the one"),
    "missing key": (BOTH, lambda data: (data / "master.key").unlink(), 4, "no master key"),
    "empty key": (["stopped"], lambda data: (data / "master.key").write_text(""), 2, "not a master key"),
}


@pytest.mark.parametrize(("fault", "ending"), [(name, ending) for name in FAULTS for ending in FAULTS[name][0]])
def test_unusable_data_is_named_and_left_untouched(originals, tmp_path, fault, ending):
    _, damage, exit_code, words = FAULTS[fault]
    data = shutil.copytree(originals / ending, tmp_path / "data")
    damage(data)
    before = contents(data)
    refused = run(Server(tmp_path), "serve")
    assert (refused.returncode, words in refused.stderr) == (exit_code, True), refused.stderr
    assert contents(data) == before


@pytest.mark.parametrize("command", ["config check --database", "backup copy.db", "root-key replace"])
@pytest.mark.parametrize("fault", ["empty", "only the log is left", "not ours"])
def test_the_operators_commands_leave_unusable_data_untouched_too(originals, tmp_path, fault, command):
    endings, damage, _, words = FAULTS[fault]
    data = shutil.copytree(originals / endings[-1], tmp_path / "data")
    damage(data)
    before = contents(data)
    refused = run(Server(tmp_path, admin_key=None), *command.split())
    assert refused.returncode != 0 and words in refused.stdout + refused.stderr, refused
    assert contents(data) == before


def test_a_start_that_fails_does_not_spoil_the_next(server, start_server, tmp_path):
    with pytest.raises(AssertionError, match="cannot listen"):
        start_server(data_dir=tmp_path, listen=server.address)
    start_server(data_dir=tmp_path).put("/topics/orders", {})


def test_a_second_server_is_refused_and_the_first_goes_on(server):
    server.put("/topics/orders", {})
    refused = run(server, "serve")
    assert (refused.returncode, "another Belfry is using" in refused.stderr) == (6, True), refused.stderr
    server.publish("orders", 1)


def test_a_backup_under_load_has_all_that_was_accepted_before_it(
    server, start_server, receiver, start_publishers, tmp_path
):
    worker, hook = puller(server, "orders"), webhook(server, "orders", receiver)
    publishers = start_publishers(server, "orders")
    publishers.wait_for_more(40)
    before = dict(publishers.accepted)
    made = run(server, "backup", tmp_path / "backup.db")
    assert made.returncode == 0, made.stderr
    publishers.stop()
    server.kill()
    assert not publishers.refusals and len(publishers.accepted) > len(before)

    key = server.folder / "data/master.key"
    restored = run(Server(tmp_path), "restore", "backup.db", "--master-key-file", key)
    assert restored.returncode == 0, restored.stderr
    copy = start_server(data_dir=tmp_path / "data")
    log = log_of(copy, "orders")
    assert before.items() <= log.items() <= publishers.accepted.items()
    assert copy.publish("orders", "next")["position"] == len(log)
    pulled = copy.post(f"{worker}/pull", {"max": 1000})["items"]
    assert [item["message"]["data"] for item in pulled] == [*log.values(), "next"][:1000]
    receiver.wait(where=lambda hit: hit.json()["data"] == "next")
    eventually(lambda: copy.get(hook)["backlog"] == 0, "the backlog to be delivered")
    assert log.keys() <= arrivals(receiver).keys()
