"""Every relative link in the README and the manual leads somewhere, and the index lists every page."""

import re

import pytest
from kit.server import CHECKOUT

INDEX = CHECKOUT / "docs/README.md"
MANUAL = sorted(CHECKOUT.glob("docs/**/*.md"))


def prose(page):
    return re.sub(r"^ *```.*?^ *```$", "", page.read_text(), flags=re.DOTALL | re.MULTILINE)


def links(page):
    """The file and the anchor of each relative link."""
    for link in re.findall(r"\]\((?!\w+:)([^)]+)\)", re.sub(r"`[^`\n]*`", "", prose(page))):
        path, _, anchor = link.partition("#")
        yield (page.parent / path).resolve() if path else page, anchor


def anchors(page):
    """What GitHub makes of the headings: their text in lower case, without punctuation, and with hyphens."""
    headings = re.findall(r"^#+ (.*)$", re.sub(r"\]\([^)]+\)", "]", prose(page)), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def resolves(file, anchor):
    return file.exists() and (not anchor or anchor in anchors(file))


@pytest.mark.parametrize("page", [CHECKOUT / "README.md", *MANUAL], ids=lambda page: str(page.relative_to(CHECKOUT)))
def test_links_and_anchors_resolve(page):
    assert not [f"{file}#{anchor}" for file, anchor in links(page) if not resolves(file, anchor)]


def test_the_index_lists_every_page():
    assert set(MANUAL) - {file for file, _ in links(INDEX)} == {INDEX}
