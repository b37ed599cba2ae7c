"""A new user at two terminals, who pastes what `belfry serve --dev` and the README say."""

import contextlib
import os
import re
import signal
import subprocess

from .server import Client
from .wait import DEADLINE, eventually, links


def environment(*folders):
    """No settings, except that the server takes any free port. `folders` come first on the PATH."""
    inherited = {name: value for name, value in os.environ.items() if not name.startswith("BELFRY_")}
    return inherited | {"BELFRY_LISTEN": "127.0.0.1:0", "PATH": os.pathsep.join([*map(str, folders), os.defpath])}


class Terminal:
    """Runs a script in a shell, and ends all that it started."""

    def __init__(self, script, folder, env):
        self.file = folder / f"terminal-{len(list(folder.iterdir()))}"
        with open(self.file, "wb") as out:
            streams = {"stdin": subprocess.DEVNULL, "stdout": out, "stderr": out}
            self.shell = subprocess.Popen(["bash", "-ec", script], cwd=folder, env=env, process_group=0, **streams)

    def text(self):
        return self.file.read_text(errors="replace")

    def shows(self, pattern):
        def found():
            ended, match = self.shell.poll() is not None, re.search(pattern, self.text(), re.DOTALL)
            assert match or not ended, f"it ended without {pattern}"
            return match

        return eventually(found, pattern)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        with contextlib.suppress(ProcessLookupError):
            os.killpg(self.shell.pid, signal.SIGKILL)
        self.shell.wait()
        print(self.text())  # pytest shows it on failure.


def printed_commands(server):
    return re.findall(r"^  ((?:export|belfry) .*)$", server.shows(r".*lists all commands")[0], re.MULTILINE)


def run_main_job(server, commands, folder, env):
    """Pastes the commands, presses both confirmation buttons, and sees one message arrive four ways."""
    with Terminal("\n".join([*commands, "wait"]), folder, env) as user:
        user.shows("Listening to news by webhook")
        user.shows("Listening to news by websocket")
        for recipient in ("Email to ada@example.org", r"SMS to \+14155550100"):
            [link] = links(server.shows(f"{recipient}.*?└")[0])
            assert '<form method="post">' in Client(link).request("GET", link).text
            assert "You are subscribed" in Client(link).request("POST", link, {"Accept": "text/html"}).text
        assert user.shell.wait(DEADLINE) == 0
        for way in ("webhook, verified", "websocket, decrypted"):
            user.shows(rf"\[{way}\] news #0 message  Hello from Belfry\n")
        for recipient in ("Email to ada@example.org", r"SMS to \+14155550100"):
            server.shows(f"{recipient}[^└]*Hello from Belfry")
