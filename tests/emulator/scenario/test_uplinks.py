"""Runs in which nodes have an uplink only at times."""

import json
import math
from dataclasses import replace

import pytest

import sidehop
from emulator.results.explain import explain_journey, journeys
from emulator.results.recording import Recording
from emulator.scenario.catalogue import Publication
from emulator.scenario.inputs import prepare
from emulator.scenario.scenario import Role
from emulator.scenario.uplinks import OnlineHours, OnlineSpan, UplinkSchedule
from emulator.scenario.workload import Ask
from emulator.traces.readers.uplinks import read_uplinks
from emulator.traces.trace import Meeting
from emulator.world.links import IDEAL
from protocol.errors import BadInput
from protocol.units import DAY_S, HOUR_S
from tests.emulator.scenario.test_catalogue import table
from tests.emulator.scenario.test_scenarios import SMALL, pair, run_of
from tests.support.story import SEGMENT

HEADER = "node,start,end,cost\n"
MARCH_S = 1709251200


def apart(*meetings, **options):
    """`sub` and `seed` are in the trace, but meet only as given."""
    return pair(Meeting(0, 0, "sub", "x"), Meeting(0, 0, "seed", "y"), *meetings, **options)


def online(*spans_s, cost="metered"):
    return {"sub": [OnlineSpan(*span_s, cost) for span_s in spans_s]}


@pytest.mark.parametrize(
    ("rows", "span_s"),
    [
        ("a,5,7.5,Free", (5, 7.5)),
        ("a,,,free", (-math.inf, math.inf)),
        ("a,5,inf,unmetered", (5, math.inf)),
        ("a,5000,9999999999999,free", (5000, 9999999999999)),
        (f"a,0,{MARCH_S}000,free", (0, MARCH_S)),
        (f"a,{MARCH_S}000,,free", (MARCH_S, math.inf)),
        ("a,2024-03-01,2024-03-01T02:00+01:00,free", (MARCH_S, MARCH_S + HOUR_S)),
        ("a,01/03/2024,13/03/2024,free", (MARCH_S, MARCH_S + 12 * DAY_S)),
    ],
)
def test_a_row_has_seconds_or_dates_or_no_limit(tmp_path, rows, span_s):
    assert read_uplinks(table(tmp_path, HEADER + rows)) == {"a": [(*span_s, "free")]}


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("a,9,5,free", "line 3: it ends before it starts"),
        ("a,1,5,cheap", "line 3: an uplink cannot be 'cheap'"),
        ("a,1,5,", "line 3: the cost is missing"),
        (",1,5,free", "line 3: the node is missing"),
        ("a,1,soon,free", "line 3: 'soon' is not a time"),
    ],
)
def test_a_bad_row_is_refused_with_its_line(tmp_path, row, cause):
    with pytest.raises(BadInput, match=cause):
        read_uplinks(table(tmp_path, f"{HEADER}b,1,2,free\n{row}\n"))


def test_rows_that_touch_or_overlap_are_one_and_the_free_link_is_used():
    rows = [(20, 30, "metered"), (0, 20, "metered"), (5, 8, "free"), (6, 9, "free"), (40, 40, "free")]
    schedule = UplinkSchedule.of(OnlineSpan(*row) for row in rows)
    assert schedule == UplinkSchedule([-math.inf, 0, 5, 9, 30], [None, "metered", "free", "metered", None])


def test_unknown_nodes_and_times_on_another_base_are_told_of():
    with pytest.raises(BadInput, match="no node of --uplinks is in the trace"):
        prepare(apart(uplinks={"Sub": []}), 1)
    notes = " ".join(prepare(apart(uplinks={"z": [], **online((MARCH_S, math.inf))}), 1).notes)
    for words in ("such as 'z'", "--uplinks fall outside the run", "1 node had no uplink for the free"):
        assert words in notes


def test_each_node_is_online_at_hours_of_its_own_or_all_at_the_same():
    def days(text, seed=1):
        scenario = replace(SMALL, online=OnlineHours.parse(text), uplinks={"n1": []})
        uplinks = prepare(replace(scenario, devices={"n2": Role(has_free_uplink=True)}), seed).uplinks
        assert uplinks.pop("n1").costs == [None] and "metered" not in uplinks["n2"].costs
        minutes_s = range(0, int(2 * DAY_S), 600)
        return [tuple(at_s / HOUR_S for at_s in minutes_s if one.cost_at(at_s)) for one in uplinks.values()]

    assert {len(one) for one in days("2h")} == {24} and len(set(days("2h"))) > 9
    assert days("2h") == days("2h") != days("2h", seed=2)
    assert set(days("23:50-0:10")) == {(0, 23 + 5 / 6, 24, 47 + 5 / 6)}
    assert set(days("0")) == {()} and {len(one) for one in days("00:00-24:00")} == {288}


@pytest.mark.parametrize("text", ["25h", "2", "19-21", "19:00-19:00", "19:00-24:30", ""])
def test_online_hours_that_are_no_part_of_a_day_are_refused(text):
    with pytest.raises(BadInput, match="like 2h, or like 19:00-21:00"):
        OnlineHours.parse(text)


