"""Devices in range of each other share one download: real agents with default options, on loopback."""

import asyncio
import signal
from contextlib import AsyncExitStack, asynccontextmanager

import aiohttp
import pytest
from aiohttp import web

from agent.adapters.gateway import running_gateway
from agent.requests.request import State
from coordinator.policies.adaptive.policy import Adaptive
from machine.network.web import listening
from protocol.defaults import PATIENCE_S
from sidehop.demo.room import Room
from tests.support.real import LOOPBACK, agent_in, coordinator_in, eventually, fetched, made_up, pinned

NAMES = ["ash", "birch", "cedar", "elm", "fir"]
SIZE_BYTES = 20_000_000
MOST_COPIES = 1.3


class Origin:
    """A web server outside the fleet, which counts what it is asked for by range."""

    def __init__(self, file):
        self.file, self.content = file, file.read_bytes()
        self.sent_bytes = 0

    async def serve(self, request):
        self.sent_bytes += len(self.content[request.http_range])
        return web.FileResponse(self.file)

    async def publish(self, publish_url):
        await publish_url(source=self.url, name="lectures/one")
        self.sent_bytes = 0  # The coordinator has read it, to make the manifest.

    def copies(self):
        print(f"copies from the origin: {self.sent_bytes / SIZE_BYTES:.2f}")
        return self.sent_bytes / SIZE_BYTES


@pytest.fixture
async def origin(tmp_path):
    origin, app = Origin(made_up(tmp_path / "lecture", SIZE_BYTES)), web.Application()
    app.router.add_get("/lecture", origin.serve)
    async with listening(app, LOOPBACK) as address:
        origin.url = f"http://{address}/lecture"
        yield origin


def publisher_of(room):
    return lambda **terms: room.coordinator.call("publish_url", **terms)


@asynccontextmanager
async def agents_in_range(folder, origin, count):
    """In this process, which is quicker."""
    async with AsyncExitStack() as stack:
        enter, agents = stack.enter_async_context, []
        service = await enter(coordinator_in(folder / "hub", Adaptive()))
        await origin.publish(lambda source, name: service.publisher.publish_url(source, name))
        for name in NAMES[:count]:
            peers = [agent.address for agent in agents]
            agents.append(await enter(agent_in(folder / name, service, 10**9, peers)))
        await eventually(
            lambda: all(one.control.is_online and len(one.encounters.in_range) == count - 1 for one in agents)
        )
        yield agents


async def test_five_subscribers_get_a_new_file_for_one_download(tmp_path, origin):
    async with Room(tmp_path, NAMES) as room:
        folders = await room.subscribe("lectures/", PATIENCE_S)
        await origin.publish(publisher_of(room))
        await room.until_delivered(SIZE_BYTES)
        ledgers = (await room.ledgers()).values()
    assert all((folder / "one").read_bytes() == origin.content for folder in folders)
    assert 1 <= origin.copies() <= MOST_COPIES
    assert SIZE_BYTES <= sum(ledger.origin for ledger in ledgers) <= origin.sent_bytes


@pytest.mark.long
async def test_they_split_the_download_at_their_deadline_with_the_coordinator_down(tmp_path, origin):
    async with Room(tmp_path, NAMES, "--no-early") as room:
        folders = await room.subscribe("lectures/", 4)
        await origin.publish(publisher_of(room))
        for agent in room.agents.values():
            await agent.until("it had asked", lambda status: status["open_requests"])
        room.coordinator.child.kill()
        assert origin.sent_bytes == 0
        await room.until_delivered(SIZE_BYTES)
        paid_bytes = [ledger.origin for ledger in (await room.ledgers()).values()]
    print("paid:", paid_bytes)
    assert all((folder / "one").read_bytes() == origin.content for folder in folders)
    assert 1 <= origin.copies() <= MOST_COPIES
    assert sum(map(bool, paid_bytes)) > 1


async def test_pins_that_are_made_together_share_one_download(tmp_path, origin):
    async with agents_in_range(tmp_path, origin, 5) as agents:
        await asyncio.gather(*(pinned(agent, "lectures/one") for agent in agents))
        assert [agent.store.used_bytes for agent in agents] == [SIZE_BYTES] * 5
    assert 1 <= origin.copies() <= MOST_COPIES


@pytest.mark.long
async def test_streams_that_start_together_share_one_download(tmp_path, origin):
    async def watch(agent, name):
        async with running_gateway(agent, tmp_path / name, 0) as gateway, aiohttp.ClientSession() as player:
            response = await player.get(gateway.url("lectures/one"))
            return await response.read() == origin.content

    async with agents_in_range(tmp_path, origin, 5) as agents:
        assert all(await asyncio.gather(*map(watch, agents, NAMES)))
    assert 1 <= origin.copies() <= MOST_COPIES


async def test_a_request_with_no_patience_takes_from_the_seed_beside_it(tmp_path, origin):
    async with agents_in_range(tmp_path, origin, 2) as (seed, subscriber):
        await pinned(seed, "lectures/one")
        request = await fetched(subscriber, "lectures/one", tmp_path / "out", patience_s=0)
    assert (request.state, request.bytes.seed) == (State.DONE, SIZE_BYTES)
    assert (tmp_path / "out").read_bytes() == origin.content
    assert origin.copies() == 1


@pytest.mark.long
@pytest.mark.parametrize("asleep_s", [3, 45])
async def test_a_device_that_wakes_past_its_deadline_takes_from_the_seed_beside_it(
    tmp_path, origin, asleep_s
):
    """The longer sleep outlasts the heartbeat, so that the two have to meet again."""
    async with Room(tmp_path, NAMES[:2]) as room:
        seed, sleeper = room.agents.values()
        await origin.publish(publisher_of(room))
        await sleeper.call("get", name="lectures/one", target={"path": str(tmp_path / "out")}, patience_s=2)
        sleeper.child.send_signal(signal.SIGSTOP)
        try:
            await seed.call("pin", name="lectures/one", wait_s=0)
            await asyncio.sleep(asleep_s)
            await seed.until("it had the file", lambda status: status["used_bytes"] == SIZE_BYTES)
        finally:
            sleeper.child.send_signal(signal.SIGCONT)
        await room.until_delivered(0)
        ledger = (await room.ledgers())["birch"]
    assert (tmp_path / "out").read_bytes() == origin.content
    assert (origin.copies(), ledger.origin) == (1, 0)
