"""Past each limit the refusal is quick and clear, and over a year nothing grows."""

import asyncio
import secrets
import select
import socket
from collections import Counter, deque
from contextlib import AsyncExitStack, ExitStack
from random import Random
from types import SimpleNamespace
from unittest.mock import AsyncMock

import aiohttp
import pytest
from aiohttp import web

from coordinator.estimates import demand
from coordinator.policies.adaptive.policy import Adaptive
from coordinator.policies.paper import Paper
from machine.network.frames import FrameChannel
from machine.network.listener import Admission, Listener
from machine.network.web import SEGMENT_ROUTE, Route, guarded_app, listening, segment_handler
from protocol import wire
from protocol.errors import BadInput, Unreachable
from protocol.letters.letter import AgedLetter, Letter, ReportsBody, SealedReports
from protocol.messages.from_agent import Browse, Received
from protocol.messages.from_coordinator import Listing
from protocol.messages.off_grid import DownloadOffer
from protocol.names import clean_name
from protocol.units import DAY_S
from sidehop.cli.options.agent import AgentOptions
from tests.support.real import LOOPBACK, agent_in, coordinator_in, eventually
from tests.support.story import introduce, story
from tests.support.village import village, walk


@pytest.mark.parametrize("admission", [Admission(connections=3), Admission(per_s=1.25)])
async def test_past_its_connections_or_their_rate_a_server_closes_new_ones_for_a_while(
    monkeypatch, admission
):
    monkeypatch.setattr("machine.network.listener.time", clock := SimpleNamespace(monotonic=lambda: 100.0))

    async def is_served(stack):
        reader, writer = await asyncio.open_connection(*address)
        stack.callback(writer.close)
        writer.write(b"GET / HTTP/1.1\r\nHost: x\r\n\r\n")
        try:
            return bool(await reader.read(1))
        except ConnectionResetError:
            return False

    async with listening(web.Application(), LOOPBACK, admission=admission) as address:
        for _ in range(2):
            async with AsyncExitStack() as stack:
                assert [await is_served(stack) for _ in range(5)] == [True] * 3 + [False] * 2
            clock.monotonic = lambda: 200.0
            await asyncio.sleep(0.2)


def test_a_flood_of_connections_is_refused_a_few_in_each_turn(monkeypatch):
    monkeypatch.setattr("machine.network.listener.MOST_REFUSED", 2)
    with Listener.on(LOOPBACK, Admission(connections=0)) as listener, ExitStack() as stack:
        callers = [stack.enter_context(socket.create_connection(listener.getsockname())) for _ in range(4)]
        for refused in (callers[:2], callers):
            with pytest.raises(BlockingIOError):
                listener.accept()
            assert not any(caller.recv(1) for caller in refused)
            assert select.select(callers, [], [], 0)[0] == refused


async def test_past_the_segments_that_it_may_hold_for_sending_a_server_says_to_try_again():
    reading, may_end = [], asyncio.Event()

    async def read(request, digest):
        reading.append(digest)
        await may_end.wait()
        return [b"segment"]

    app, path = (
        guarded_app([Route("GET", SEGMENT_ROUTE, segment_handler(read, 2), None)], 1),
        f"/v1/segments/{'0' * 64}",
    )
    async with listening(app, LOOPBACK) as address, aiohttp.ClientSession(f"http://{address}") as session:
        first = asyncio.gather(session.get(path), session.get(path))
        await eventually(lambda: len(reading) == 2)
        refused = await session.get(path)
        may_end.set()
        assert (refused.status, "try again" in await refused.text()) == (503, True)
        assert [one.status for one in (*await first, await session.get(path))] == [200] * 3


def test_past_its_open_requests_an_agent_refuses_and_a_coordinator_gives_no_relays(monkeypatch):
    monkeypatch.setattr("agent.requests.acceptance.MAX_OPEN_REQUESTS", 3)
    monkeypatch.setattr("coordinator.orders.open_requests.MAX_OPEN_REQUESTS", 2)
    with story() as s:
        introduce(s)
        requests = [s.get("sub", "film") for _ in range(3)]
        with pytest.raises(BadInput, match="3 requests are open"):
            s.get("sub", "film")
        assert len(s.world.coordinator.requests) == 2
        s.wait(DAY_S)
        assert not any(request.is_open for request in requests)


