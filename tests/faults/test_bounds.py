"""Past each limit the refusal is quick and clear, and over a year nothing grows."""

import asyncio
from collections import Counter
from contextlib import AsyncExitStack
from random import Random
from types import SimpleNamespace

import aiohttp
import pytest
from aiohttp import web

from coordinator import demand
from coordinator.policies import Adaptive, Paper
from machine.listener import Admission
from machine.web import SEGMENT_ROUTE, Route, guarded_app, listening, segment_handler
from protocol.errors import BadInput
from protocol.units import DAY_S
from tests.support.real import LOOPBACK, eventually
from tests.support.story import introduce, story


@pytest.mark.parametrize("admission", [Admission(connections=3), Admission(per_s=1.25)])
async def test_past_its_connections_or_their_rate_a_server_closes_new_ones_for_a_while(
    monkeypatch, admission
):
    monkeypatch.setattr("machine.listener.time", clock := SimpleNamespace(monotonic=lambda: 100.0))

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


async def test_past_the_segments_that_it_may_hold_for_sending_a_server_says_to_try_again():
    reading, may_end = [], asyncio.Event()

    async def read(request, digest):
        reading.append(digest)
        await may_end.wait()
        return b"segment"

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
    monkeypatch.setattr("agent.subscriber.MAX_OPEN_REQUESTS", 3)
    monkeypatch.setattr("coordinator.relaying.MAX_OPEN_REQUESTS", 2)
    with story() as s:
        introduce(s)
        requests = [s.get("sub", "film") for _ in range(3)]
        with pytest.raises(BadInput, match="3 requests are open"):
            s.get("sub", "film")
        assert s.world.coordinator.relays.open_requests() == 2
        s.wait(DAY_S)
        assert not any(request.is_open for request in requests)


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
            if isinstance(one, dict | list | set):
                sizes[place] += len(one)
                left += [(place, part) for part in (one.values() if isinstance(one, dict) else one)]
            elif type(one).__module__.startswith(("agent.", "coordinator.")) and hasattr(one, "__dict__"):
                left += [(f"{type(one).__name__}.{name}", part) for name, part in vars(one).items()]
    return sizes


@pytest.mark.parametrize("policy", [Adaptive(), Paper()])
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
            if day % 182 == 0:
                sizes.append(entries_by_place(s))
    assert len(sizes[0]) > 60
    assert {
        place: (sizes[0][place], size)
        for place, size in sizes[1].items()
        if size > 1.3 * sizes[0][place] + 40
    } == {}
