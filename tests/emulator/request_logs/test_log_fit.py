"""A log on a trace: who makes its requests, and when."""

import csv
import json
import subprocess

import pytest

from coordinator.policies.names import POLICIES
from emulator.scenario.inputs import prepare
from protocol.errors import BadInput
from sidehop.cli.options.scenario import DEFAULTS, with_options
from sidehop.demo.processes import SIDEHOP

CONTACTS = "start,end,a,b\n0,600,anna,bob\n1200,1800,bob,carla\n7200,9000,dave,bob\n"
DATED = (
    "start,end,a,b\n2024-03-01 08:00,2024-03-01 08:10,anna,bob\n2024-03-02 09:00,2024-03-02 09:30,bob,carla\n"
)
SERIAL = "start,end,a,b\n45352.333333,45352.340278,anna,bob\n45353.375,45353.395833,bob,carla\n"
RATINGS = "userId,movieId,rating,timestamp\n1,10,4.0,964980000\n1,30,3.5,964981000\n2,10,5.0,964990000\n"
UPLINKS = "node,start,end,cost\nanna,45352.375,45353.25,free\nbob,0,0,metered\ncarla,45353,,free\n"


@pytest.fixture
def inputs(tmp_path):
    def inputs(seed=1, **given):
        options = {"trace": CONTACTS, "patience": "1000s"} | given
        for name, text in options.items():
            if "\n" in text:
                options[name] = tmp_path / f"{name}{len(text)}"
                options[name].write_text(text)
        return prepare(with_options(DEFAULTS, options).scenario(), seed)

    return inputs


def test_a_log_from_elsewhere_keeps_who_asked_for_what_and_fills_the_run(inputs):
    fitted = inputs(requests=RATINGS)
    first, second, third = fitted.workload.asks
    assert [(ask.at_s, ask.content) for ask in (first, second, third)] == [
        (0, "10"),
        (800, "30"),
        (8000, "10"),
    ]
    assert first.node == second.node != third.node and len(fitted.kinds) == 4
    assert "dealt its 2 users out to 2 of the trace's 4 people" in fitted.notes[1]
    assert inputs(requests=RATINGS).workload == fitted.workload
    assert len({inputs(seed, requests=RATINGS).workload.asks[0].node for seed in range(9)}) > 1


def test_a_logs_sizes_leave_segments_unused_and_that_is_said(inputs):
    assert "--segments has no effect" in inputs(requests="ts,url,bytes\n5,f,9\n", segments="3").notes[1]
    assert "--segments" not in " ".join(inputs(requests=RATINGS, segments="3").notes)


def test_a_folder_of_logs_is_read_again_once_one_of_them_has_grown(tmp_path):
    options = with_options(DEFAULTS, {"requests": tmp_path})
    for count in (1, 2):
        (tmp_path / "access.log").write_text('{"ts": 5, "url": "f"}\n' * count)
        assert len(options.scenario().requests) == count


def test_shifted_times_keep_their_gaps(inputs):
    fitted = inputs(requests=RATINGS, request_times="shift", warmup="100s")
    assert [ask.at_s for ask in fitted.workload.asks] == [100, 1100]
    assert "left out 1 request after" in fitted.notes[-1]


def test_only_people_get_the_users_of_a_log(inputs):
    log = "ts,url\n" + "".join(f"{at},f\n" for at in range(50))
    asks = inputs(requests=log, devices="node,kind\nbob,access-point\n").workload.asks
    assert {ask.node for ask in asks} == {"anna", "carla", "dave"}


def test_a_log_in_the_traces_names_is_taken_as_it_stands(inputs):
    assert inputs(requests="ts,user,url\n50,carla,f\n").workload.asks[0][:3] == (50, "carla", "f")


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({"requests": "ts,user,url\n5,anna,f\n6,Bob,f\n"}, "but also 'Bob', which is no node"),
        ({"requests": "time,node,content\n5,u1,f\n"}, "or --request-users spread"),
        ({"requests": "time,node,content\n1e9,bob,f\n"}, "or --request-times stretch"),
        ({"requests": "ts,url\n5,f\n", "request_users": "exact"}, "rows with no user"),
        ({"requests": "1 C M1 anna bob 5\n", "request_times": "shift"}, "keep their hosts and times"),
        ({"requests": "1 C M1 anna bob 5\n", "placement": "node,content\nbob,f\n"}, "drop --catalogue"),
        ({"uplinks": UPLINKS}, "45353 look like a spreadsheet's dates, but the trace has no such days"),
        ({"uplinks": "node,start,end,cost\nanna,45352,45354,free\n"}, "look like a spreadsheet's dates"),
    ],
)
def test_what_does_not_fit_the_trace_is_refused_with_the_remedy(inputs, given, cause):
    with pytest.raises(BadInput, match=cause):
        inputs(**given)