@pytest.mark.parametrize("limit", ["MAX_QUEUED", "MAX_QUEUED_ITEMS"])
def test_past_its_unsent_reports_an_agent_drops_the_oldest(monkeypatch, limit):
    monkeypatch.setattr(f"agent.uplink.reports.{limit}", 3)
    with story(records_s=DAY_S) as s:
        s.add("sub", slots=0)
        s.publish(film=1)
        requests = [s.get("sub", "film") for _ in range(5)]
        s.world.stop_coordinator()
        for request in requests:
            s.restart("sub")
            s.do(s["sub"].subscriber.cancel(request.id))
        assert len(s["sub"].ports.journal.load("unsent reports")) == 3
        s.world.start_coordinator()
        s.wait(120)
        assert s.rows("SELECT count(*) FROM requests WHERE state = 'cancelled'") == [(3,)]
        assert not s["sub"].ports.journal.load("unsent reports")


def test_past_its_subscriptions_an_agent_refuses_a_new_one_but_not_a_change():
    def subscribe(number):
        return s.do(s["sub"].subscriptions.add(f"news{number}", "mirror", 0, new_only=False))

    with story() as s:
        s.add("sub", slots=0)
        for number in [*range(100), 0]:
            subscribe(number)
        with pytest.raises(BadInput, match="100 subscriptions"):
            subscribe(100)
        s.wait(1)
        assert len(s.world.coordinator.fleet.devices["sub"].follows) == 100


def test_a_hundred_friends_reach_the_coordinator_and_one_more_is_refused():
    friends = [f"{number:016x}" for number in range(101)]
    with pytest.raises(BadInput, match="at most 100"):
        AgentOptions(friend=friends).settings()
    with story() as s:
        s.add("sub", friends=AgentOptions(friend=friends[:100]).settings().friends)
        assert len(s.world.coordinator.fleet.devices["sub"].capacity.friends) == 100


def test_a_name_may_be_as_long_as_its_limits_in_bytes_and_no_longer():
    longest = "/".join(["x" * 255] * 3 + ["é" * 127, "x"])
    assert len(clean_name(longest).encode()) == 1024
    for name in (longest + "x", "é" * 128):
        with pytest.raises(BadInput, match="longer than"):
            clean_name(name)


async def test_a_caller_that_stops_reading_a_segment_loses_its_place(monkeypatch):
    monkeypatch.setattr("machine.network.web.SLOWEST_SEND_S", 0.1)

    async def read(request, digests):
        return [bytes(32 * 2**20 if any(digests[0]) else 1)]  # More than the kernel will buffer.

    app = guarded_app([Route("GET", SEGMENT_ROUTE, segment_handler(read, 1), None)], 1)
    async with listening(app, LOOPBACK) as address, aiohttp.ClientSession(f"http://{address}") as session:
        stalled = await session.get(f"/v1/segments/{'1' * 64}")
        async with asyncio.timeout(30):
            while (await session.get(f"/v1/segments/{'0' * 64}")).status == 503:
                await asyncio.sleep(0.02)
        with pytest.raises(aiohttp.ClientError):
            await stalled.read()


async def test_a_device_that_floods_is_slowed_down_and_one_that_says_too_much_is_hung_up_on(
    tmp_path, monkeypatch
):
    naps_s = []

    async def nap(duration_s):
        naps_s.append(duration_s)

    monkeypatch.setattr("coordinator.adapters.server.asyncio", SimpleNamespace(sleep=nap))
    monkeypatch.setattr("protocol.wire.MAX_FRAME_BYTES", 10_000)
    async with coordinator_in(tmp_path / "hub") as service, agent_in(tmp_path / "a", service, 0) as agent:
        for _ in range(500):
            agent.control.send(Received("none", bytes(32)))
        assert await agent.resolver.browse("x" * 9_000) == []
        assert sum(naps_s) == pytest.approx(1.0, abs=0.03)
        with pytest.raises(Unreachable):
            await agent.control.ask(lambda ref: Browse(ref, secrets.token_hex(11_000)), Listing)
        assert not agent.control.is_online


async def test_a_reader_that_falls_too_far_behind_is_hung_up_on(monkeypatch):
    monkeypatch.setattr("machine.network.frames._MAX_BACKLOG_BYTES", 100)
    socket = SimpleNamespace(send_bytes=lambda frame: asyncio.Future(), close=AsyncMock())
    channel = FrameChannel(socket)
    for _ in range(1000):
        channel.send(bytes(10))
        await asyncio.sleep(0)
    assert socket.close.await_count == 1 and channel._backlog.qsize() <= 10


