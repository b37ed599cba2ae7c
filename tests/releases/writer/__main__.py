"""Writes a data folder with every kind of record, and beside it what a later Belfry must make of it.

Records age, so the server's clock is set to years that no test runs in. What is written in 2100 stays fresh:
no link, lease or login ends, and no history is purged. What is written in 2020 is always overdue.
"""

import argparse
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import dialects
import native
import overdue
from kit.server import BINARY
from scene import Scene

POSTGRES_ONLY = {"changes", "nodes", "shards"}


def check_words(scene: Scene) -> None:
    """A new transport or state needs a subscription here."""
    schemas = scene.server.visitor.get("/openapi.json")["components"]["schemas"]
    subscriptions = scene.server.get("/subscriptions")["items"]
    for field in ("transport", "state"):
        missing = set(schemas[field.title()]["enum"]) - {one[field] for one in subscriptions}
        assert not missing, f"no subscription has the {field} {missing}"


def check_tables(scene: Scene) -> None:
    tables = {name for (name,) in scene.sql("SELECT name FROM sqlite_master WHERE type = 'table'")}
    empty = {table for table in tables - POSTGRES_ONLY if not scene.sql(f"SELECT 1 FROM {table}")}
    assert not empty, f"nothing was written to {empty}"


def write(scene: Scene) -> None:
    scene.start("2100-01-01", dsps_channels=dialects.dsps_rules(webhook=scene.hook("dsps")))
    native.write(scene)
    dialects.write(scene)
    scene.server.put("/projects/overdue")
    scene.held["overdue key"] = scene.server.key(role="admin", project="overdue")["token"]
    scene.server.stop()

    # Without the webhook's rule, since a test's receiver has another address. That suspends it.
    scene.settings["dsps_channels"] = dialects.dsps_rules()
    scene.start("2100-01-01", at="00:02:00")
    check_words(scene)
    native.read(scene)
    dialects.read(scene)
    scene.server.stop()

    scene.start("2020-01-01")
    overdue.write_and_stop(scene)
    check_tables(scene)


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/keep-release")
    parser.add_argument("--replace", action="store_true")
    replace = parser.parse_args().replace
    version = subprocess.check_output([BINARY, "--version"], text=True).split()[1]
    kept = Path(__file__).resolve().parents[1] / version
    if kept.exists() and not replace:
        sys.exit(f"{kept} exists. If {version} is not released yet, pass --replace.")
    with tempfile.TemporaryDirectory() as folder, Scene(Path(folder)) as scene:
        write(scene)
        assert not (scene.data / "belfry.db-wal").exists(), "a part of the database is still in its log"
        kept.mkdir(exist_ok=True)
        for name in ("belfry.db", "master.key"):
            shutil.copyfile(scene.data / name, kept / name)
        (kept / "expected.json").write_text(scene.expected())
    print(kept)


main()
