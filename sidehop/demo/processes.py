"""Coordinators and agents as child processes that cannot outlive their parent."""

import asyncio
import os
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, Self

from protocol.address import Address
from protocol.errors import JobFailed
from sidehop.cli.local.client import LocalClient, NotRunning, Stopped
from sidehop.cli.local.server import LIFELINE
from sidehop.cli.local.state_folder import Role

# -P keeps the working folder off the path, where a user's own `agent.py` would shadow ours.
SIDEHOP = [sys.executable, "-P", "-m", "sidehop"]
LIMIT_S = 60.0
_SLOWEST_BYTES_PER_S = 2_000_000


def limit_for(size_bytes: int) -> float:
    """How many seconds to wait for so much to move, before giving up."""
    return LIMIT_S + size_bytes / _SLOWEST_BYTES_PER_S


class Process:
    """A real agent or coordinator as a child process, on loopback unless told otherwise."""

    def __init__(self, role: Role, folder: Path, *options: str) -> None:
        self.role = role
        self.folder = folder
        self.log = folder.with_suffix(".log")
        if "--listen" not in options:
            options += ("--listen", "127.0.0.1:0")
        if role == "agent" and "--discovery" not in options:
            options += ("--discovery", "none")
        if role == "agent" and "--battery-floor" not in options:
            options += ("--battery-floor", "0")
        with self.log.open("ab") as log:
            self.child = subprocess.Popen(
                [*SIDEHOP, role, "--dir", str(folder), *options],
                stdin=subprocess.PIPE,
                stdout=log,
                stderr=log,
                env=os.environ | {LIFELINE: "1"},
            )

    async def __aenter__(self) -> Self:
        try:
            status = await self.until("it was ready", bool)
        except BaseException:
            self.stop()
            raise
        self.address = Address.parse(status["listen"])
        return self

    async def __aexit__(self, *_: object) -> None:
        await asyncio.to_thread(self.stop)

    async def call(self, operation: str, **arguments: object) -> Any:
        """Call an operation of the process, as the command line would."""
        client = LocalClient(self.folder, self.role)
        return await asyncio.to_thread(lambda: client.call(operation, object, **arguments))

    async def until(self, what: str, holds: Callable[[Any], object], limit_s: float = LIMIT_S) -> Any:
        """The process's status, once `holds` accepts it."""
        loop = asyncio.get_running_loop()
        give_up_s = loop.time() + limit_s
        while self.child.poll() is None and loop.time() < give_up_s:
            try:
                if holds(status := await self.call("status")):
                    return status
            except (NotRunning, Stopped):
                pass
            await asyncio.sleep(0.05)
        last_words = self.log.read_text(errors="replace").strip().rpartition("\n")[2]
        raise JobFailed(f"gave up on {self.folder.name} before {what}; its log ends: {last_words}")

    def stop(self) -> None:
        assert self.child.stdin
        self.child.stdin.close()
        try:
            self.child.wait(10)
        except subprocess.TimeoutExpired:
            self.child.kill()
            self.child.wait()
