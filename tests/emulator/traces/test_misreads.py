"""Files that are easily read as something that they are not."""

from datetime import timedelta

import pytest

from emulator.traces.readers.assumptions import Overrides
from emulator.traces.readers.tables import read_requests
from emulator.traces.readers.traces import read_trace
from protocol.errors import BadInput
from sidehop import Helpers, Model
from tests.emulator.traces.test_layouts import T, tarred, zipped

MORNING = [(T + 28_800, T + 29_400, "anna", "bob")]
STEPS = "1,1,30,17\n2,1,30,9\n2,20,30,40\n4,1,20,5\n"


@pytest.mark.parametrize(
    "text",
    [
        "start\tend\ta\tb\n2024-03-01 08:00:00\t2024-03-01 08:10:00\tanna\tbob\n",
        "Start time\tEnd time\tNode A\tNode B\n2024-03-01T08:00\t2024-03-01T08:10\tanna\tbob\n",
        "2024-03-01 08:00:00\t2024-03-01 08:10:00\tanna\tbob\n",
        "start end a b\n2024-03-01 08:00:00 2024-03-01 08:10:00 anna bob\n",
        "anna bob 2024-03-01 09:00:00 +0100 2024-03-01 09:10:00 +0100\n",
        "2024-03-01,08:00,2024-03-01,08:10,anna,bob\n",
        f"{T + 28_800} {T + 29_400} anna bob\n",
        f"start\tnote\tend\ta\tb\n{T + 28_800}\t\t{T + 29_400}\tanna\tbob\n",
        "start,end,a,b\n45352.333333,45352.340278,anna,bob\n",
        "start,duration,a,b\n45352.333333,0.006944,anna,bob\n",
    ],
)
def test_dates_are_never_nodes_or_seconds(saved, text):
    assert read_trace(saved(text)).meetings == MORNING


def test_cells_between_tabs_may_hold_spaces_and_tabs_may_stand_for_spaces(saved):
    assert read_trace(saved("20\tAnna K\tBob 2\n40\tAnna K\tBob 2\n")).meetings == [
        (0, 40, "Anna K", "Bob 2")
    ]
    for text in ("1000 1 2\tMED\tADM\n", "1000\t\t1\t2\n", "980 CONN\t1\t2 up\n1000 CONN\t1\t2 down\n"):
        assert read_trace(saved(text)).meetings == [(980, 1000, "1", "2")]


def test_any_column_shows_the_decimal_mark_and_a_doubt_is_refused(saved):
    text = "start;end;a;b\n0;600,5;x;y\n1.200;1.800;y;z\n"
    assert read_trace(saved(text)).meetings == [(0, 600.5, "x", "y"), (1200, 1800, "y", "z")]
    for doubtful in (text.replace(",5", ""), "start\tend\ta\tb\n600\t700\tx\ty\n1.200\t1.800\ty\tz\n"):
        with pytest.raises(BadInput, match=r"line 3: '1\.200' may have a decimal mark"):
            read_trace(saved(doubtful))
    with pytest.raises(BadInput, match="may have a decimal mark"):
        read_requests(saved("time;node;content\n1.200;x;f\n"))
    assert read_trace(saved("start,end,a,b\n1.200,1.800,x,y\n")).meetings == [(1.2, 1.8, "x", "y")]


def test_what_may_be_spreadsheet_dates_draws_a_warning(saved):
    trace = read_trace(path := saved("start,end,a,b\n45352.25,45352.5,x,y\n"))
    assert trace.meetings == [(45352.25, 45352.5, "x", "y")]
    assert "look like spreadsheet dates" in trace.notes[0]
    assert not read_trace(path, Overrides(unit_s=1)).notes


