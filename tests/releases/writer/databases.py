"""The two kinds of database that a release writes, and how each is kept."""

import os
import re
import shutil
import sqlite3
import subprocess
import tempfile
from base64 import b64encode
from contextlib import closing
from glob import glob
from pathlib import Path
from urllib.parse import quote


def faked_clock(offset: int) -> dict[str, str]:
    """The environment of a process whose clock is `offset` seconds ahead."""
    [library] = glob("/usr/lib/*/faketime/libfaketimeMT.so.1")
    return {"LD_PRELOAD": library, "FAKETIME": f"{offset:+}", "FAKETIME_DONT_FAKE_MONOTONIC": "1", "TZ": "UTC"}


class Sqlite:
    # Where its files are kept, within the release's folder.
    FOLDER = "."
    # Only a cluster uses these.
    EMPTY_TABLES = frozenset({"changes", "nodes", "shards"})
    TABLES = "SELECT name FROM sqlite_master WHERE type = 'table'"
    BAR_MESSAGES = "CREATE TRIGGER barred BEFORE INSERT ON messages BEGIN SELECT RAISE(ABORT, 'barred'); END"
    ADMIT_MESSAGES = "DROP TRIGGER barred"

    def __init__(self, data: Path) -> None:
        self.data = data
        self.settings: dict[str, str] = {}

    def set_clock(self, offset: int) -> None:
        """SQLite runs inside the server, and has its clock."""

    def sql(self, statement: str) -> list[str]:
        """Gives the first column."""
        with closing(sqlite3.connect(self.data / "belfry.db", timeout=30, isolation_level=None)) as database:
            return [str(row[0]) for row in database.execute(statement)]

    def keep(self, kept: Path) -> None:
        assert not (self.data / "belfry.db-wal").exists(), "a part of the database is still in its log"
        for name in ("belfry.db", "master.key"):
            shutil.copyfile(self.data / name, kept / name)

    def close(self) -> None:
        """Its files go with the data folder."""


class Postgres:
    """A server of its own, on a Unix socket, since its clock has to agree with Belfry's."""

    FOLDER = "postgres"
    # A node that stops removes its row.
    EMPTY_TABLES = frozenset({"nodes"})
    TABLES = "SELECT tablename FROM pg_tables WHERE schemaname = 'public'"
    BAR_MESSAGES = "ALTER TABLE messages ADD CONSTRAINT barred CHECK (false) NOT VALID"
    ADMIT_MESSAGES = "ALTER TABLE messages DROP CONSTRAINT barred"

    def __init__(self, data: Path) -> None:
        self.home = Path(tempfile.mkdtemp(prefix="belfry-postgres-"))
        # PostgreSQL refuses to run as root.
        self.user = "postgres" if os.geteuid() == 0 else None
        if self.user:
            shutil.chown(self.home, self.user)
        self.run("initdb", "-U", "postgres", "-A", "trust", "-E", "UTF8", "--locale=C", "--no-sync")
        self.settings = {
            "database_url": f"postgres://postgres@{quote(str(self.home), safe='')}/postgres",
            "master_key": b64encode(os.urandom(32)).decode(),
        }

    def run(self, program: str, *arguments: str, **variables: str) -> str:
        path = shutil.which(program, path=max(glob("/usr/lib/postgresql/*/bin"), default=None)) or program
        own = {"PGDATA": str(self.home / "data"), "PGHOST": str(self.home), "PGUSER": "postgres"}
        environment = {"PATH": os.environ["PATH"], "PGCLIENTENCODING": "UTF8"} | own | variables
        return subprocess.check_output([path, *arguments], env=environment, user=self.user, cwd="/").decode()

    def set_clock(self, offset: int) -> None:
        self.stop()
        self.run("pg_ctl", "start", "-l", str(self.home / "log"), "-o", f"-h '' -k {self.home}", **faked_clock(offset))

    def stop(self) -> None:
        if (self.home / "data/postmaster.pid").exists():
            self.run("pg_ctl", "stop")

    def sql(self, statement: str) -> list[str]:
        return self.run("psql", "--no-psqlrc", "--quiet", "--tuples-only", "--no-align", "-c", statement).splitlines()

    def keep(self, kept: Path) -> None:
        dump = self.run("pg_dump", "--inserts", "--no-owner", "--no-privileges")
        # Any driver must be able to send it to any supported version, so psql's commands and a newer setting go.
        dump = re.sub(r"^(\\(un)?restrict \w+|SET transaction_timeout = 0;)\n", "", dump, flags=re.MULTILINE)
        (kept / "belfry.sql").write_bytes(dump.encode())
        (kept / "master.key").write_text(self.settings["master_key"] + "\n")

    def close(self) -> None:
        self.stop()
        shutil.rmtree(self.home)


Database = Sqlite | Postgres
