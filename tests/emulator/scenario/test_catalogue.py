"""Runs over a catalogue, and from empty stores."""

import math
from dataclasses import replace

import pytest

import sidehop
from coordinator.policies.names import POLICIES
from emulator.run import emulate
from emulator.scenario.catalogue import Publication
from emulator.scenario.inputs import prepare
from emulator.scenario.scenario import Role
from emulator.scenario.workload import Ask, RequestPattern
from emulator.traces.readers.tables import read_catalogue, read_devices
from emulator.traces.trace import Meeting
from protocol.errors import BadInput
from protocol.units import DAY_S
from tests.emulator.scenario.test_scenarios import SMALL, pair, run_of

MEETING = Meeting(200, 300, "seed", "sub")


def table(tmp_path, text):
    (tmp_path / "table.csv").write_text(text)
    return tmp_path / "table.csv"


@pytest.mark.parametrize(
    ("text", "size_bytes"),
    [
        *[("0", 0), ("6000000.0", 6_000_000), ("6e6", 6_000_000), ('"6,000,000"', 6_000_000)],
        *[("4.096", 4096), ("50 kB", 50_000), ('"1,5 MB"', 1_500_000), ("1.125MB", 1_125_000)],
        *[("2GiB", 2**31), ("12 bytes", 12)],
    ],
)
def test_a_size_is_bytes_or_has_a_unit(tmp_path, text, size_bytes):
    assert read_catalogue(table(tmp_path, f"name,size\na,{text}\n")) == {"a": Publication(size_bytes)}


@pytest.mark.parametrize("text", ["1709251200", "1709251200000", "2024-03-01", "2024-03-01T01:00+01:00"])
def test_a_time_is_seconds_or_a_date_or_blank(tmp_path, text):
    catalogue = read_catalogue(table(tmp_path, f"name,size,published\na,1,\nb,1,{text}\n"))
    assert [one.at_s for one in catalogue.values()] == [-math.inf, 1709251200]


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("b,big,", "'big' is not a size"),
        ("b,-1,", "'-1' is not a size"),
        ("b,1.5,", "'1.5' is not a size"),
        ("b,,", "the size is missing"),
        ("b,1,soon", "'soon' is not a time"),
        ("a,1,", "duplicate of line 2"),
        ("a/b,1,", "a file in line 2"),
        ("../b,1,", "cannot be a content name"),
        ("Total,1,", "looks like a total"),
    ],
)
def test_a_bad_row_is_refused_with_its_line(tmp_path, row, cause):
    with pytest.raises(BadInput, match=f"line 3: .*{cause}"):
        read_catalogue(table(tmp_path, f"name,size,published\na,1,\n{row}\n"))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"catalogue": {"films": Publication(1)}}, "--placement names 'film'.*did you mean 'films'"),
        (
            {"catalogue": {"x": Publication(1)}, "placement": None, "requests": [Ask(1, "x", "film")]},
            "--requests",
        ),
        ({"catalogue": {"film": Publication(1, 160)}}, "at 100 s, 60s before it is published"),
        ({"catalogue": {"film": Publication(1, 1e9)}, "requests": None}, "no file of the catalogue"),
        ({"catalogue": {"film": Publication(41_000_000)}}, "puts 41.0 MB on node 'seed'"),
        ({"catalogue": {"film": Publication(10**13)}}, "5,000,000 segments"),
    ],
)
def test_a_catalogue_that_does_not_fit_the_scenario_is_refused(options, cause):
    with pytest.raises(BadInput, match=cause):
        prepare(pair(MEETING, **options), 1)


def test_times_on_another_base_draw_a_warning():
    catalogue = {"film": Publication(1, -9), "other": Publication(1, -8)}
    assert "before the trace begins" in prepare(pair(MEETING, catalogue=catalogue), 1).notes[-1]


def test_no_request_is_generated_before_its_file_is_published():
    catalogue = {"new": Publication(1, 3 * DAY_S), "old": Publication(1), "never": Publication(1, 9 * DAY_S)}
    scenario = replace(SMALL, catalogue=catalogue, request_pattern=RequestPattern(flash_crowds=9))
    inputs = prepare(scenario, 1)
    assert {ask.content for ask in inputs.workload.asks} == {"new", "old"}
    assert all(ask.at_s >= catalogue[ask.content].at_s for ask in inputs.workload.asks)
    assert "such as 'never'" in inputs.notes[-1]
    assert run_of(scenario).requests == len(inputs.workload.asks)


def test_a_file_can_be_requested_as_it_is_published_even_after_the_last_contact():
    asks = [Ask(100, "sub", "film"), Ask(10_500, "sub", "late")]
    run = run_of(
        pair(MEETING, catalogue={ask.content: Publication(5, ask.at_s) for ask in asks}, requests=asks)
    )
    assert (run.requests, run.segments) == (2, 2)


def test_only_what_is_there_from_the_start_is_placed_for_free():
    late = {"catalogue": {"film": Publication(2_000_000, 50)}}
    runs = [run_of(pair(MEETING, **options)) for options in ({}, {"cold_start": True}, late)]
    assert [(run.offloaded, run.bytes.seed_fill_origin) for run in runs] == [(1, 0), *[(1, 2_000_000)] * 2]


def test_a_node_that_is_down_pins_its_placement_when_it_is_back():
    scenario = pair(MEETING, catalogue={"film": Publication(5, 50)})
    inputs = replace(prepare(scenario, 1), crashes=[(40, 60, "seed")])
    assert emulate(scenario, inputs, POLICIES["static"], 1).offloaded == 1


def test_from_a_cold_start_outside_devices_hold_nothing():
    scenario = pair(MEETING, placement=None, known_demand=True, devices={"sub": Role(slots=0)})
    scenario = replace(scenario, trace=replace(scenario.trace, outside=frozenset({"seed"})))
    cold = replace(scenario, cold_start=True)
    assert [run_of(one, "uniform").offloaded for one in (scenario, cold)] == [1, 0]
    assert "1 outside device held nothing" in prepare(cold, 1).notes[-1]


def test_an_uplink_is_metered_unless_the_devices_table_says_free(tmp_path):
    roles = read_devices(table(tmp_path, "node,uplink\na,Free\nb,metered\nc,\n"))
    assert [role.has_free_uplink for role in roles.values()] == [True, False, False]
    with pytest.raises(BadInput, match="line 2: an uplink cannot be 'wifi'"):
        read_devices(table(tmp_path, "node,uplink\na,wifi\n"))


def test_a_scenario_file_the_api_and_a_sweep_take_both_options(cli, tmp_path):
    table(tmp_path, "name,size\npage,50kB\nempty,0\n")
    (file := tmp_path / "s.toml").write_text(
        'catalogue = "table.csv"\ncold-start = true\nnodes = 7\n'
        'until = "2d"\npatience = "3h"\npolicy = "static"\n'
    )
    done = cli("emulate", file, "--segments", "3", "--json")
    assert "--segments has no effect with --catalogue" in done.err
    (cold,) = done.json()["runs"]
    assert 0 < cold["segments"] < cold["requests"], "an empty file has none"
    swept = cli(
        "sweep", file, "--vary", "cold-start=true,false", "--workers", "1", "-o", tmp_path / "o.csv", "--json"
    )
    runs = [cold, *sidehop.emulate(file, cold_start=False)]
    assert [run["digest"] for run in swept.json()["runs"]] == [run["digest"] for run in runs]
    assert runs[0]["bytes"]["origin"] > runs[1]["bytes"]["origin"]
    cli("emulate", file, "--events", tmp_path / "table.csv").assert_refused("another name")
