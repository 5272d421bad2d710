"""One suite for each port, run against its real adapter and its virtual one."""

import asyncio
from contextlib import AsyncExitStack

import pytest

from emulator.world.disk import StandIn
from sidehop.demo.gate import Gate
from tests.support.real import agent_in, coordinator_in, made_up, pinned
from tests.support.story import SLOW, story

SIZE = 3_000_000


class RealRig:
    """Two agents out of range, of which `holder` has pinned `film`."""

    async def build(self, stack, folder):
        self.target = str(folder / "output")
        self._coordinator = await stack.enter_async_context(AsyncExitStack())
        service = await self._coordinator.enter_async_context(coordinator_in(folder / "coordinator"))
        await service.publisher.publish_path(made_up(folder / "film", SIZE), None)
        self.coordinator = service.coordinator
        self.holder = await stack.enter_async_context(agent_in(folder / "holder", service))
        self._gate = await stack.enter_async_context(Gate(self.holder.address))
        self.asker = await stack.enter_async_context(
            agent_in(folder / "asker", service, peers=[self._gate.address])
        )
        self.holder_id, self.asker_id = self.holder.membership.device, self.asker.membership.device
        self._segments = folder / "holder" / "segments"
        await pinned(self.holder, "film")

    def meet(self):
        self._gate.open()

    def part(self):
        self._gate.close()

    def rot(self, digest):
        (self._segments / digest.hex()).write_bytes(b"rot")

    async def stop_coordinator(self):
        await self._coordinator.aclose()


class VirtualRig:
    target, holder_id, asker_id = "output", "holder", "asker"

    def __init__(self, s):
        self._story = s
        s.add("holder", "asker")
        s.publish(film=1.5)
        s.pin("holder", "film")
        self.holder, self.asker, self.coordinator = s["holder"], s["asker"], s.world.coordinator

    def meet(self):
        self._story.world.air.meet("holder", "asker")

    def part(self):
        self._story.world.air.part("holder", "asker")

    def rot(self, digest):
        self._story.disk("holder")[digest] = StandIn.whole(b"rot", 3)

    async def stop_coordinator(self):
        self._story.world.stop_coordinator()


@pytest.fixture(params=["real", "virtual"])
def rig(request, tmp_path):
    if request.param == "virtual":
        with story(links=SLOW) as s:
            rig = VirtualRig(s)
            rig.run = s.do
            yield rig
    else:
        with asyncio.Runner() as runner:
            rig, stack = RealRig(), AsyncExitStack()
            rig.run = runner.run
            try:
                runner.run(rig.build(stack, tmp_path))
                yield rig
            finally:
                runner.run(stack.aclose())
