"""Runs a check in a temporary folder, and turns the problems that it found into the exit status."""

import asyncio
import shutil
import signal
import sys
import tempfile
from collections.abc import Awaitable, Callable
from pathlib import Path

from .api import Failure, Unanswered
from .peers import Peers, start_peers
from .report import print_problems


def _describe(error: BaseException) -> list[str]:
    if isinstance(error, BaseExceptionGroup):
        return [line for inner in error.exceptions for line in _describe(inner)]
    return [str(error) or f"a request got no answer: {error.__cause__!r}"]


def run(name: str, binary: Path, check: Callable[[Peers], Awaitable[list[str]]]) -> None:
    async def problems_in(folder: Path) -> list[str]:
        if task := asyncio.current_task():
            # So that the server is stopped on the way out.
            asyncio.get_running_loop().add_signal_handler(signal.SIGTERM, task.cancel)
        async with start_peers(binary, folder) as peers:
            try:
                problems = await check(peers)
            except* (Failure, Unanswered) as failures:
                problems = _describe(failures)
            return peers.server.panics() + peers.errors + problems

    folder = Path(tempfile.mkdtemp(prefix=f"belfry-{name}."))
    if problems := asyncio.run(problems_in(folder)):
        print_problems(problems)
        sys.exit(f"The server's log and data are kept in {folder}")
    shutil.rmtree(folder)
    print("Passed.")
