"""Small publishes are committed to SQLite optimistically. If an assumption is wrong, the commit has no effect."""

import re
import sqlite3
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest
from faults.load import log_of


def edit_database(server, sql):
    with closing(sqlite3.connect(server.folder / "data/belfry.db", timeout=30)) as database, database:
        return database.execute(sql).fetchall()


def statements(server):
    return int(re.search(r"database_queries_total (\d+)", server.request("GET", f"{server.url}/metrics").text)[1])


def test_a_publish_is_one_statement(server):
    server.publish("orders", 0)
    before = statements(server)
    for number in range(50):
        server.publish("orders", number, idempotency_key=str(number))
    assert 50 <= statements(server) - before < 100


def test_positions_and_times_go_on_from_what_is_stored(server):
    server.publish("orders", 0)
    edit_database(server, "UPDATE log_heads SET last_published_at = 4102444800000000")
    server.publish("orders", 1)
    edit_database(server, "UPDATE log_heads SET head = 7")
    edit_database(server, "UPDATE log_heads SET last_published_at = 0")
    assert server.publish("orders", 7)["position"] == 7
    assert edit_database(server, "SELECT published_at FROM messages WHERE position = 1") == [(4102444800000001,)]


@pytest.mark.parametrize("deletion", ["UPDATE log_heads SET abandoned = TRUE", "DELETE FROM log_heads"])
def test_a_topic_that_is_being_deleted_takes_nothing_and_fails_no_other(server, deletion):
    for topic in ["doomed", "kept"]:
        server.put(f"/topics/{topic}", {})
    edit_database(server, f"{deletion} WHERE topic_id = (SELECT id FROM topics WHERE name = 'doomed')")

    def publish(number):
        topic, status = [("kept", 201), ("doomed", 404)][number % 2]
        server.post(f"/topics/{topic}/messages", {"data": number}, status)

    with ThreadPoolExecutor(16) as threads:
        list(threads.map(publish, range(200)))
    assert sorted(log_of(server, "kept").values()) == list(range(0, 200, 2))
    assert edit_database(server, "SELECT count(*) FROM messages") == [(100,)]


@pytest.mark.parametrize("size", [64, 65])
def test_a_repeat_in_the_last_row_stores_the_others_once(server, size):
    server.publish("orders", "first", idempotency_key="known")
    messages = [{"data": number} for number in range(size - 1)] + [{"data": "first", "idempotency_key": "known"}]
    published = server.post("/topics/orders/messages/batch", {"messages": messages}, 201)["items"]
    assert [one["position"] for one in published] == [*range(1, size), 0]
    assert list(log_of(server, "orders").values()) == ["first", *range(size - 1)]