@pytest.mark.parametrize(
    ("spans_s", "meetings", "stranded", "in_time", "late", "failure", "saving"),
    [
        ([(0, 200), (1100, 1200)], [], 0, 1, 0, 1, 0),
        ([(0, 200)], [(300, 400)], 0, 1, 0, 0, 1),
        ([(1000, 1200)], [], 0, 1, 0, 1, 0),
        ([(0, 200)], [], 1, 0, 0, 1, 0),
        ([(0, 0)], [], 1, 0, 0, 1, 0),
        ([(0, 200)], [(2000, 2100)], 1, 0, 1, 1, 1),
        ([(0, 200), (5000, 6000)], [], 1, 0, 1, 1, 0),
        ([(5000, 6000)], [], 1, 0, 1, 1, 0),
        ([(0, 1102), (5000, 6000)], [], 1, 0, 1, 1, 0),
    ],
)
def test_a_request_is_stranded_with_no_uplink_to_finish_on_and_then_flatters_no_figure(
    spans_s, meetings, stranded, in_time, late, failure, saving
):
    run = run_of(apart(*(Meeting(*one, "seed", "sub") for one in meetings), uplinks=online(*spans_s)))
    assert (run.requests, run.requested_bytes, run.stranded) == (1, SEGMENT, stranded)
    assert (run.in_time_bytes, run.late_bytes) == (in_time * SEGMENT, late * SEGMENT)
    assert (run.failure_rate, run.cellular_saving) == (failure, pytest.approx(saving, abs=0.01))
    assert run.metered_share == run.uplink_bytes.metered / SEGMENT


def test_a_file_that_a_device_never_heard_of_counts_at_its_true_size_and_is_explained():
    catalogue, recording = {"film": Publication(5_000_000, 50)}, Recording()
    run = run_of(apart(uplinks=online((0, 10)), catalogue=catalogue, placement=None), recording=recording)
    assert (run.stranded, run.requested_bytes, run.segments, run.offloaded) == (1, 5_000_000, 3, 0)
    (journey,) = journeys(recording.entries)
    lines, outcome = explain_journey(journey, [])
    assert lines[1] == (0, "sub has no uplink") and "never came whole: sub was stranded" in outcome


@pytest.mark.parametrize(("back_s", "stranded"), [(10_500, 0), (400 * DAY_S, 1)])
def test_patience_and_uplinks_go_on_after_the_last_contact_but_the_run_ends(back_s, stranded):
    uplinks = {"sub": [OnlineSpan(0, 9950, "metered"), OnlineSpan(back_s, math.inf, "free")]}
    run = run_of(apart(uplinks=uplinks, requests=[Ask(9900, "sub", "film")], cold_start=True, placement=None))
    assert (run.stranded, run.late_bytes, run.uplink_bytes.metered_origin) == (stranded, 0, 0)


def test_an_outage_holds_for_a_node_that_joins_or_crashes_in_it():
    scenario = apart(
        uplinks=online((0, 5)),
        devices={"sub": Role(joins_s=50)},
        crashes_per_day=100,
        downtime_s=10,
    )
    run = run_of(scenario)
    assert (run.stranded, run.uplink_bytes.metered_origin) == (1, 0)


def test_an_uplink_that_never_goes_changes_nothing():
    scenario = replace(SMALL, until_s=2 * DAY_S, links=IDEAL, crashes_per_day=1)
    run = run_of(scenario)
    assert run == run_of(replace(scenario, online=OnlineHours(DAY_S)))
    assert (run.stranded, run.in_time_bytes, run.late_bytes) == (0, run.requested_bytes, 0)


@pytest.fixture
def scenario(tmp_path):
    files = {
        "trace.csv": "start,end,a,b\n0,1,a,b\n900,901,a,b\n",
        "asks.csv": "time,node,content\n10,a,film\n10,b,song\n",
        "up.csv": "\N{BYTE ORDER MARK}Node;Cost;Start;End\na;metered;0;5,5\n",
        "run.toml": 'trace="trace.csv"\nrequests="asks.csv"\nuplinks="up.csv"\npatience="1m"\nslots=0\n'
        'policy="adaptive"\n',
    }
    for name, text in files.items():
        (tmp_path / name).write_text(text, "utf-8")
    return tmp_path / "run.toml"


def test_stranded_shows_in_each_output_of_a_scenario_file(cli, tmp_path, scenario):
    report, events = tmp_path / "run.html", tmp_path / "run.jsonl"
    header, row = cli("emulate", scenario, "--report", report, "--events", events).out.splitlines()[1:3]
    assert dict(zip(header.split(), row.split(), strict=True))["stranded"] == "0.500"
    assert "<th>Stranded</th>" in report.read_text() and "<td>50.0%</td></tr>" in report.read_text()
    stories = cli("explain", events, "1").out + cli("explain", events, "2").out
    assert stories.count("a was stranded") == 1
    assert [run["stranded"] for run in sidehop.emulate(scenario, online="0")] == [1]
    cli("emulate", scenario, "--events", tmp_path / "up.csv").assert_refused("up.csv")


@pytest.mark.long
def test_a_sweep_varies_the_hours_online(cli, tmp_path, scenario):
    swept = cli("sweep", scenario, "--vary", "online=0,24h", "--workers", "1", "-o", tmp_path / "out.csv")
    lines = (tmp_path / "out.runs.jsonl").read_text().splitlines()
    assert "stranded" in swept.out and [json.loads(line)["run"]["stranded"] for line in lines] == [1, 0.5]
