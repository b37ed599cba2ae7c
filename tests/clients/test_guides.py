"""Follows each guide as a reader would, and each page of concepts that has commands.

The reader has `belfry serve --dev` in one terminal and a shell in another, and reads the page from the top:

- An `sh` block is pasted into the shell and must succeed. One that runs `belfry serve` restarts the server.
- A `text` block is output. Each of its lines must appear in a terminal after the last block was pasted.
- A block that follows the words "as `FILE`:" is saved as that file.
- What the page says to do in a browser is in `BY_HAND`.
"""

import contextlib
import os
import re
import shutil
import socket
import sys
from pathlib import Path

import pytest
import requests
from kit import Receiver, eventually
from kit.newcomer import Terminal, environment, printed_commands
from kit.server import BINARY, CHECKOUT
from kit.wait import DEADLINE
from test_webpush import Browser

DOCS = CHECKOUT / "docs"
PAGES = sorted(DOCS.glob("guides/*.md")) + [
    page for page in sorted(DOCS.glob("concepts/*.md")) if "```sh" in page.read_text()
]
STEP = re.compile(r"(.*?)(?:^```(\w+)\n(.*?)^```$|\Z)", re.DOTALL | re.MULTILINE)
# Sending happens in the background, so the reader repeats a command that only looks.
ONLY_LOOKS = re.compile(r"belfry \S+ (attempts|deliveries) .*\n")
# The port of the reader's own programs, which is replaced by a free one.
EXAMPLE_PORT = "8000"


class Reader:
    def __init__(self, folder, port, cleanup):
        self.folder, self.port, self.cleanup = folder, port, cleanup
        self.env = environment(BINARY.parent, Path(sys.executable).parent) | {"PORT": port}
        shutil.copytree(CHECKOUT / "examples", folder / "examples")

        # One shell runs all the blocks, so that variables and background jobs carry over.
        os.mkfifo(folder / "pasted")
        loop = 'set -o pipefail; while read -r block <&3; do source "$block"; echo "[$block ended]"; done 3<>pasted'
        self.shell = cleanup.enter_context(Terminal(loop, folder, self.env))
        self.running_server = cleanup.enter_context(contextlib.ExitStack())
        self.blocks = 0
        self.serve("belfry serve --dev")

    def serve(self, command):
        self.running_server.close()
        self.server = self.running_server.enter_context(Terminal(f"exec env {command}", self.folder, self.env))
        [export] = [line for line in printed_commands(self.server) if line.startswith("export")]
        self.paste(export)

    def paste(self, commands):
        self.blocks += 1
        self.last_commands, self.read_up_to = commands, (len(self.shell.text()), len(self.server.text()))
        block = self.folder / f"block-{self.blocks}"
        block.write_text(commands)
        (self.folder / "pasted").write_text(f"{block}\n")
        self.shell.shows(re.escape(f"[{block} ended]"))

    def new_output(self):
        shell_start, server_start = self.read_up_to
        return f"{self.shell.text()[shell_start:]}\n{self.server.text()[server_start:]}"

    def expect(self, line):
        """`…` stands for any text in the line, and the width of a gap does not matter."""
        pattern = " +".join(map(re.escape, line.split())).replace("…", ".*")

        def appears():
            found = re.search(pattern, self.new_output())
            if not found and ONLY_LOOKS.fullmatch(self.last_commands):
                self.paste(self.last_commands)
            return found

        eventually(appears, f"the output {line!r}")


def subscribe_a_browser(reader):
    """Makes the page's requests, for a browser whose push service is on loopback."""
    site = f"http://127.0.0.1:{reader.port}"
    push_service = reader.cleanup.enter_context(contextlib.closing(Receiver()))
    for path, content in (("index.html", "Notify me"), ("service-worker.js", "push"), ("push-key", "public_key")):
        assert content in requests.get(f"{site}/{path}", timeout=DEADLINE).text
    reply = requests.post(f"{site}/subscribe", json=Browser(push_service).subscription, timeout=DEADLINE)
    assert (reply.status_code, reply.text) == (204, "")


def open_the_portal(reader):
    reader.browser = reader.cleanup.enter_context(requests.Session())
    page = reader.browser.get(re.search(r'"url":"(.*?)"', reader.new_output())[1], timeout=DEADLINE)
    assert page.status_code == 200 and "acme" in page.text and "acme-orders" not in page.text
    reader.address = page.url


def reload_the_portal(reader):
    assert "acme-orders" in reader.browser.get(reader.address, timeout=DEADLINE).text


BY_HAND = {
    "browser-push": {"press **Notify me**": subscribe_a_browser},
    "portal-links": {"Open the `url`": open_the_portal, "Reload the portal": reload_the_portal},
}


@pytest.fixture
def reader(tmp_path):
    # Bound but not listening, so that nobody else is given the port.
    with socket.socket() as reservation, contextlib.ExitStack() as cleanup:
        reservation.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        reservation.bind(("127.0.0.1", 0))
        yield Reader(tmp_path, str(reservation.getsockname()[1]), cleanup)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_a_page_works_as_written(page, reader):
    steps = STEP.findall(page.read_text().replace(EXAMPLE_PORT, reader.port))
    assert {"sh", "text"} <= {language for _, language, _ in steps}, "a guide shows commands and their output"
    by_hand = dict(BY_HAND.get(page.stem, {}))

    for prose, language, block in steps:
        for words in [words for words in by_hand if words in prose]:
            by_hand.pop(words)(reader)
        if file := re.search(r"as\s+`(\S+)`:\s*\Z", prose):
            (reader.folder / file[1]).write_text(block)
        elif language == "sh" and "belfry serve" in block:
            reader.serve(block)
        elif language == "sh":
            reader.paste(block)
        elif language == "text":
            for line in block.splitlines():
                reader.expect(line)
    assert not by_hand, "the page lacks these words"
