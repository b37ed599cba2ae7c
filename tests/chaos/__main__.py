import argparse
import asyncio
import os
import time
from base64 import b64encode
from contextlib import ExitStack, closing
from pathlib import Path

from . import broadcast, harness
from .api import forever
from .audit import Audit
from .database_link import DatabaseLink
from .outages import Outages
from .peers import Peers
from .receiver_faults import FaultControl
from .report import listing, print_tallies
from .topology import Topology
from .tracker import Tracker
from .traffic import WORKERS, Traffic


def parse_options() -> argparse.Namespace:
    parser = argparse.ArgumentParser("scripts/chaos", allow_abbrev=False)
    parser.add_argument("--seed", type=int, default=1, help="fixes the messages and the faults' schedule (1)")
    parser.add_argument("--kills", type=int, help="times that the server gets SIGKILL (200, or 20 with --broadcast)")
    parser.add_argument("--deliveries", type=int, default=1_000_000, help="at least this many (1000000)")
    parser.add_argument("--broadcast", action="store_true", help="kill it during messages to one very large topic")
    parser.add_argument("--subscribers", type=int, default=100_000, help="the webhooks of that topic (100000)")
    parser.add_argument("--database", choices=["sqlite", "postgres"], default="sqlite", help="(sqlite)")
    parser.add_argument("--binary", type=Path, required=True, help="(the release binary, which is built)")
    options = parser.parse_args()
    if options.kills is None:
        options.kills = 20 if options.broadcast else 200
    if options.subscribers < 1000:
        parser.error("a broadcast takes 1000 or more subscribers")
    if options.kills < 0 or options.deliveries < 10_000:
        parser.error("it takes 0 or more kills, and 10000 or more deliveries for every subscription to get some")
    return options


async def collect_files(peers: Peers) -> None:
    while True:
        await asyncio.sleep(0.5)
        peers.archive.collect()


async def check(peers: Peers, options: argparse.Namespace) -> list[str]:
    print(f"Chaos on {options.database}, seed {options.seed}", flush=True)
    tracker, fault_control, began = Tracker(), FaultControl(options.seed), time.monotonic()
    topology = Topology(peers, tracker, fault_control)
    traffic, audit = Traffic(peers.api, tracker, options.seed), Audit(peers, tracker)
    link = DatabaseLink(os.environ["BELFRY_TEST_POSTGRES_URL"]) if options.database == "postgres" else None
    outages = Outages(peers, tracker, traffic, link, options.seed)
    with ExitStack() as listeners:
        if link:
            listeners.enter_context(closing(await link.listen()))
            peers.server.settings |= {"database_url": link.url, "master_key": b64encode(os.urandom(32)).decode()}
        await peers.server.start()
        steps = await topology.subscribe()
        async with asyncio.TaskGroup() as group:
            jobs = [collect_files(peers), *map(forever, steps), *(traffic.work() for _ in range(WORKERS))]
            tasks = [group.create_task(job) for job in jobs]
            fault_control.enabled = True
            await outages.run(options.kills, options.deliveries)
            fault_control.enabled = False
            during_faults, faults_ended = tracker.deliveries(), time.monotonic()
            states = await audit.run()
            for task in tasks:
                task.cancel()
    tallies = tracker.close(states)

    print(f"Took {faults_ended - began:.0f} s, and {time.monotonic() - faults_ended:.0f} s to drain and audit")
    print(f"Kills: {options.kills}")
    if link:
        breaks = listing({how.value: count for how, count in link.breaks.items()})
        print(f"Database link: {breaks}; commits left unanswered: {link.unanswered_commits}")
    print(f"Accepted: {len(tracker.accepted):,} messages ({listing(traffic.accepted)})")
    unaccepted = len(tracker.stored.keys() - tracker.accepted)
    print(f"Publishes without an answer: {traffic.unanswered:,}; messages stored by those given up: {unaccepted:,}")
    print(f"Server errors: {listing({f'status {s}:': count for s, count in peers.api.server_errors.items()})}")
    print(f"Deliveries before the faults stopped: {during_faults:,}, to {len(tracker.inboxes)} subscriptions")
    print(f"Dead letters replayed: {outages.replayed:,} during the faults, {audit.replayed:,} after")
    print_tallies(tallies, fault_control.faults)
    return tracker.problems


if __name__ == "__main__":
    given = parse_options()
    harness.run("chaos", given.binary, lambda peers: (broadcast.check if given.broadcast else check)(peers, given))
