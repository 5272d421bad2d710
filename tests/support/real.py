"""The command line, the way users run it, and servers for it to talk to."""

import asyncio
import json
import os
import subprocess
from contextlib import asynccontextmanager, suppress
from pathlib import Path
from random import Random
from typing import NamedTuple

import pytest

from agent.adapters.membership import enrol
from agent.adapters.run import Network, running_agent
from agent.requests.request import Target
from agent.settings import AgentSettings
from coordinator.adapters.run import running_coordinator
from coordinator.policies.paper import Paper
from protocol.address import Address
from sidehop.demo.processes import SIDEHOP
from tests.support.story import bare_settings

LOOPBACK = Address("127.0.0.1", 0)
SHARED = Path(__file__).parents[3] / "shared"


def shared(name):
    if not (SHARED / name).exists():
        pytest.skip(f"needs ../shared/{name}, which is other people's work and no part of this project")
    return SHARED / name


class Result(NamedTuple):
    code: int
    out: str
    err: str

    def json(self):
        assert self.code == 0, self.err
        return json.loads(self.out)

    def assert_refused(self, *phrases, code=2):
        """One line that names the cause and then the remedy."""
        assert self.code == code, self.err
        (line,) = self.err.splitlines()
        assert "; " in line or "--help" in line
        for phrase in phrases:
            assert phrase in line, line


def sidehop(*words, **options):
    done = subprocess.run(
        [*SIDEHOP, *map(str, words)], capture_output=True, text=True, timeout=200, **options
    )
    return Result(done.returncode, done.stdout, done.stderr)


def made_up(path, size_bytes):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(Random(path.name).randbytes(size_bytes))
    return path


def files_in(folder):
    """By relative name. An agent may be renaming and deleting there meanwhile."""
    files = {}
    for parent, _, names in os.walk(folder):
        for path in (Path(parent, name) for name in names):
            with suppress(FileNotFoundError):
                files[path.relative_to(folder).as_posix()] = path.read_bytes()
    return files


async def eventually(holds, limit_s=30):
    async with asyncio.timeout(limit_s):
        while not holds():
            await asyncio.sleep(0.01)


def coordinator_in(folder, policy=None, **settings):
    """A real coordinator in this process."""
    folder.mkdir(exist_ok=True)
    return running_coordinator(folder, bare_settings(policy or Paper(), **settings), LOOPBACK)


@asynccontextmanager
async def agent_in(folder, service, quota_bytes=20_000_000, peers=(), radio=None, policy=None, **settings):
    """A real agent in this process, with its `membership`, `address` and `running` beside it."""
    folder.mkdir(exist_ok=True)
    membership = await enrol(folder, service.invite(60).token())
    settings = AgentSettings(quota_bytes, relay_only=True, **{"battery_floor": 0} | settings)
    async with running_agent(
        folder, membership, settings, Network(LOOPBACK, peers=peers, radio=radio), policy
    ) as running:
        agent = running.agent
        agent.membership, agent.address, agent.running = membership, running.address, running
        yield agent


async def pinned(agent, name):
    await agent.pin(name, 0)
    await eventually(lambda: not agent.store.unfilled_seeds)


async def fetched(agent, name, target, patience_s=0):
    request = await agent.get(name, Target(str(target)), patience_s)
    return await agent.subscriber.wait(request.id, 60)