def entries_by_place(s):
    """Every row of every table, and every entry of every container that the program's own objects hold."""
    sizes, seen = Counter(), set()
    for (table,) in s.rows("SELECT name FROM sqlite_master WHERE type = 'table'"):
        sizes[table] = s.rows(f"SELECT count(*) FROM {table}")[0][0]
    for agent in s.world.agents.values():
        for table, records in agent.ports.journal._tables.items():
            sizes[f"journal {table.partition('/')[0]}"] += len(records)
    sizes["timers"] = sum(bool(call.callback) for *_, call in s.world.loop._timers)
    left = [("", one) for one in (s.world.coordinator, *s.world.agents.values())]
    while left:
        place, one = left.pop()
        if id(one) not in seen:
            seen.add(id(one))
            if isinstance(one, dict | list | set | deque):
                sizes[place] += len(one)
                left += [(place, part) for part in (one.values() if isinstance(one, dict) else one)]
            elif type(one).__module__.startswith(("agent.", "coordinator.")) and hasattr(one, "__dict__"):
                left += [(f"{type(one).__name__}.{name}", part) for name, part in vars(one).items()]
    return sizes


@pytest.mark.parametrize("policy", [Adaptive(), Paper()])
@pytest.mark.long
def test_no_table_journal_or_container_grows_over_the_second_half_of_a_year(policy):
    assert demand.KEPT_S < 180 * DAY_S
    random, devices, sizes = Random(1), ["a", "b", "c"], []
    with story(policy, records_s=30 * DAY_S, relay_reserve=0.3) as s:
        s.add(*devices, slots=4)
        s.publish(**{f"c{number}": 1 for number in range(20)})
        for day in range(1, 365):
            for device in devices:
                s.get(device, f"c{random.randrange(20)}", DAY_S)
                s.meet(*random.sample(devices, 2))
                s.wait(DAY_S / 3 - 1)
                home = s[device].ports.disk.root
                for watched in [name for name in home if name.startswith("file")][:-3]:
                    del home[watched]
            if day % 182 == 0:
                sizes.append(entries_by_place(s))
    assert len(sizes[0]) > 60
    assert grown(*sizes) == {}


@pytest.mark.long
def test_nothing_grows_in_a_village_whose_requests_and_reports_travel_by_hand(monkeypatch):
    monkeypatch.setattr(demand, "KEPT_S", 20 * DAY_S)
    monkeypatch.setattr("agent.requests.journal.ENDED_KEPT", 5)
    random, sizes = Random(1), []
    with village("a", "b", online=("town", "city"), records_s=10 * DAY_S) as s:
        s.publish(**{f"c{number}": 3 for number in range(30)})
        for day in range(1, 65):
            for device in ("a", "b"):
                s.get(device, f"c{random.randrange(30)}", DAY_S)
                walk(s, "a", "b", "town", "b", "city", "b", "a")
                s.wait(DAY_S / 2)
                home = s[device].ports.disk.root
                for watched in [name for name in home if name.startswith("file")][:-1]:
                    del home[watched]
            if day % 32 == 0:
                sizes.append(entries_by_place(s))
    new = ["journal letters", "journal bulletin parts", "journal meetings", "bulletin", "ByHistory._askers"]
    assert [place for place in new if not sizes[0][place]] == []
    assert grown(*sizes) == {}


def test_past_its_letters_a_device_drops_reports_first_and_forgets_the_oldest_serials(monkeypatch):
    monkeypatch.setattr("agent.letters.mailbag.MAX_LETTERS", 4)
    with village("mule") as s:
        mailbag = s["mule"].off_grid.mailbag
        mailbag.write("requests", b"", DAY_S)
        reports = wire.deflate(ReportsBody([SealedReports(1, 0.0, b"")]))
        for number in range(20):
            for kind in ("requests", "reports"):
                mailbag.take(AgedLetter(Letter(f"{number}", kind, 1, DAY_S, reports), 0.0))
        assert (mailbag.senders("requests"), mailbag.senders("reports")) == (["17", "18", "19"], [])
        assert len(s["mule"].ports.journal.load("letters")) == 4
        assert max(len(mailbag.serials), len(mailbag._first_s)) <= 8


def test_past_its_turns_a_devices_oldest_give_way(monkeypatch):
    monkeypatch.setattr("coordinator.off_grid.download_turns.MAX_TURNS", 4)
    with story() as s:
        turns, offer = (
            s.world.coordinator.turns,
            DownloadOffer(0, "sub", [bytes([n] * 8) for n in range(9)], 60.0),
        )
        turns.answer("one", offer)
        assert [bool(wait_s) for wait_s in turns.answer("other", offer).waits_s] == [False] * 7 + [True] * 2
        assert len(turns._turns) == 8


def grown(before, after):
    return {place: (before[place], size) for place, size in after.items() if size > 1.3 * before[place] + 40}
