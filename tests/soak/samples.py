"""Samples the resources that a running server on SQLite uses. Linux only."""

import os
import sqlite3
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

# Kept for `history_retention`, whatever a topic's retention.
HISTORY_TABLES = ["attempts", "settlements", "dead_letters", "held_messages", "deliveries"]
_TABLE_BYTES = "SELECT tbl_name, sum(pgsize) FROM dbstat JOIN sqlite_schema USING (name) GROUP BY tbl_name"


@dataclass(frozen=True)
class Sample:
    """Sizes are in bytes."""

    seconds: float
    cpu_seconds: float
    memory: int
    descriptors: int
    threads: int
    file: int
    wal: int
    # The size of each table, with its indexes.
    tables: dict[str, int]

    @property
    def history(self) -> int:
        return sum(size for name, size in self.tables.items() if name in HISTORY_TABLES)


def take_sample(seconds: float, pid: int, data: Path) -> Sample:
    process, database = Path(f"/proc/{pid}"), data / "belfry.db"
    status = dict(line.split(":", 1) for line in (process / "status").read_text().splitlines())
    user, system = (process / "stat").read_text().rpartition(")")[2].split()[11:13]
    with closing(sqlite3.connect(f"{database.as_uri()}?mode=ro", uri=True)) as connection:
        tables = dict(connection.execute(_TABLE_BYTES).fetchall())
    return Sample(
        seconds=seconds,
        cpu_seconds=(int(user) + int(system)) / os.sysconf("SC_CLK_TCK"),
        memory=int(status["VmRSS"].split()[0]) * 1024,
        descriptors=len(os.listdir(process / "fd")),
        threads=int(status["Threads"]),
        file=database.stat().st_size,
        wal=(data / "belfry.db-wal").stat().st_size,
        tables=tables,
    )