@pytest.mark.parametrize("trace", [{"trace": DATED}, {"trace": SERIAL, "time_unit": "d"}])
def test_a_spreadsheets_dates_are_put_on_the_traces_clock(inputs, trace):
    fitted = inputs(
        uplinks=UPLINKS,
        catalogue="name,size,published\nf,9,45352.5\n",
        requests="time,node,content\n45352.541667,anna,f\n",
        **trace,
    )

    def hours(times_s):
        return [round((at_s - fitted.start_s) / 3600, 4) for at_s in times_s]

    assert [hours(one.times_s[1:]) for one in fitted.uplinks.values()] == [[1, 22], [], [16]]
    assert hours(ask.at_s for ask in fitted.workload.asks) == [5]


def test_seconds_that_could_be_such_dates_stay_seconds(inputs):
    uplinks = "node,start,end,cost\nanna,43200,43260,free\n"
    assert inputs(uplinks=uplinks).uplinks["anna"].times_s[1:] == [43200, 43260]


def test_a_message_leaves_its_source_with_no_download_and_hosts_go_by_number(cli, tmp_path):
    (tmp_path / "trace").write_text("0 CONN 0 2 up\n9 CONN 0 2 down\n50 CONN 0 1 up\n90 CONN 0 1 down\n")
    (tmp_path / "messages").write_text("20 C M1 p0 p1 300k\n20 C M2 p0 p2 100k\n")
    files = (
        "--trace",
        tmp_path / "trace",
        "--requests",
        tmp_path / "messages",
        "--per-request",
        tmp_path / "rows",
    )
    words = "--policy", "static", "--patience", "100s", "--ideal-links", "--json"
    (run,) = cli("emulate", *files, *words).json()["runs"]
    assert (run["bytes"]["seed"], run["uplink_bytes"]["metered_origin"]) == (300_000, 100_000)
    rows = csv.DictReader((tmp_path / "rows").read_text().splitlines())
    assert [(row["node"], row["outcome"], row["delay_s"]) for row in rows] == [
        ("1", "offloaded", "30.0"),
        ("2", "origin", "100.0"),
    ]


@pytest.mark.parametrize("setting", [[], ["--cold-start"]])
def test_no_policy_moves_a_message_before_it_is_made_and_a_late_source_has_its_own(cli, tmp_path, setting):
    meetings = [(at, at + 9, at // 50 % 3, (at // 50 + 1) % 3) for at in range(0, 1500, 50)]
    (tmp_path / "trace").write_text(
        "start,end,a,b\n" + "".join(f"{s},{e},{a},{b}\n" for s, e, a, b in meetings)
    )
    (tmp_path / "requests").write_text("900 C M1 0 1 9k\n920 C M2 2 1 9k\n")
    (tmp_path / "devices").write_text("node,uplink,joins\n1,free,\n2,,100s\n")
    files = [
        word for name in ("trace", "requests", "devices", "events") for word in (f"--{name}", tmp_path / name)
    ]
    words = "--policy", ",".join(POLICIES), "--patience", "500s", "--ideal-links", "--json", *setting
    runs = cli("emulate", *files, *words).json()["runs"]
    entries = map(json.loads, (tmp_path / "events").read_text().splitlines())
    assert min(entry["t"] for entry in entries if entry["event"] == "Transferred") >= 900
    assert {run["policy"]: run["offloaded"] for run in runs}["static"] == 2


def test_an_option_for_a_log_draws_a_warning_without_one(cli):
    small = "--nodes", "7", "--until", "1d", "--contents", "2", "--patience", "1h", "--policy", "static"
    assert "--request-times has no effect without" in cli("emulate", *small, "--request-times", "shift").err


@pytest.mark.long
@pytest.mark.parametrize("command", ["emulate --report out", "sweep --vary slots=1,2 -o out"])
def test_each_warning_is_printed_once(tmp_path, command):
    tables = {"trace": CONTACTS, "requests": RATINGS, "placement": "node,content,why\nbob,10,x\n"}
    words = [*command.split(), "--policy", "static", "--seed", "1", "--patience", "1000s"]
    for name, text in tables.items():
        (tmp_path / name).write_text(text)
        words += f"--{name}", name
    err = subprocess.run([*SIDEHOP, *words], cwd=tmp_path, capture_output=True, text=True, check=True).stderr
    assert err.count("sidehop: placement: 'why' went unused") == err.count("dealt its 2 users") == 1
