"""What the links cost, and that a seed fixes a run."""

import asyncio
import os
import socket
from collections import Counter
from dataclasses import replace

import pytest

from agent.requests.request import State
from coordinator.policies.names import POLICIES
from emulator.run import emulate
from emulator.scenario.inputs import prepare
from emulator.scenario.scenario import Scenario
from emulator.scenario.workload import Ask, RequestPattern
from emulator.traces.generators import Place
from emulator.traces.generators.campus import campus
from emulator.traces.trace import Meeting, Trace
from emulator.world.links import IDEAL
from emulator.world.loop import VirtualLoop
from protocol.units import DAY_S, HOUR_S
from tests.support.real import sidehop
from tests.support.story import SEGMENT, SLOW, introduce, story

SMALL = Scenario(place=Place(nodes=21), until_s=6 * DAY_S, contents=60, slots=5, patience_s=DAY_S)


def time_to_finish(s, request):
    start_s = s.world.loop.now()
    s.do(s["sub"].subscriber.wait(request.id, DAY_S))
    assert request.state is State.DONE
    return s.world.loop.now() - start_s


def test_link_set_up_is_paid_once_in_a_contact():
    with story(links=replace(SLOW, setup_s=3)) as s:
        introduce(s, segments=2)
        request = s.get("sub", "film")
        s.meet("sub", "seed", None)
        assert time_to_finish(s, request) == pytest.approx(3 + 2 * 2)


def test_contacts_shorter_than_the_discovery_delay_are_missed():
    with story(links=replace(IDEAL, discovery_s=5)) as s:
        s.add("a", "b")
        noticed = 0
        for _ in range(400):
            s.meet("a", "b", None)
            s.wait(2.5)
            noticed += bool(s["a"].encounters.in_range)
            s.part("a", "b")
        assert noticed == pytest.approx(100, abs=25)


def test_a_nodes_transfers_share_its_bandwidth():
    with story(links=SLOW) as s:
        introduce(s, segments=1)
        s.add("other", slots=0)
        request, _ = s.get("sub", "film"), s.get("other", "film")
        s.meet("sub", "seed", None)
        s.meet("other", "seed", 1)
        assert s["other"].transfers.partial_bytes == 500_000
        assert time_to_finish(s, request) == pytest.approx(1.5)


def test_the_uplink_has_a_speed_and_a_latency():
    with story(links=replace(SLOW, uplink_latency_s=0.1)) as s:
        introduce(s, segments=2)
        start_s = s.world.loop.now()
        request = s.get("sub", "film", 0)
        assert s.world.loop.now() - start_s == pytest.approx(0.2, abs=0.01)
        assert time_to_finish(s, request) == pytest.approx(2 * (0.2 + 4))


@pytest.mark.parametrize(
    ("start_s", "end_s", "offloaded"),
    [(50, 100, 0), (50, 101, 1), (100, 100, 1), (199, 199, 1), (200, 300, 0)],
)
def test_a_contact_must_fall_within_the_wait(start_s, end_s, offloaded):
    trace = Trace.of([Meeting(0, 1000, "x", "y"), Meeting(start_s, end_s, "seed", "sub")], "test")
    scenario = Scenario(
        trace, patience_s=100, links=IDEAL, requests=[Ask(100, "sub", "film")], placement=[("seed", "film")]
    )
    assert emulate(scenario, prepare(scenario, 1), POLICIES["static"], 1).offloaded == offloaded


def test_a_run_opens_no_socket_and_charges_nothing_for_the_first_placement(monkeypatch):
    monkeypatch.delattr(socket, "socket")
    scenario = replace(SMALL, segments=2, known_demand=True, links=IDEAL)
    run = emulate(scenario, prepare(scenario, 1), POLICIES["paper"], 1)
    assert run.segments == 2 * run.requests > 0
    assert run.bytes.seed_fill_origin == 0
    moved = run.bytes.seed + run.bytes.relay + run.bytes.relay_fill + run.bytes.seed_fill_peers
    assert moved == run.d2d_transfers * SEGMENT > 0


def test_one_seed_gives_one_digest_in_any_process():
    words = "emulate --nodes 21 --until 6d --contents 60 --slots 5 --policy paper --seed 1,2 --json"
    first, second = (
        sidehop(*words.split(), env=os.environ | {"PYTHONHASHSEED": seed}).json() for seed in "12"
    )
    assert first == second
    assert first["runs"][0]["digest"] != first["runs"][1]["digest"]


def test_generated_requests_begin_after_the_warm_up_and_stop_a_patience_early():
    asks = prepare(
        replace(SMALL, warmup_s=DAY_S, request_pattern=RequestPattern(requests_per_day=50)), 1
    ).workload.asks
    assert DAY_S < asks[0].at_s < 1.01 * DAY_S
    assert 4.99 * DAY_S < asks[-1].at_s < 5 * DAY_S
    popularity = Counter(ask.content for ask in asks)
    assert popularity["c1"] / popularity["c4"] == pytest.approx(4**0.8, rel=0.2)


def test_the_campus_has_friends_and_sleeps_at_night():
    trace = campus(100, 14 * DAY_S, 1)
    assert len(trace.nodes) == 100
    assert not any(meeting.start_s % DAY_S < 7 * HOUR_S for meeting in trace.meetings)
    met = Counter(
        meeting.b if meeting.a == "n0" else meeting.a for meeting in trace.meetings if "n0" in meeting
    )
    assert {peer for peer, _ in met.most_common(6)} == {f"n{number}" for number in range(1, 7)}


def test_an_error_in_the_background_stops_the_emulation():
    async def fail():
        await asyncio.sleep(DAY_S)
        raise ValueError("a bug")

    with story() as s:
        s.add("a")
        s["a"]._tasks.spawn(fail())
        with pytest.raises(ValueError, match="a bug"):
            s.wait(DAY_S)


def test_waiting_for_nothing_is_an_error_and_not_a_hang():
    loop = VirtualLoop()
    with loop.running(), pytest.raises(RuntimeError, match="never happen"):
        loop.complete(asyncio.Event().wait())
