"""Writes each kind of database with every kind of record, and beside it the replies that a later Belfry must give.

Records age, so the server's clock is set to years that no test runs in. What is written in 2100 stays fresh:
no link, subscription, lease or login expires, and no history is purged. What is written in 2020 is always overdue.
"""

import argparse
import subprocess
import sys
import tempfile
from pathlib import Path

import dialects
import native
import overdue
from databases import Postgres, Sqlite
from kit.server import BINARY
from recorder import Recorder


def check_words(recorder: Recorder) -> None:
    """A new transport or state needs a subscription here."""
    schemas = recorder.server.visitor.get("/openapi.json")["components"]["schemas"]
    subscriptions = recorder.server.get("/subscriptions")["items"]
    for field in ("transport", "state"):
        missing = set(schemas[field.title()]["enum"]) - {one[field] for one in subscriptions}
        assert not missing, f"no subscription has the {field} {missing}"


def check_tables(recorder: Recorder) -> None:
    database = recorder.database
    tables = set(database.sql(database.TABLES)) - database.EMPTY_TABLES
    empty = {table for table in tables if not database.sql(f"SELECT 1 FROM {table}")}
    assert not empty, f"nothing was written to {empty}"


def write(recorder: Recorder) -> None:
    recorder.start("2100-01-01", dsps_channels=dialects.dsps_rules(webhook=recorder.hook("dsps")))
    native.write(recorder)
    dialects.write(recorder)
    recorder.server.put("/projects/overdue")
    recorder.held["overdue key"] = recorder.server.key(role="admin", project="overdue")["token"]
    recorder.server.stop()

    # Drop the webhook's rule, because a test's receiver has another address. This suspends the webhook.
    recorder.settings["dsps_channels"] = dialects.dsps_rules()
    recorder.start("2100-01-01", at="00:02:00")
    check_words(recorder)
    native.read(recorder)
    dialects.read(recorder)
    recorder.server.stop()

    recorder.start("2020-01-01")
    overdue.write_and_stop(recorder)
    check_tables(recorder)


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/keep-release")
    parser.add_argument("--replace", action="store_true")
    replace = parser.parse_args().replace
    version = subprocess.check_output([BINARY, "--version"], text=True).split()[1]
    release = Path(__file__).resolve().parents[1] / version
    kinds = [kind for kind in (Sqlite, Postgres) if replace or not (release / kind.FOLDER / "expected.json").exists()]
    if not kinds:
        sys.exit(f"{release} exists. If {version} is not released yet, pass --replace.")
    for kind in kinds:
        kept = release / kind.FOLDER
        with tempfile.TemporaryDirectory() as folder, Recorder(Path(folder), kind) as recorder:
            write(recorder)
            kept.mkdir(parents=True, exist_ok=True)
            recorder.database.keep(kept)
            (kept / "expected.json").write_text(recorder.expected())
        print(kept)


main()
