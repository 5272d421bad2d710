"""Whatever one member says, the coordinator keeps only so much of it."""

import asyncio
import tracemalloc
from contextlib import AsyncExitStack
from random import Random

import aiohttp
import pytest

from agent.adapters.https import FleetClient, new_session
from coordinator.connection import ConnectionHandler
from coordinator.estimates.inventory import MAX_UNKNOWN
from coordinator.policies.adaptive.policy import Adaptive
from coordinator.policies.paper import Paper
from coordinator.record.status import device_statuses
from coordinator.scheduling import finish
from protocol import wire
from protocol.accounting import Source, SourceBytes
from protocol.identity import COORDINATOR_NAME
from protocol.messages.control import MAX_PATIENCE_S
from protocol.messages.from_agent import (
    Capacity,
    HealthReport,
    Hello,
    InventoryChange,
    Report,
    Subscribe,
    Want,
)
from protocol.messages.report_entries import Account, Arrival, Contact, Gap, Missing, Outcome, StoreChange
from protocol.units import DAY_S
from tests.coordinator.fleets import chain
from tests.faults.test_bounds import entries_by_place
from tests.faults.test_properties import DeafConnection
from tests.support.real import agent_in, coordinator_in
from tests.support.story import SEGMENT, contacts_on_file, story

YEARS_S = 30 * 365 * DAY_S


def member(s, name="odd"):
    """A way to say anything."""
    coordinator = s.world.coordinator
    handler = ConnectionHandler(coordinator, coordinator.fleet.admit(name, name), DeafConnection())

    def say(*messages):
        for message in messages:
            handler.receive(message if isinstance(message, bytes) else wire.encode(message))

    say(Hello(b"", []), InventoryChange(True, [], []))
    return say


def invented(count, seed=0):
    random = Random(seed)
    return [random.randbytes(32) for _ in range(count)]


def nonsense(number):
    """Every field that can be new is, and every time is far ahead."""
    word, digests = f"{number:060}", invented(40, number)
    account = Account(word * 30, "get", 0, 1e10, 1, 1, word * 30)
    entries = [Gap(YEARS_S, 1e10, word * 30), *(StoreChange(YEARS_S, digest, "pin") for digest in digests)]
    entries += [Arrival(YEARS_S, 1, digest, 1, word, Source.SEED, "seed", True) for digest in digests]
    contacts = [Contact(peer, start_s, YEARS_S) for peer in ("a", word) for start_s in (-1, YEARS_S)] * 20
    outcome = Outcome("o" + word, ["film", word], "failed", SourceBytes(seed=1), account)
    files = [Missing("film", 1, [0, 1, 1, number + 9]), Missing(word, 1, [0])]
    return [
        Report(number + 1, 0, contacts, [outcome], [word, "a"], entries),
        InventoryChange(False, digests, []),
        Want("n" + word, files, 0),
        Want(word, files, 1e10),
        Capacity(number, False, [(word, 1), *[("film", number)] * (number % 2 * 50)], friends=(word * 99,)),
        HealthReport(*[0] * 7, [word, "a"] * 50, word, None, 0, [word + "\x1b[2J"], 0),
        Subscribe({word: word.encode() * 99}),
    ]


@pytest.mark.parametrize("policy", [Adaptive(), Paper()])
def test_past_a_point_nothing_grows_and_what_was_kept_is_forgotten_in_time(policy, monkeypatch):
    monkeypatch.setattr("coordinator.fleet.devices.DAILY_CONTACT_BYTES", 1000)
    monkeypatch.setattr("coordinator.fleet.devices.DAILY_RECORD_BYTES", 5000)
    monkeypatch.setattr("coordinator.orders.open_requests.MAX_OPEN_REQUESTS", 20)
    with story(policy, records_s=30 * DAY_S) as s:
        s.add("a")
        s.publish(film=2)
        say, sizes = member(s), []
        for start in (0, 40):
            for number in range(start, start + 40):
                say(*nonsense(number))
            s.wait(2)
            sizes.append(entries_by_place(s))
        assert {place: size for place, size in sizes[1].items() if size > sizes[0][place] + 5} == {}
        (longest,) = s.rows(
            "SELECT max(length(capacity), length(health)) FROM devices, vitals ORDER BY 1 DESC LIMIT 1"
        )[0]
        assert longest < 300
        *_, odd = finish(device_statuses(s.world.coordinator))
        assert "its record has gaps" in odd.problems[-1] and "".join(odd.problems).isprintable()
        assert {(peer, end_s <= s.world.loop.now()) for peer, _, end_s in contacts_on_file(s, "odd")} == {
            ("a", True)
        }
        s.wait(MAX_PATIENCE_S + 1)
        s.world.coordinator.replan()
        for table in (
            "sightings",
            "transfers",
            "placements",
            "gaps",
            "requests",
            "wants",
            "demand",
            "segment_costs",
        ):
            assert not s.rows(f"SELECT * FROM {table}"), table


