"""What a run counts as metered, and how it shows that."""

from dataclasses import replace

import pytest
from msgspec.structs import astuple

from coordinator.policies.names import POLICIES
from emulator.results.explain import journeys
from emulator.results.recording import Recording
from emulator.run import emulate
from emulator.scenario.catalogue import Publication
from emulator.scenario.inputs import prepare
from emulator.scenario.scenario import Role
from emulator.scenario.uplinks import OnlineHours
from emulator.scenario.workload import Ask
from emulator.traces.trace import Meeting
from emulator.world.links import IDEAL
from protocol.units import DAY_S
from sidehop.cli.output.run_tables import show_runs
from tests.emulator.scenario.test_scenarios import SMALL, pair, run_of
from tests.support.story import SEGMENT, SLOW, story

MEETING = Meeting(200, 300, "seed", "sub")
FREE = Role(has_free_uplink=True)


def columns(run):
    header, row = show_runs([run]).splitlines()[1:3]
    return dict(zip(header.split(), row.split(), strict=True))


def test_a_small_file_from_the_origin_saves_nothing():
    run = run_of(pair(catalogue={"film": Publication(50_000)}, requests=[Ask(100, "x", "film")]))
    assert run.requested_bytes == 50_000
    assert run.metered_share == pytest.approx(1 + run.bytes.control / 50_000) == 1 - run.cellular_saving


def test_what_came_from_the_origin_and_was_wasted_is_metered():
    scenario = pair(requests=[Ask(100, "x", "film")], placement=None, slots=0)
    run = emulate(scenario, replace(prepare(scenario, 1), crashes=[(1102, 1200, "x")]), POLICIES["static"], 1)
    assert run.bytes.wasted == pytest.approx(SEGMENT / 2, rel=0.01)
    assert run.metered_share == pytest.approx(1.5, abs=0.01)


def test_a_free_uplink_is_counted_apart_also_after_its_agent_has_stopped():
    runs = [
        run_of(pair(MEETING, cold_start=True, devices={"seed": role}))
        for role in (Role(), FREE._replace(leaves_s=5000))
    ]
    assert [run.metered_share for run in runs] == pytest.approx([1, 0], abs=0.01)
    assert runs[1].uplink_bytes.free_origin == SEGMENT and runs[1].uplink_bytes.free_control > 0
    assert [columns(run).get("free") for run in runs] == [None, "2"]


def test_bytes_count_by_what_the_uplink_cost_as_they_passed():
    with story(links=SLOW) as s:
        s.add("sub", slots=0)
        s.publish(film=3)
        s.get("sub", "film", 0)
        s.wait(4.5)
        s.world.modems["sub"].unmetered = True
        s["sub"].uplink_changed()
        s.wait(60)
        carried = s["sub"].uplink_bytes
        assert (carried.metered_origin, carried.free_origin) == (SEGMENT, 2 * SEGMENT)
        assert 0 < carried.free_control == s["sub"].ledger.control - carried.metered_control


def test_local_hits_are_shown_apart_from_what_peers_gave():
    asks = [Ask(100, node, "film") for node in ("sub", "x", "seed")] + [Ask(5000, "seed", "film")]
    run = run_of(pair(MEETING, requests=asks))
    shown = columns(run)
    assert [shown[name] for name in ("local", "peers", "failure")] == ["0.500", "0.250", "0.250"]
    assert run.failure_rate < run.met_nobody and "floor" not in show_runs([run])


@pytest.mark.parametrize("words", [("emulate", "--report"), ("sweep", "--workers", "1", "-o")])
def test_a_free_first_placement_is_labelled_as_the_papers_setting(cli, tmp_path, words):
    tiny = "--nodes", "7", "--until", "1d", "--contents", "5", "--patience", "3h", "--policy", "lru"
    for flags, count in (((), 1), (("--cold-start",), 0)):
        out = cli(*words, tmp_path / "out", *tiny, *flags).out
        assert "metered" in out and out.count("The paper's setting") == count
        if "--report" in words:
            assert (tmp_path / "out").read_text().count("first placement is free") == count


RELAYED = (
    Meeting(1, 9, "sub", "friend"),
    Meeting(300, 310, "friend", "seed"),
    Meeting(600, 610, "friend", "sub"),
)


def test_each_request_has_its_delay_and_its_hops():
    asks = [Ask(100, node, "film") for node in ("sub", "x", "seed")] + [Ask(150, "y", "film")]
    scenario = pair(*RELAYED, Meeting(350, 360, "y", "seed"), requests=asks, links=IDEAL)
    run = run_of(scenario, recording=(recording := Recording()))
    assert {one.node: (one.outcome, one.delay_s, one.hops) for one in recording.outcomes} == {
        "seed": ("offloaded", 0, 0),
        "y": ("offloaded", 200, 1),
        "sub": ("offloaded", 500, 2),
        "x": ("origin", 1000, None),
    }
    assert (run.hop_counts, run.mean_hops) == ([1, 1, 1], 1.5)
    assert astuple(run.delay_s) == pytest.approx((425, 350, 850, 985))
    assert astuple(run.offloaded_delay_s) == pytest.approx((700 / 3, 200, 440, 494))


def test_a_run_that_offloads_nothing_has_no_such_delay_and_no_hops():
    run = run_of(pair(requests=[Ask(100, "x", "film")]))
    assert (run.offloaded_delay_s.p50, run.hop_counts, run.mean_hops) == (None, [], None)


def test_the_outcomes_add_up_to_the_run_and_are_numbered_as_the_journeys_are():
    scenario = replace(
        SMALL, until_s=3 * DAY_S, segments=2, crashes_per_day=2, online=OnlineHours.parse("9h")
    )
    run = run_of(scenario, recording=(recording := Recording()))
    outcomes = recording.outcomes
    assert [(one.request, one.node, one.content, one.outcome == "stranded") for one in outcomes] == [
        (one.number, one.subscriber, one.content, one.is_stranded) for one in journeys(recording.entries)
    ]
    assert (len(outcomes), sum(one.size_bytes for one in outcomes)) == (run.requests, run.requested_bytes)
    assert sum(run.hop_counts) == run.offloaded > 0 and run.stranded
