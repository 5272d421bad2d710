from contextlib import AsyncExitStack

import pytest

from agent.requests.request import Target
from tests.support.real import agent_in, coordinator_in, eventually, files_in


class Desk:
    """A real coordinator, and a real agent with no store whose owner keeps files in `home`."""

    def __init__(self, folder, service):
        self.folder, self.service, self.home = folder, service, folder / "home"
        self.home.mkdir()
        self.running = AsyncExitStack()

    async def restart(self, **settings):
        await self.running.aclose()
        self.agent = await self.running.enter_async_context(
            agent_in(self.folder / "agent", self.service, **{"quota_bytes": 0} | settings)
        )

    async def publish(self, files):
        for name, data in files.items():
            (source := self.folder / "source").write_bytes(data)
            await self.service.publisher.publish_path(source, name)

    async def ask(self, name, path, patience_s=0, *, inside=False, replace=True):
        """With `inside`, the owner named only the folder of that path."""
        target = Target(str(self.home / path), str(self.home / path) if inside else None, replace)
        return await self.agent.get(name, target, patience_s)

    async def get(self, *what, **how):
        return await self.end_of(await self.ask(*what, **how))

    async def end_of(self, request):
        return await self.agent.subscriber.wait(request.id, 30)

    async def hurry(self, request):
        return await self.get(request.name, request.target)

    async def subscribe(self, prefix, path, patience_s=0):
        return await self.agent.subscriptions.add(prefix, str(self.home / path), patience_s, new_only=False)

    async def until_files(self, files):
        await eventually(lambda: not self.agent.subscriber.assemblies and self.files() == files)

    def files(self):
        return files_in(self.home)

    @property
    def paid_bytes(self):
        """Since the agent started."""
        return self.agent.uplink_bytes.metered_origin


@pytest.fixture
async def desk(tmp_path):
    async with coordinator_in(tmp_path / "hub", segment_bytes=1_000_000) as service:
        desk = Desk(tmp_path, service)
        async with desk.running:
            await desk.restart()
            yield desk