@pytest.mark.parametrize("alpha", [None, 0.9])
def test_one_member_counts_for_little_more_in_the_demand_than_the_next(alpha):
    with story(demand_alpha=alpha) as s:
        s.publish(**dict.fromkeys(names := ["liked", *(f"c{number}" for number in range(30))], 1))
        for number in range(20):
            member(s, f"d{number}")(Want("r", [Missing("liked", 1, [0])], 0))
        say = member(s)
        for number in range(600):
            say(Want(str(number), [Missing("c0" if number % 2 else names[number // 2 % 30 + 1], 1, [0])], 0))
        s.wait(3600)
        rates = finish(s.world.coordinator.demand.rates())
        assert rates["c0"] < rates["liked"] / 5
        assert s.rows("SELECT count(*) FROM demand WHERE name = 'c0'") == [(8,)]


def test_past_its_segments_a_subscriber_gets_no_relays_until_a_request_ends(monkeypatch):
    monkeypatch.setattr("coordinator.orders.open_requests.MAX_SEGMENTS", 5)
    with story(Adaptive()) as s:
        s.add("sub", slots=0)
        s.publish(film=3)
        requests = [s.get("sub", "film", patience_s) for patience_s in (100, 200, 300)]
        assert [len(one.needs) for one in s.world.coordinator.requests.of()] == [3, 2, 0]
        s.wait(400)
        assert not any(request.is_open for request in requests)
        s.publish(sequel=3)
        s.get("sub", "sequel")
        assert [len(one.needs) for one in s.world.coordinator.requests.of()] == [3]


@pytest.mark.parametrize(("sizes", "counted"), [(dict.fromkeys("abcdefgh", 1), 32), ({"long": 8}, 1)])
def test_a_member_that_nobody_has_met_has_few_relay_orders(monkeypatch, sizes, counted):
    monkeypatch.setattr("coordinator.orders.relay_orders.UNPROVEN_FILE_BYTES", counted * SEGMENT)
    with story(Adaptive()) as s:
        s.add("x", "y", relay_only=True)
        chain(s, "friend")
        s.publish(**sizes)
        for name in sizes:
            s.pin("seed", name)
        say = member(s)
        say(Report(1, 0, [Contact(one, -DAY_S, DAY_S) for one in ("friend", "x", "y")], [], []))
        s.world.coordinator.replan()
        say(Want("r", [Missing(name, 1, list(range(size))) for name, size in sizes.items()], DAY_S))
        assert s.world.coordinator.requests.orders_for("odd") == 12


@pytest.mark.parametrize(
    ("message", "most_bytes"),
    [
        (lambda: InventoryChange(True, invented(50_000), []), 5e6),
        (lambda: Want("r", [Missing("", 0, [])] * 500_000, 1), 1e5),
    ],
)
def test_a_long_frame_takes_little_memory_and_leaves_less(message, most_bytes):
    with story(Adaptive()) as s:
        say, frame = member(s), wire.encode(message())
        tracemalloc.start()
        say(frame)
        kept_bytes, peak_bytes = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        assert peak_bytes < most_bytes and kept_bytes < 1e6


def test_a_large_catalogue_allows_long_frames(monkeypatch):
    monkeypatch.setattr("coordinator.fleet.plausible.SPARE_FRAME_BYTES", 100)
    monkeypatch.setattr("coordinator.fleet.plausible.SPARE_INVENTORY_BYTES", 100)
    with story(Adaptive()) as s:
        s.add("large", slots=400)
        s.add("sub", slots=0)
        s.publish(**{f"course/{'long name ' * 9}{number}": 3 for number in range(100)})
        s.pin("large", "course")
        s.restart("large")
        s.get("sub", "course")
        coordinator = s.world.coordinator
        assert len(coordinator.inventory.of("large")) == len(coordinator.requests.of()[0].needs) == 300
        assert len(coordinator.fleet.devices["large"].pinned) == 100


def test_an_inventory_keeps_old_versions_and_what_is_published_a_moment_later():
    with story(Adaptive()) as other:
        other.publish(later=MAX_UNKNOWN + 5)
        later = other.digests("later")
    with story(Adaptive()) as s:
        s.add("a", slots=2000, relay_only=True)
        s.publish(film=1)
        s.pin("a", "film")
        (old,) = s.digests("film")
        s.world.publish({"film": SEGMENT}, edition="second")
        s["a"].store.held.update(dict.fromkeys(later, SEGMENT))
        s.world.stop_coordinator()
        s.world.start_coordinator()
        s.wait(10)
        assert len(s.world.coordinator.inventory.of("a")) == MAX_UNKNOWN + 1
        s.publish(later=MAX_UNKNOWN + 5)
        assert set(s.world.coordinator.inventory.of("a")) == {old, *later}


async def test_one_member_cannot_take_all_the_connections_or_all_the_downloads(tmp_path, monkeypatch):
    monkeypatch.setattr("coordinator.adapters.server.MAX_SENDING_TO_ONE", 2)
    monkeypatch.setattr("machine.segment_files.SegmentFiles.read", lambda *_: bytes(32 * 2**20))
    async with AsyncExitStack() as stack:
        service = await stack.enter_async_context(coordinator_in(tmp_path / "hub"))
        agent = await stack.enter_async_context(agent_in(tmp_path / "a", service, 0))
        assert await agent.resolver.browse("") == []
        session, address = await stack.enter_async_context(new_session()), agent.membership.coordinator
        client = FleetClient(session, agent.membership.credentials.client_context())
        silent = [await client.socket(address, COORDINATOR_NAME, "control") for _ in range(5)]
        async with asyncio.timeout(30):
            for socket in silent[:3]:
                assert (await socket.receive()).type in (aiohttp.WSMsgType.CLOSED, aiohttp.WSMsgType.ERROR)
        assert await agent.resolver.browse("") == []
        url, tls = (
            f"https://{address}/v1/segments/{'0' * 64}",
            {"ssl": client.context, "server_hostname": COORDINATOR_NAME},
        )
        stalled = [await stack.enter_async_context(session.get(url, **tls)) for _ in range(3)]
        assert [one.status for one in stalled] == [200, 200, 503]
