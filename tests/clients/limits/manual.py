"""The table of docs/reference/limits.md."""

import re
from dataclasses import dataclass

from kit.server import CHECKOUT

DAY = 86_400
UNITS = {"KiB": 1 << 10, "MiB": 1 << 20, "hour": 3600, "day": DAY, "year": 365 * DAY}
UNITS |= dict.fromkeys(["", "byte", "character", "level", "second"], 1)


@dataclass
class Limit:
    what: str
    figure: str
    status: int

    @property
    def most(self):
        number, _, unit = self.figure.partition(" ")
        return int(number.replace(",", "")) * UNITS[unit.removesuffix("s")]

    @property
    def setting(self):
        named = re.search(r"\(`(\w+)`\)$", self.what)
        return named and named[1]

    def is_named_in(self, text, most):
        spellings = [self.figure, re.sub("^1 ", "", self.figure), str(most), f"{most:,}"]
        return any(re.search(rf"\b{spelling}\b", text) for spelling in spellings)


def read():
    page = (CHECKOUT / "docs/reference/limits.md").read_text()
    rows = [line.strip("| ").split(" | ") for line in page.splitlines()]
    return [Limit(row[0], row[1], int(row[2])) for row in rows if len(row) == 3 and row[0] != "What"]