@pytest.mark.parametrize(
    ("text", "what"),
    [
        ("userId,movieId,rating,timestamp\n1,10,4.0,964980000\n", "a request log, with its column 'movieId'"),
        ("time,node,content\n10,b,f\n", "a request log"),
        ("1\t10\t4\t881250949\n2\t10\t3\t881250999\n", "ratings .* last decades"),
        ("1::1193::5::978300760\n", "a log of ratings"),
        ("% bip unweighted\n1 1 1 978300760\n", "two kinds"),
        ('h - - [01/Jul/1995:00:00:01 -0400] "GET /a HTTP/1.0" 200 6245\n', "a web server's"),
        ("1286536309.450 93 10.0.0.1 TCP_MISS/200 507 GET http://h/a - DIRECT/h text/html\n", "proxy's log"),
        ("20 u1 /films/a\n40 u2 /films/b\n", "a request log, since its ids"),
        ("".join(f"{T + t} {t % 15} {1000 + 7 * (t % 15)}\n" for t in range(60)), "a cache trace"),
        ("5 C M1 p0 p1 1000\n", "The ONE's messages"),
        ("0 10.5 20.5\n5 11.5 21.5\n", "positions, since its ids would be decimals"),
        ("time,a,b\n0,39.9001,116.3001\n", "positions, since its ids would be decimals"),
        ("0 1 39.9001 116.3001\n5 1 39.9002 116.3004\n", "seems to hold positions"),
        ("a\t1 Mar 2024 10:00\t5\t9\n", "times such as 1 Mar 2024 10:00 for ids"),
        ("".join(f"{t} {n} {10 + t} 900\n" for t in (0, 10, 20) for n in (0, 1)), "seems to hold positions"),
        ("20,u1,a.mp4\n40,u2,a.mp4\n", "a request log, since its ids"),
        ("20,1,-70\n40,2,-71\n", "like a signal or a coordinate"),
        ("wann,wer,lat,lon\n0,1,39.9,116.3\n", "seems to hold positions"),
        ('{"time": 1, "a": 2, "b": 3}\n', "JSON"),
    ],
    ids=lambda value: value[:24],
)
def test_what_is_no_contact_trace_is_refused_as_what_it_seems(saved, text, what):
    with pytest.raises(BadInput, match=what):
        read_trace(saved(text))


def test_the_user_may_insist_and_a_header_allows_short_decimals(saved):
    assert read_trace(saved("20 1.1 1.2\n"), Overrides(layout="sociopatterns")).nodes == ["1.1", "1.2"]
    assert read_trace(saved("time,a,b\n20,1.1,1.2\n")).nodes == ["1.1", "1.2"]


@pytest.mark.parametrize(
    ("text", "given", "note"),
    [
        (",start,end,a,b,room\n0,1,2,x,y,9\n", {}, "'room' went unused"),
        ("time,a,b,state,kind\n1,x,y,up,bt\n2,x,y,down,bt\n", {}, "'kind' went unused"),
        ("20 1 2 MED ADM\n", {}, "columns 4, 5 went unused"),
        ("1 CONN 1 2 up bt\n2 CONN 1 2 down bt\n", {}, "column 6 went unused"),
        ("time_step,a,b\n1,x,y\n2,x,y\n", {}, "each 'time_step' is read as a second"),
        (f"start,end,a,b\n0,{T},x,y\n{T},{T},x,z\n", {}, "1 contact lasted over ten years"),
        ("".join(f"{20 * t} {t % 5} {100 + t % 7}\n" for t in range(35)), {}, "no id is in both columns"),
        ("start,end,a,b\n1,2,x,y\n", {"sample_s": 5}, "--sample has no effect"),
        ("start,end,a,b\n1,2,x,y\n", {"range_m": 5}, "--range has no effect"),
        ("start,end,a,b\n1,2,x,y\n", {"min_rssi_dbm": -80}, "--min-rssi has no effect"),
        ("time,a,b,rssi\n1,x,y,95\n", {"min_rssi_dbm": -80}, "no 'rssi' is negative"),
        ("time,a,b,distance\n1,x,y,-1\n1,x,z,2\n", {"range_m": 5}, "left out 1 distant row"),
        ("start,end,a,b\n1,2,x,y\n", {"max_gap_s": 5}, "--max-gap has no effect"),
        ("start (s),end (s),a,b\n1,2,x,y\n", {"unit_s": 60}, "--time-unit has no effect"),
    ],
)
def test_what_goes_unused_or_is_doubtful_draws_one_warning(saved, text, given, note):
    (only,) = read_trace(saved(text), Overrides(**given)).notes
    assert note in only


def test_any_step_and_a_threshold_on_distance_or_signal(cli, saved):
    def counts(path, *words):
        info = cli("trace", "info", path, *words, "--json").json()
        return info["nodes"], info["contacts"], info["span_s"]

    cli("trace", "info", path := saved(STEPS)).assert_refused("--columns time,a,b,distance")
    named = ("--columns", "step,a,b,metres", "--time-unit", "5 minutes")
    assert counts(path, *named) == (3, 3, 1200)
    assert counts(path, *named, "--range", "9") == (3, 2, 900)
    cli("trace", "info", path, *named, "--range", "1").assert_refused("passes --range")
    path = saved("time_step,user1_id,user2_id,distance_cm\n" + STEPS, "headed")
    assert counts(path, "--time-unit", "5min", "--range", "0.09") == (3, 2, 900)
    path = saved("0,1,2,-80\n300,1,2,-81\n300,3,-1,0\n600,1,2,-60\n", "scans")
    assert (counts(path), counts(path, "--min-rssi", "-80")) == ((2, 1, 900), (2, 2, 900))


