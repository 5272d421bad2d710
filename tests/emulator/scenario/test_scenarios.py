"""Worlds, workloads, and nodes that differ, come, go and crash."""

import math
from collections import Counter
from dataclasses import replace

import numpy as np
import pytest

from coordinator.planning.contact_processes import Pareto, Poisson
from coordinator.policies.names import POLICIES
from coordinator.settings import PlanSettings
from emulator.results.confidence import of_share, over_seeds
from emulator.results.explain import explain_journey, journeys
from emulator.results.recording import Recording
from emulator.run import emulate
from emulator.scenario.inputs import prepare
from emulator.scenario.scenario import Role, Scenario
from emulator.scenario.workload import FLASH_S, Ask, RequestPattern
from emulator.traces.generators import Place, waypoint
from emulator.traces.readers.tables import read_devices
from emulator.traces.trace import Meeting, Trace
from emulator.traces.tracks import Tracks
from emulator.world.disk import HashingStorage
from emulator.world.links import IDEAL
from protocol.errors import BadInput
from protocol.units import DAY_S, HOUR_S
from sidehop.cli.options.plan_inputs import fit_trace
from tests.support.story import SLOW

SMALL = Scenario(place=Place(nodes=14), until_s=5 * DAY_S, contents=20, slots=4, patience_s=DAY_S)


def run_of(scenario, policy="paper", recording=None):
    return emulate(scenario, prepare(scenario, 1), POLICIES[policy], 1, recording)


def pair(*meetings, **options):
    """`sub` asks at 100 for the film, which `seed` holds."""
    trace = Trace.of([Meeting(0, 0, "x", "y"), Meeting(9999, 9999, "x", "y"), *meetings], "test")
    options = {
        "requests": [Ask(100, "sub", "film")],
        "placement": [("seed", "film")],
        "links": SLOW,
        "patience_s": 1000,
    } | options
    return Scenario(trace, **options)


@pytest.mark.parametrize(("name", "process"), [("poisson", Poisson), ("heavy-tailed", Pareto)])
def test_pairs_meet_as_their_process_says(name, process):
    fitted = fit_trace(Place(name, nodes=140, stranger_rate=0).trace(60 * DAY_S, 1), DAY_S, friends=6)
    days = [0.1, 0.5, 2]
    assert fitted.friends.silence(days) == pytest.approx(process(2).silence(days), abs=0.04)
    strangers = Place(name, nodes=200, friends=0, shape=3).trace(20 * DAY_S, 1)
    assert len(strangers.meetings) == pytest.approx(200 * 10 / 2 * 20, rel=0.05)


def test_waypoint_contacts_are_just_the_times_within_range():
    random, span_s = np.random.default_rng(1), 3 * DAY_S
    one, other = (waypoint.walk(random, span_s, 300) for _ in range(2))
    times_s = np.arange(0.5, span_s, 1.0)
    is_near = abs(np.interp(times_s, *one) - np.interp(times_s, *other)) < 50
    trace = Tracks.of_walks({"a": one, "b": other}).trace(50, "waypoint", span_s)
    starts_s, ends_s, *_ = zip(*trace.meetings, strict=True)
    assert (
        is_near == (np.searchsorted(starts_s, times_s) > np.searchsorted(ends_s, times_s))
    ).all() and is_near.any()
    assert len(Place("waypoint", nodes=9, range_m=9000).trace(DAY_S, 1).meetings) == 36


def test_buses_and_stations_are_met_by_commuters_and_request_nothing():
    inputs = prepare(replace(SMALL, place=Place(nodes=14, buses=1, stations=2)), 1)
    assert Counter(inputs.kinds.values()) == {"person": 14, "bus": 1, "station": 2}
    assert sum("bus0" in meeting for meeting in inputs.meetings) == pytest.approx(14 * 5 * 2 * 0.7, rel=0.2)
    assert all(inputs.kinds[ask.node] == "person" for ask in inputs.workload.asks)


