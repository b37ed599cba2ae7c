"""Prints what a run did and found."""

from collections import Counter
from collections.abc import Mapping

from .tracker import Tally

PROBLEMS_SHOWN = 20


def listing(counts: Mapping[str, int]) -> str:
    return ", ".join(f"{name} {count:,}" for name, count in sorted(counts.items())) or "none"


def print_tallies(tallies: dict[str, Tally], faults: Counter[str]) -> None:
    rows = {
        transport: [t.owed, t.delivered, t.explained.total(), t.lost, t.duplicated, faults[transport]]
        for transport, t in tallies.items()
    }
    rows["all"] = [sum(column) for column in zip(*rows.values(), strict=True)]
    heads = ["owed", "deliveries", "explained", "lost", "duplicated", "faults"]
    print(f"\n{'transport':<10}" + "".join(f"{head:>12}" for head in heads))
    for transport, row in rows.items():
        print(f"{transport:<10}" + "".join(f"{count:>12,}" for count in row))
    print(f"\nExplained by the API as: {listing(sum((t.explained for t in tallies.values()), Counter()))}")


def print_problems(problems: list[str]) -> None:
    for problem in problems[:PROBLEMS_SHOWN]:
        print(f"FAILED: {problem}")
    if len(problems) > PROBLEMS_SHOWN:
        print(f"… and {len(problems) - PROBLEMS_SHOWN:,} more")
