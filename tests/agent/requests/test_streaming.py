import asyncio

import pytest

from agent.events import RequestOpened
from agent.requests import journal, streaming
from agent.requests.streaming import FEW_IDLE, IDLE_S, PEERS_FIRST_S
from agent.status import agent_status, request_status
from coordinator.policies.adaptive.policy import Adaptive
from coordinator.policies.paper import Paper
from emulator.world.peer_link import Radio
from sidehop.cli.commands.content.get import _state
from tests.support.site import site, with_film
from tests.support.story import SEGMENT, room, story


def signed(s, name):
    return s.world.coordinator.catalogue.contents[name].signed


def read(s, name, index=0):
    """Returns how long it took on the virtual clock."""
    began_s = s.world.loop.now()
    s.do(s["sub"].streaming.read(signed(s, name), signed(s, name).read(), index, index))
    return s.world.loop.now() - began_s


@pytest.fixture
def always_asking(monkeypatch):
    """The emulator's link otherwise knows a no without asking."""
    monkeypatch.setattr(Radio, "has_none", lambda *_: False)


def shown(s):
    return [_state(request_status(s["sub"], one)) for one in s["sub"].subscriber.requests.values()]


@pytest.mark.parametrize("policy", [Paper, Adaptive])
@pytest.mark.usefixtures("always_asking")
def test_the_origin_starts_once_the_peers_have_said_no_and_a_peer_that_has_it_is_used(policy):
    with story(policy()) as s:
        room(s, "sub", "empty", "seed", relay_only=True)
        s.publish(held=1, cold=1, colder=1)
        s.pin("seed", "held")
        assert max(read(s, name) for name in ("cold", "held", "colder")) < 0.1
        assert (s["sub"].ledger.seed, s["sub"].ledger.origin) == (SEGMENT, 2 * SEGMENT)


@pytest.mark.usefixtures("always_asking")
def test_a_peer_that_does_not_answer_is_waited_for_once(monkeypatch):
    with story(Paper()) as s:
        room(s, "sub", "frozen", relay_only=True)
        s.publish(first=1, second=1)
        monkeypatch.setattr(Radio, "ask", lambda *_: asyncio.Event().wait())
        assert [round(read(s, name)) for name in ("first", "second")] == [PEERS_FIRST_S, 0]


@pytest.mark.parametrize("way", [{"lan": True}, {"direct": "adhoc"}], ids=str)
def test_peers_that_are_heard_by_bluetooth_are_asked_and_no_more(way):
    with site() as s:
        with_film(s, "sub", "empty", **way)
        s.publish(cold=0.01)
        s.near("sub", "seed", "empty")
        s.wait(120)
        assert read(s, "cold") < PEERS_FIRST_S
        s.wait(120)
        read(s, "film")
        assert s["sub"].ledger.seed >= SEGMENT > s["sub"].ledger.origin


def test_a_stream_shows_as_partly_read_and_then_as_done():
    with story() as s:
        s.add("sub", slots=0)
        s.publish(film=2)
        read(s, "film")
        assert shown(s) == ["partly read"]
        read(s, "film", 1)
        assert shown(s) == ["done"] and agent_status(s["sub"], "sub", "", None).open_requests == 0
        s.wait(IDLE_S + 1)
        assert shown(s) == ["done"] and not s["sub"].subscriber.is_busy
        assert s.told("sub", RequestOpened)[0].patience_s == 0
        for index in range(2):
            read(s, "film", index)
        s.do(s["sub"].stop())
        assert [one.state for one in s["sub"].subscriber.requests.values()] == ["done"] * 2


def test_many_streams_push_out_neither_one_that_is_being_read_nor_the_owners_requests(monkeypatch):
    monkeypatch.setattr(streaming, "MOST_IDLE", 20)
    monkeypatch.setattr(journal, "ENDED_KEPT", 3)
    with story() as s:
        s.add("sub", slots=0)
        s.publish(own=1, film=2, **{f"part{at}": 0.01 for at in range(30)})
        own, sub = s.get("sub", "own", 0), s["sub"]
        with sub.streaming.reading(signed(s, "film")):
            read(s, "film")
            for at in range(30):
                read(s, f"part{at}")
            s.wait(1)
            paid_bytes = sub.ledger.origin
            for name in ("film", f"part{30 - FEW_IDLE - 2}"):
                read(s, name)
            assert (sub.ledger.origin, len(sub.subscriber.assemblies)) == (paid_bytes, 21)
        assert own.id in sub.subscriber.requests