def test_haggle_archives_with_subfolders_and_tables(saved):
    beside = {
        "e/.DS_Store": b"\0\1",
        "e/Exp.README.txt": b"1 2 3\n",
        "e/MAC3table": b"4B5 1\n4B5 2\n4B5 9\n" * 9,
        "e/map.jpg": b"\xff\0",
    }
    devices = {"e/fixed/2.dat": f"9 {T} {T + 5}\n".encode(), "e/students/1.dat": f"2 {T} {T}\n".encode()}
    trace = read_trace(saved(tarred(beside | devices)))
    assert (trace.meetings, trace.outside) == ([(T, T, "1", "2"), (T, T + 5, "2", "9")], {"9"})
    assert trace.notes == ("trace: passed over 1 file of another kind: e/MAC3table",)
    table = {"e/table.Exp1.dat": b"1 1 8\n2 1 8\n9 2 4\n"}
    assert read_trace(saved(tarred(table | devices))).meetings == trace.meetings
    whole = {"e/contacts.Exp1.dat": b"1\t2\t5\t9\t1\t0\n", "e/forms/21.dat": b"Name=21\n"}
    assert read_trace(saved(tarred(beside | whole))).meetings == [(5, 9, "1", "2")]


@pytest.mark.parametrize(
    "files",
    [
        {"1.txt": "86380 1 2\n86400 1 2\n", "2.txt": "86420 1 2\n86440 1 2\n"},
        {"day1.dat": "86380 1 2\n86400 1 2\n", "day2.dat": "20 1 2\n40 1 2\n"},
        {"d1": "86380 1 2\n86400 1 2\n", "d2": "86420 1 2\n86440 1 2\n", "roles": "1 staff 7\n"},
        {"mon.txt": "86360 CONN 1 2 up\n", "tue.txt": "86440 CONN 1 2 down\n"},
        {
            "a/1.csv": "start,end,a,b\n86360,86400,1,2\n",
            "a/2.csv": "a;b;start;end\n1;2;86400;86440\n",
            "a/3.csv": "",
        },
        {
            "part1": "start,end,a,b\n86360,86400,1,2\n",
            "part2": "86400,86440,1,2\n",
            "people.csv": "id,age\n1,30\n",
        },
    ],
)
def test_a_contact_goes_on_from_one_days_file_into_the_next(saved, files):
    for path in (saved(files), saved(zipped(files), "zip")):
        assert read_trace(path).meetings == [(86_360, 86_440, "1", "2")]


def test_clock_readings_take_their_day_from_the_files_name(saved):
    files = {f"2024-03-0{day}.csv": "start,end,a,b\n08:00,08:10,anna,bob\n" for day in (1, 2)}
    assert [meeting.start_s for meeting in read_trace(saved(files)).meetings] == [T + 28_800, T + 115_200]


def test_a_fault_in_one_of_several_files_names_it(saved):
    with pytest.raises(BadInput, match=r"day2\.txt, line 2: 'x' is not a time"):
        read_trace(saved({"day1.txt": "20 1 2\n", "day2.txt": "40 1 2\nx 1 2\n"}))
    with pytest.raises(BadInput, match=r"day2\.txt, line 1: its columns are not those of day1\.txt"):
        read_trace(saved({"day1.txt": "20 1 2\n40 1 2\n", "day2.txt": "1 2 60 80\n"}))


def test_contacts_too_short_to_use_draw_a_warning(cli, saved):
    words = [
        "emulate",
        "--trace",
        saved("start,end,a,b\n0,0,a,b\n100,100,a,b\n9000,9060,a,b\n"),
        "--policy",
        "lru",
        "--patience",
        "1hr",
        "--contents",
        "2",
    ]
    assert "67% of the contacts are too short to use" in cli(*words).err
    assert "too short" not in cli(*words, "--ideal-links").err
    warned = cli(*words, "--radios", "hotspot", "--ideal-links").err
    assert "67% of the contacts" in warned and "--hotspot-setup" in warned and "--link-setup" not in warned


def test_the_model_takes_a_timedelta():
    plans = (Model(Helpers(9, 1, 0.1), patience_days=days).plan([1.0]) for days in (1.5, timedelta(hours=36)))
    assert len({plan.failure for plan in plans}) == 1


@pytest.mark.parametrize(
    ("title", "length", "length_s", "warns"),
    [("duration", 300, 0.3, True), ("duration", 300_000, 300, False), ("duration (s)", 3, 3, False)],
)
def test_durations_that_may_be_seconds_beside_milliseconds_get_a_warning(
    saved, title, length, length_s, warns
):
    trace = read_trace(saved(f"a,b,timestamp,{title}\nx,y,{T * 1000},{length}\n"))
    assert trace.meetings == [(T, T + length_s, "x", "y")]
    assert any("duration (s)" in note for note in trace.notes) == warns


def test_a_missing_id_gets_a_warning(saved):
    (note,) = read_trace(saved("start,end,a,b\n0,9,x,NA\n20,29,y,NA\n")).notes
    assert "'NA' is read as one node" in note