def test_popularity_drifts_and_crowds_flash():
    people, contents, span_s = (
        [f"p{at}" for at in range(100)],
        [f"c{at}" for at in range(50)],
        (0, 40 * DAY_S),
    )

    def favourites(request_pattern):
        asks = request_pattern.workload(people, contents, span_s, 1).asks
        return {
            Counter(ask.content for ask in asks if ask.at_s // DAY_S == day).most_common(1)[0][0]
            for day in range(40)
        }

    assert (
        favourites(RequestPattern(2, 3)) == {"c0"}
        and 4 <= len(favourites(RequestPattern(2, 3, drift_s=5 * DAY_S))) <= 16
    )
    crowd = (
        RequestPattern(requests_per_day=0, flash_crowds=1, flash_share=0.3)
        .workload(people, contents, span_s, 1)
        .asks
    )
    assert len({ask.node for ask in crowd}) == 30 and len({ask.content for ask in crowd}) == 1
    assert crowd[-1].at_s - crowd[0].at_s < FLASH_S


def test_the_plan_follows_known_demand_as_it_drifts():
    drifting = replace(
        SMALL,
        request_pattern=RequestPattern(3, 2, drift_s=DAY_S),
        until_s=9 * DAY_S,
        known_demand=True,
        fill_budget_bytes=10**9,
    )
    steady = replace(drifting, request_pattern=RequestPattern(3, 2))
    assert (
        run_of(drifting, "static").bytes.seed_fill_origin
        > 3 * run_of(steady, "static").bytes.seed_fill_origin
    )


def test_outside_devices_seed_but_never_relay_or_request():
    people = [f"p{at}" for at in range(5)]
    meetings = [Meeting(at * 300, at * 300, people[at % 5], f"x{at}") for at in range(2000)]
    trace = replace(Trace.of(meetings, "test"), outside=frozenset(f"x{at}" for at in range(2000)))
    scenario = Scenario(
        trace,
        warmup_s=2 * DAY_S,
        contents=200,
        slots=2,
        patience_s=DAY_S,
        known_demand=True,
        links=IDEAL,
        request_pattern=RequestPattern(requests_per_day=3),
    )
    seeded, ignored = (
        run_of(scenario, recording=(recording := Recording())),
        run_of(replace(scenario, outside="ignore")),
    )
    assert {entry["node"] for entry in recording.entries} == {None, *people}
    assert seeded.requests == ignored.requests and seeded.failure_rate < 0.5 < 0.8 < ignored.failure_rate


@pytest.mark.parametrize(
    ("roles", "offloaded"),
    [
        ({}, 1),
        ({"seed": Role(wifi_bytes_per_s=1e5)}, 0),
        ({"seed": Role(leaves_s=150)}, 0),
        ({"seed": Role(leaves_s=300)}, 1),
        ({"sub": Role(joins_s=50)}, 1),
    ],
)
def test_a_node_has_its_own_link_and_its_own_time(roles, offloaded):
    run = run_of(pair(Meeting(200, 210, "seed", "sub"), devices=roles))
    assert (run.requests, run.offloaded) == (1, offloaded)


def test_a_node_has_its_own_storage_and_uplink():
    recording = Recording()
    run_of(
        pair(
            Meeting(1, 1, "seed", "sub"), devices={"sub": Role(uplink_bytes_per_s=1e4), "x": Role(slots=100)}
        ),
        recording=recording,
    )
    assert (
        journeys(recording.entries)[0].ended_s == pytest.approx(100 + 1000 + 200)
        and recording.splits[0].quota_bytes == 160 * 2_000_000
    )
    with pytest.raises(BadInput, match="which has 0 B; raise --slots"):
        prepare(pair(Meeting(1, 1, "seed", "sub"), devices={"seed": Role(slots=0)}), 1)


@pytest.mark.parametrize(("down_s", "up_s", "offloaded"), [(90, 150, 1), (201, 205, 1), (150, 250, 0)])
def test_a_crash_loses_no_request_and_a_contact_goes_on_after_it(down_s, up_s, offloaded):
    scenario = pair(Meeting(200, 210, "seed", "sub"))
    run = emulate(
        scenario, replace(prepare(scenario, 1), crashes=[(down_s, up_s, "sub")]), POLICIES["paper"], 1
    )
    assert (run.segments, run.offloaded, run.bytes.wasted) == (1, offloaded, 1_000_000 * (down_s == 201))


def test_every_request_ends_in_a_fleet_that_keeps_crashing():
    churning = replace(
        SMALL, crashes_per_day=6, downtime_s=2 * HOUR_S, segments=2, devices={"n1": Role(joins_s=3 * DAY_S)}
    )
    run, calm = run_of(churning), run_of(replace(churning, crashes_per_day=0))
    assert run.segments == 2 * run.requests == calm.segments and run.digest != calm.digest


def test_the_devices_table(tmp_path):
    path = tmp_path / "devices.csv"
    path.write_text(
        "Node;Kind;Friends;Slots;WiFi speed;Joins;Leaves\n7.0;Access point;;;;;\nb;;7 c;5;1MB/s;1d;36h\n"
    )
    assert read_devices(path) == {
        "7": Role("access-point"),
        "b": Role(None, ("7", "c"), 5, 1e6, None, DAY_S, 1.5 * DAY_S),
    }
    for row, cause in (
        ("a,tram,,", "no kind 'tram'"),
        ("a,,2d,1d", "leaves before"),
        ("a,,5,", "not a duration"),
    ):
        path.write_text(f"node,kind,joins,leaves\n{row}\n")
        with pytest.raises(BadInput, match=f"line 2: .*{cause}"):
            read_devices(path)


def test_real_bytes_are_hashed_and_change_nothing(monkeypatch):
    hashed, verify = [], HashingStorage.verify
    monkeypatch.setattr(HashingStorage, "verify", lambda *words: hashed.append(words[2]) or verify(*words))
    scenario = replace(
        SMALL, until_s=3 * DAY_S, segment_bytes=10**6, links=replace(SLOW, wifi_bytes_per_s=2000)
    )
    assert run_of(replace(scenario, real_bytes=True)) == run_of(scenario)
    assert all(isinstance(chunk, bytes) for chunks in hashed for chunk in chunks) and any(
        chunks[1:] for chunks in hashed
    )


MET_FRIEND, PICK_UP = Meeting(10, 20, "friend", "sub"), Meeting(300, 310, "friend", "seed")


@pytest.mark.parametrize(
    ("meetings", "outcome"),
    [
        ([MET_FRIEND, PICK_UP, Meeting(500, 510, "friend", "sub")], "It was offloaded."),
        ([MET_FRIEND, PICK_UP], "sub met nobody in that time"),
        ([MET_FRIEND, PICK_UP, Meeting(200, 210, "friend", "sub")], "did not meet friend after the pick-up"),
        (
            [MET_FRIEND, Meeting(1, 1, "seed", "x"), Meeting(200, 210, "friend", "sub")],
            "no relay picked it up",
        ),
        ([Meeting(200, 201, "seed", "sub")], "sub met seed, but too briefly"),
    ],
)
def test_a_requests_story_says_why(meetings, outcome):
    scenario, recording = pair(*meetings, plan=PlanSettings(relay_reserve=0.1)), Recording()
    run_of(scenario, recording=recording)
    lines, told = explain_journey(*journeys(recording.entries), scenario.trace.meetings)
    assert outcome in told and ("friend picks it up from the seed seed" in dict(lines).values()) == (
        PICK_UP in meetings
    )


def test_intervals_match_the_tables():
    assert over_seeds([1, 2, 3]) == pytest.approx((2, 2 - 4.303 / math.sqrt(3), 2 + 4.303 / math.sqrt(3)))
    values = list(range(21))
    assert (over_seeds(values).high - 10) / np.std(values, ddof=1) * math.sqrt(21) == pytest.approx(
        2.086, abs=1e-3
    )
    assert of_share(0.1, 50) == pytest.approx((0.1, 0.0435, 0.2136), abs=1e-4)
