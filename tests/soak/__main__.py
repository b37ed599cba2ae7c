import argparse
import asyncio
import time
from pathlib import Path

from chaos import harness
from chaos.peers import Peers
from chaos.report import listing

from .load import RETENTION_SECONDS, SHORT_LIVED, Load
from .samples import Sample, take_sample
from .verdict import MEASURES, MIB, Trend

SAMPLES, SAMPLES_PER_ROW = 120, 6
HEADS = ["seconds", "memory MiB", "descriptors", "threads", "file MiB", "history MiB", "WAL MiB"]


def parse_options() -> argparse.Namespace:
    parser = argparse.ArgumentParser("scripts/soak", allow_abbrev=False)
    parser.add_argument("--minutes", type=float, default=20, help="(20)")
    parser.add_argument("--rate", type=float, default=200, help="messages per second (200)")
    parser.add_argument("--seed", type=int, default=1, help="fixes the messages and the churn (1)")
    parser.add_argument("--binary", type=Path, required=True, help="(the release binary, which is built)")
    options = parser.parse_args()
    if options.minutes < 1.5 or options.rate < 50:
        parser.error("it takes at least 1.5 minutes for retention to set in, and a rate of at least 50")
    return options


async def watch(peers: Peers, seconds: float) -> list[Sample]:
    print("".join(f"{head:>13}" for head in HEADS))
    samples, began = [], time.monotonic()
    for number in range(1, SAMPLES + 1):
        await asyncio.sleep(began + seconds * number / SAMPLES - time.monotonic())
        samples.append(s := take_sample(time.monotonic() - began, peers.server.pid, peers.server.data))
        if number % SAMPLES_PER_ROW == 0:
            sizes = "".join(f"{size / MIB:>13.1f}" for size in (s.file, s.history, s.wal))
            print(f"{s.seconds:>13.0f}{s.memory / MIB:>13.1f}{s.descriptors:>13}{s.threads:>13}{sizes}", flush=True)
    return samples


def judge(samples: list[Sample]) -> list[str]:
    print(f"\n{'median of':<24}{'second third':>14}{'last third':>14}{'may grow by':>14}")
    problems = []
    for measure in MEASURES:
        trend = Trend.of([measure.read(sample) for sample in samples], measure.noise)
        print(f"{measure.name:<24}{trend.middle:>14.1f}{trend.last:>14.1f}{trend.allowed:>14.1f}")
        if not trend.is_level:
            problems.append(f"{measure.name}: still growing")
    return problems


def print_growth(earlier: Sample, last: Sample) -> None:
    def kib_per_minute(table: str) -> int:
        return round((last.tables[table] - earlier.tables[table]) / 1024 / (last.seconds - earlier.seconds) * 60)

    changed = {table: rate for table in last.tables if (rate := kib_per_minute(table))}
    print(f"\nTables that changed after the first third, in KiB per minute: {listing(changed)}")


async def check(peers: Peers, options: argparse.Namespace) -> list[str]:
    load = Load(peers, options.seed)
    peers.server.settings.setdefault("history_retention", str(RETENTION_SECONDS))
    await peers.server.start()
    async with asyncio.TaskGroup() as group:
        busy = group.create_task(load.run(options.rate))
        samples = await watch(peers, options.minutes * 60)
        busy.cancel()
    problems, last = judge(samples), samples[-1]
    print_growth(samples[SAMPLES // 3], last)
    print(f"\nPublished {load.published:,} messages; made {load.topics:,} topics, {load.subscriptions:,} subscriptions")
    print(f"Delivered {load.deliveries.total():,}: {listing(load.deliveries)}")
    print(f"The server used {last.cpu_seconds / last.seconds:.0%} of a core")
    # An idle server would also look level, so check that it did its work.
    problems += [f"nothing came by {transport}" for transport, _ in SHORT_LIVED if not load.deliveries[transport]]
    if load.published < 0.95 * options.rate * last.seconds:
        problems.append("publishing did not keep up with the rate")
    return problems + [f"{count} replies had the status {status}" for status, count in peers.api.server_errors.items()]


if __name__ == "__main__":
    given = parse_options()
    harness.run("soak", given.binary, lambda peers: check(peers, given))
