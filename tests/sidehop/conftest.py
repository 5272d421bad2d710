import asyncio
from contextlib import AsyncExitStack

import pytest

from sidehop.demo.processes import Process
from tests.support.real import made_up


class Fleet:
    """A coordinator process that has published `film`, and agent processes on demand."""

    def __init__(self, folder, stack, cli):
        self.folder, self._stack, self._cli = folder, stack, cli
        self.film = made_up(folder / "film", 7_000_000)

    async def start(self, role, name, *options):
        return await self._stack.enter_async_context(Process(role, self.folder / name, *map(str, options)))

    async def join(self, name, *options):
        token = (await self.run("invite", "coordinator")).out.strip()
        return await self.start("agent", name, "--join", token, *options)

    async def run(self, command, name, *words):
        return await asyncio.to_thread(self._cli, command, "--dir", self.folder / name, *words)

    async def enter(self, context):
        return await self._stack.enter_async_context(context)


@pytest.fixture
async def fleet(tmp_path, cli):
    async with AsyncExitStack() as stack:
        fleet = Fleet(tmp_path, stack, cli)
        fleet.coordinator = await fleet.start("coordinator", "coordinator")
        assert (await fleet.run("publish", "coordinator", fleet.film)).code == 0
        yield fleet
