"""An agent runs for months, so none of its parts may end, spin, hang or pile up unseen."""

import asyncio
import sqlite3
from contextlib import suppress
from types import SimpleNamespace

import pytest
from aiohttp import web
from zeroconf import ServiceStateChange

from agent.adapters import origin, power_and_metering
from agent.adapters.https import FleetClient, new_session
from agent.adapters.peers import mdns
from agent.adapters.peers.peer_connections import PeerConnections
from agent.requests.request import State
from emulator.world.loop import VirtualLoop
from machine.network.web import listening
from machine.tasks import Tasks
from protocol.address import Address
from protocol.errors import Unreachable
from protocol.manifest import Segment
from protocol.units import HOUR_S
from tests.support.real import LOOPBACK
from tests.support.story import introduce, story


def failing_once(work, error):
    errors = [error]

    def call(*arguments, **options):
        if errors:
            raise errors.pop()
        return work(*arguments, **options)

    return call


def bugs_reported(loop):
    bugs = []
    loop.call_exception_handler = lambda context: bugs.append(type(context["exception"]))
    return bugs


@pytest.fixture
def loop():
    loop = VirtualLoop()
    with loop.running():
        yield loop


def test_the_control_link_comes_back_after_an_error_that_nobody_foresaw():
    with story() as s:
        s.add("sub", slots=0)
        s.publish(film=1)
        s.restart("sub")
        bugs, journal = bugs_reported(s.world.loop), s["sub"].ports.journal
        journal.save = failing_once(journal.save, sqlite3.DatabaseError("malformed"))
        s.world.coordinator.fleet.devices["sub"].hang_up()
        s.wait(60)
        assert bugs == [sqlite3.DatabaseError]
        assert s.get("sub", "film", 0).state is State.DONE


def test_a_request_does_not_hang_on_an_error_that_nobody_foresaw_at_its_origin():
    with story() as s:
        s.add("sub", slots=0)
        s.publish(film=1, other=1)
        bugs, modem = bugs_reported(s.world.loop), s.world.modems["sub"]
        modem.pull = failing_once(modem.pull, UnicodeError("label empty or too long"))
        film = s.get("sub", "film", 0)
        assert (bugs, film.state, "UnicodeError" in film.error) == ([UnicodeError], State.FAILED, True)
        assert s.get("sub", "other", 0).state is State.DONE


def test_a_request_does_not_hang_on_an_error_that_nobody_foresaw_at_its_start():
    with story() as s:
        s.add("sub", slots=0)
        s.publish(film=1)
        bugs, journal = bugs_reported(s.world.loop), s["sub"].ports.journal
        journal.load = failing_once(journal.load, KeyError())
        assert (s.get("sub", "film", 0).state, bugs) == (State.FAILED, [KeyError])


def test_the_battery_is_still_watched_after_a_reading_that_fails(monkeypatch):
    with story() as s:
        s.add("laptop")
        bugs, tasks, battery = bugs_reported(s.world.loop), Tasks(), SimpleNamespace(is_plugged_in=False)
        monkeypatch.setattr(power_and_metering, "read_battery", lambda: battery)
        battery.percent = 90
        conditions = power_and_metering.PowerAndMetering(s["laptop"], SimpleNamespace(metered=True), True)
        s.do(conditions.read())
        tasks.spawn(conditions.follow())
        monkeypatch.setattr(power_and_metering, "read_battery", failing_once(lambda: battery, ValueError()))
        battery.percent = 5
        s.wait(3 * power_and_metering.BATTERY_EVERY_S)
        assert bugs == [ValueError] and s["laptop"].limits.pause_reason
        s.do(tasks.stop())


