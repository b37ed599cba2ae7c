"""The server's process, which keeps its port and its data from one start to the next."""

import asyncio
import os
import signal
import socket
import subprocess
from pathlib import Path

from .api import KEY, RETRY_PAUSE, Api, Failure, retry_until_answered


class Server:
    def __init__(self, binary: Path, folder: Path) -> None:
        self._binary, self._folder = binary.resolve(), folder
        self._process: subprocess.Popen[bytes] | None = None
        # Bound but not listening, so that nobody else is given the port while the server is down.
        self._reservation = socket.socket()
        self._reservation.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        self._reservation.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{self._reservation.getsockname()[1]}"
        self.api = Api(f"http://{address}")
        self.data = folder / "data"
        self.log = folder / "server.log"
        # By their keys in belfry.toml.
        self.settings = {"listen": address, "data_dir": str(self.data), "admin_key": KEY, "allow_networks": "127.0.0.1"}
        # Not the usual variables, which may name a real database or provider.
        self.settings |= dict(pair.split("=", 1) for pair in os.environ.get("BELFRY_TEST_SETTINGS", "").split())

    @property
    def pid(self) -> int:
        return self._running().pid

    def _running(self) -> subprocess.Popen[bytes]:
        if self._process is None:
            raise Failure("the server is not running")
        if self._process.poll() is not None:
            raise Failure(f"the server ended by itself, with the status {self._process.returncode}")
        return self._process

    def launch(self) -> None:
        inherited = {name: value for name, value in os.environ.items() if not name.startswith("BELFRY_")}
        own = {f"BELFRY_{key.upper()}": value for key, value in self.settings.items()}
        with open(self.log, "ab") as log:
            self._process = subprocess.Popen(
                [self._binary, "serve"],
                env=inherited | own,
                cwd=self._folder,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
            )

    async def start(self) -> None:
        async def readiness() -> None:
            self._running()
            await self.api.text("GET", "/readyz")

        self.launch()
        await retry_until_answered(readiness)

    async def kill(self) -> None:
        process = self._running()
        process.send_signal(signal.SIGKILL)
        while process.poll() is None:
            await asyncio.sleep(RETRY_PAUSE / 10)

    def panics(self) -> list[str]:
        with open(self.log, errors="replace") as log:
            return [line.strip() for line in log if "panicked at" in line]

    async def close(self) -> None:
        if self._process:
            self._process.kill()
            self._process.wait()
        await self.api.session.close()
        self._reservation.close()