def test_mdns_outlasts_a_failure_to_list_the_interfaces(loop, monkeypatch, caplog):
    bugs, tasks = bugs_reported(loop), Tasks()
    monkeypatch.setattr(
        "agent.adapters.wifi.lan.local_hosts", failing_once(list, OSError("too many open files"))
    )
    tasks.spawn(mdns.Mdns(None, Address("0.0.0.0", 1), b"fleet").run())
    loop.advance(60)
    assert bugs == [OSError] and "no IPv4 interface" in caplog.text
    loop.complete(tasks.stop())


class ClosedChannel:
    async def receive(self):
        raise Unreachable("the connection closed")

    async def close(self):
        pass


def test_a_peer_that_hangs_up_at_once_is_dialled_ever_more_rarely_whatever_went_wrong_before(loop):
    bugs, dials, connections = bugs_reported(loop), [], PeerConnections(None, "own", lambda: 1)

    async def connect(address, name):
        dials.append(loop.now())
        return "peer", ClosedChannel()

    connections._connect = failing_once(connect, ValueError())
    connections.dial(LOOPBACK)
    loop.advance(HOUR_S)
    assert bugs == [ValueError] and 200 < len(dials) < 300
    loop.complete(connections.close())


@pytest.mark.parametrize("is_renamed", [False, True])
def test_adverts_that_keep_changing_do_not_use_up_the_dialling(loop, monkeypatch, is_renamed):
    class Advert:
        def __init__(self, service, name):
            self.port = port

        async def async_request(self, zeroconf, limit_ms):
            return True

        def parsed_addresses(self, version):
            return [f"127.0.0.{number + 1}" for number in range(100)]

    monkeypatch.setattr(mdns, "AsyncServiceInfo", Advert)
    monkeypatch.setattr(mdns, "MAX_DIALLED", 10)
    dialled = set()
    browser = mdns.Mdns(SimpleNamespace(dial=dialled.add, forget=dialled.discard), LOOPBACK, b"fleet")
    for port in range(1, 30):
        nonce = f"n{port * is_renamed}"
        name = f"{nonce}-{browser._tag(nonce)}.{mdns.SERVICE}"
        browser._changed(None, mdns.SERVICE, name, ServiceStateChange.Updated)
        loop.settle()
    assert {address.port for address in dialled} == (set(range(20, 30)) if is_renamed else {29})
    assert len(dialled) == mdns.MAX_HOSTS * (10 if is_renamed else 1)


async def test_an_origin_that_drips_is_let_go_so_that_peers_may_finish_the_segment(monkeypatch):
    async def drip(request):
        response = web.StreamResponse(status=206, headers={"Content-Range": "bytes 0-999999/*"})
        await response.prepare(request)
        while True:
            await response.write(b"x")
            await asyncio.sleep(0.02)

    monkeypatch.setattr(origin, "LONGEST_PULL_S", 0.2)
    (app := web.Application()).router.add_get("/", drip)
    async with listening(app, LOOPBACK, abandon=True) as address, new_session() as session:
        server = origin.HttpOrigin(FleetClient(session, None), LOOPBACK, metered=True)
        with pytest.raises(Unreachable, match="in time"):
            async with asyncio.timeout(30):
                await server.pull(Segment(bytes(32), 10**6, f"http://{address}/"), 0, lambda chunk: None)


@pytest.mark.parametrize("seed_comes_after", [12, 100])
def test_a_crowd_that_does_not_answer_holds_up_a_lookup_only_so_long(seed_comes_after):
    async def manifest(peer, name):
        if peer == "seed":
            return s["seed"].seed.manifest(name)
        await asyncio.sleep(10)
        raise Unreachable("no answer in time")

    with story() as s:
        introduce(s, with_bulletin=False)
        s.world.stop_coordinator()
        s["sub"].ports.peers.manifest = manifest
        began_s, found = s.world.loop.now(), None
        with suppress(Unreachable):
            found = s.do(s["sub"].resolver.resolve("film", [*map(str, range(seed_comes_after)), "seed"]))
        assert s.world.loop.now() - began_s <= 60 and bool(found) == (seed_comes_after == 12)
