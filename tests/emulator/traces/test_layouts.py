"""The same three contacts, in each layout that researchers bring."""

import bz2
import gzip
import io
import lzma
import tarfile
import zipfile
from random import Random

import pytest

from emulator.traces.readers.traces import read_trace
from machine import text
from protocol.errors import BadInput
from tests.support.real import shared

T = 1_709_251_200  # 2024-03-01 in UTC
CONTACTS = [(T, T + 600, "1", "2"), (T + 900, T + 1200, "2", "3"), (T + 1800, T + 2400, "1", "2")]
SCANS = [(at, a, b) for start, end, a, b in CONTACTS for at in range(start, end, 300)]


def clock(at_s):
    return f"00:{(at_s - T) // 60:02}:00"


def rows(pattern, header="", source=CONTACTS):
    return header + "".join(f"{pattern(*row)}\n" for row in source)


LAYOUTS = {
    "hyccups": rows(lambda s, e, a, b: f"{b},{a},{s}000,{e - s}000"),
    "haggle": rows(lambda s, e, a, b: f"{a}\t{b}\t{s}\t{e}\t1\t0") + f"3\t2\t{T + 900}\t{T + 900}\t1\t0\n",
    "spans": rows(lambda s, e, a, b: f"{a} {b} {s} {e}"),
    "copenhagen": rows(
        lambda t, a, b: f"{t},{a},{b},-80\n{t},3,-1,0\n{t},1,-2,-90",
        "# timestamp,user_a,user_b,rssi\n",
        SCANS,
    ),
    "copenhagen, no header": rows(lambda t, a, b: f"{t},{a},{b},-80", source=SCANS),
    "konect": rows(lambda t, a, b: f"{a} {b} 1 {t + 300}", "% sym positive\n% 5 3 3\n", SCANS),
    "sociopatterns": rows(lambda t, a, b: f"{t + 300}\t{b}\t{a}\t2BIO1\tMP*1", source=SCANS[::-1]),
    "i j t": rows(lambda t, a, b: f"{a} {b} {t + 300}", source=SCANS),
    "ion": f"m horizon +0\n@ +{T}\n"
    + rows(lambda s, e, a, b: f"a contact +{s - T} +{e - T}\t\t{a} {b} 1000\na range +0 +9 {a} {b} 1"),
    "ion, with dates": rows(
        lambda s, e, a, b: f"a contact 2024/03/01-{clock(s)} 2024/03/01-{clock(e)} {a} {b} 1000"
    ),
    "pons": rows(
        lambda s, e, a, b: f"{a},{b},{s},{e},2mbit,0.010,rf\n", "src,dst,start,end,bw,delay,label\n"
    ),
    "data frame": rows(
        lambda s, e, a, b: f"0,{b}.0,2024-03-01 {clock(e)},{a}.0,x,2024-03-01T{clock(s)}Z",
        ",Node B,End Time,Node A,note,Start Time\n",
    ),
    "duration": rows(
        lambda s, e, a, b: f"{s}000;{(e - s) / 60:.1f};{a};{b}".replace(".", ","),
        "Week 9;;;\n\nSTART (ms);Duration (min);id1;id2\n",
    ),
    "local dates": rows(
        lambda s, e, a, b: f"01.03.2024 {clock(s)[:5]};00:{(e - s) // 60:02}:00;{a};{b}",
        "start;duration;source;target\n",
    ),
    "date and time": rows(
        lambda t, a, b: f"2024-03-01,{clock(t)},{a},{b}", "date,time,observer,seen\n", SCANS
    ),
    "events": rows(lambda s, e, a, b: f"{e},{a},{b},DOWN\n{s},{b},{a},UP", "timestamp,from,to,state\n"),
    "from and to": rows(lambda s, e, a, b: f"{s} {e} {a} {b}", "# from to i j\n"),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_each_layout_is_detected_however_it_was_saved(saved, layout):
    assert read_trace(saved(LAYOUTS[layout])).meetings == CONTACTS
    assert read_trace(saved(LAYOUTS[layout].replace("\n", " \r\n\r\n").encode("utf-16"))).meetings == CONTACTS


def tarred(members, mode="w:gz"):
    packed = io.BytesIO()
    with tarfile.open(fileobj=packed, mode=mode) as archive:
        for name, content in members.items():
            info = tarfile.TarInfo(name)
            info.size = len(content)
            archive.addfile(info, io.BytesIO(content))
    return packed.getvalue()


def zipped(members):
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return packed.getvalue()


@pytest.mark.parametrize(
    "pack",
    [
        gzip.compress,
        bz2.compress,
        lzma.compress,
        lambda data: zipped({"d/x.dat.gz": gzip.compress(data), "__MACOSX/d/._x": b"\0"}),
        lambda data: tarred({"./x": data}, "w"),
        lambda data: tarred({"k/README.k": b"Cite\xff", "k/meta.k": b"code: K", "k/out.k": data}, "w:bz2"),
    ],
)
def test_archives(saved, pack):
    assert read_trace(saved(pack(LAYOUTS["konect"].encode()))).meetings == CONTACTS


def test_a_file_for_each_device_in_a_folder_or_an_archive(saved, tmp_path):
    files = {
        "1.dat": f"2 {T} {T + 600}\n2 {T + 1800} {T + 2400}\n",
        "2.dat": f"3 {T + 900} {T + 1200}\n",
        "4.dat": "",
        "README": "Exp 1",
    }
    (tmp_path / "exp").mkdir()
    for name, content in files.items():
        saved(content, f"exp/{name}")
    for path in (
        tmp_path / "exp",
        saved(tarred({f"exp/{name}": content.encode() for name, content in files.items()})),
    ):
        trace = read_trace(path)
        assert (trace.meetings, trace.outside) == (CONTACTS, {"3"})
    assert read_trace(tmp_path / "exp" / "2.dat").meetings == CONTACTS[1:2]


def test_what_is_left_out_is_counted_and_what_is_assumed_can_be_overridden(cli, saved):
    info = cli("trace", "info", saved(LAYOUTS["copenhagen"]), "--json").json()
    assert info["left_out"] == [
        "trace: left out 5 empty scans",
        "trace: left out 5 unnamed outside devices",
        "trace: 'rssi' went unused, so every row counts; see --min-rssi",
    ]
    assert "each row is a contact for the 300s from its time (--sample)" in info["assumed"]
    assert (
        cli("trace", "info", saved(LAYOUTS["copenhagen"]), "--sample", "0", "--json").json()["contacts"] == 5
    )
    ambiguous = saved("1 2 3000 500\n3 2 9000 500\n")
    cli("trace", "info", ambiguous).assert_refused("set --layout")
    assert (
        cli("trace", "info", ambiguous, "--layout", "hyccups", "--time-unit", "ms", "--json").json()["span_s"]
        == 6.5
    )
    cli("trace", "info", ambiguous, "--layout", "haggle").assert_refused("line 1", "ends before it starts")


def test_times_that_keep_no_beat_are_sightings(saved):
    random = Random(1)
    trace = read_trace(
        saved(
            "%\n" + "".join(f"{at % 9} {at % 7 + 9} 1 {T + random.randrange(10**6)}\n" for at in range(300))
        )
    )
    assert {meeting.end_s - meeting.start_s for meeting in trace.meetings} == {0}


def test_permanent_links_last_from_first_to_last(saved):
    for plan in ("a fixed x y 1mbit\na contact 5 9 y z 1mbit\n", "src,dst,start,end\nx,y,5,-1\ny,z,5,9\n"):
        assert read_trace(saved(plan)).meetings == [(5, 9, "x", "y"), (5, 9, "y", "z")]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("start,end,a,b\n01/02/2024 10:00,01/02/2024 11:00,x,y\n", "line 2: .* its day or its month"),
        ("start,end,a,b\n1,2,x,y\n3,,x,y\n", "line 3: a time is missing"),
        ("start,end,a,b\n1,2,x,\n", "line 2: a node is missing"),
        ("start,end,a,b\n1,5,2,5,x,y\n", "line 2: more fields"),
        ("start,end,a,b\n2024-02-30,2024-03-01,x,y\n", "line 2: '2024-02-30' is not a time"),
        ("start,first,end,a,b\n1,2,3,x,y\n", "may be the start"),
        ("start,end,a,b\n", "holds no contacts"),
        ("% sym\n1 2 1\n2 3 1\n", "no timestamps"),
        ("a contact +0 +9 1\n", "line 1: cannot read"),
        (zipped({"a.txt": b"1 2 3", "b.txt": b"1 2 3"}), "holds 2 files"),
        (gzip.compress(b"20 1 2\n" * 1000)[:-9], "that the file is whole"),
    ],
    ids=lambda value: value[:24] if isinstance(value, str) else "packed",
)
def test_what_is_broken_or_ambiguous_names_the_line_and_the_cause(saved, content, cause):
    with pytest.raises(BadInput, match=cause):
        read_trace(saved(content))


def test_a_bomb_is_refused_long_before_it_is_unpacked(saved, monkeypatch):
    with pytest.raises(BadInput, match="over 1000 times its size"):
        read_trace(saved(bz2.compress(b"\n" * 5_000_000) * 2000))
    monkeypatch.setattr(text, "MAX_LINES", 4)
    with pytest.raises(BadInput, match="over 4 lines"):
        read_trace(saved(LAYOUTS["konect"]))


def test_info_shows_gaps_durations_and_how_far_friends_stand_out(cli, saved):
    info = cli("trace", "info", saved(LAYOUTS["haggle"]), "--json").json()
    assert (info["duration_s"]["p50"], info["gap_s"]["p50"], info["top_contacts"]["1"]["p50"]) == (
        600,
        1200,
        2,
    )
    assert "gap until the pair meets again" in cli("trace", "info", saved(LAYOUTS["haggle"])).out


def test_convert_writes_what_reads_back_and_no_formula(cli, saved, tmp_path):
    source = saved(f"start,end,a,b\n{T},{T + 5.5},=1+1,Zoë K\n{T + 9},{T + 9},=1+1,n3\n")
    assert cli("trace", "convert", source, "-o", tmp_path / "out.csv").code == 0
    assert ",'=1+1," in (tmp_path / "out.csv").read_text()
    assert read_trace(tmp_path / "out.csv").meetings == read_trace(source).meetings
    assert "numbered hosts" in cli("trace", "convert", source, "-o", tmp_path / "one.txt").err
    assert (
        tmp_path / "one.txt"
    ).read_text() == "0 CONN 0 1 up\n5.5 CONN 0 1 down\n9 CONN 0 2 up\n9 CONN 0 2 down\n"
    assert (tmp_path / "one.txt.ids.csv").read_text() == "id,was\n0,'=1+1\n1,Zoë K\n2,n3\n"
    cli("trace", "convert", source, "-o", source).assert_refused("another name")
    cli("trace", "convert", source, "-o", tmp_path / "absent" / "x").assert_refused("No such file")


@pytest.mark.parametrize(
    ("name", "nodes", "contacts"),
    [
        ("upb_hyccups2012.txt", 43, 2879),
        ("ion/global.ionrc", 9, 339),
        ("pons/contacts.ccp", 3, 5),
        ("pons/contacts.csv", 3, 5),
    ],
)
def test_real_plans_and_logs(name, nodes, contacts):
    trace = read_trace(shared(f"traces/{name}"))
    assert (len(trace.nodes), len(trace.meetings)) == (nodes, contacts)


@pytest.mark.parametrize(
    "content",
    [
        rows(lambda s, e, a, b: f"{a},{b},{s}000,{e - s}000", "observer,seen,start_unix_ms,duration_msecs\n"),
        rows(lambda s, e, a, b: f"{s},{a},{b},connect\n{e},{a},{b},disconnect", "time,a,b,state\n"),
        rows(lambda s, e, a, b: f"{s},{a},{b},1\n{e},{a},{b},0", "time,a,b,status\n"),
        rows(lambda s, e, a, b: f"{a} {b} {s} {e}", "% an export\n"),
        rows(lambda t, a, b: f"{t},{a},{b},5", "time_step,user1_id,user2_id,distance_m\n", SCANS),
        rows(lambda t, a, b: f"20240301{clock(t).replace(':', '')},{a},{b}", "time,a,b\n", SCANS),
    ],
)
def test_other_spellings_mean_the_same(saved, content):
    assert read_trace(saved(content)).meetings == CONTACTS


def test_columns_that_are_not_understood_are_named(saved):
    with pytest.raises(BadInput, match="a start but no end; if one of 'edn'"):
        read_trace(saved("start,edn,a,b\n1,5,x,y\n"))
    assert "'rssi' went unused" in read_trace(saved("time,a,b,rssi\n1,x,y,-70\n")).notes[0]
    assert "guessed" in read_trace(saved("wer,wen,von,bis\n" + LAYOUTS["spans"].replace(" ", ","))).notes[-1]


def test_a_data_frames_numbered_columns_are_no_contact(saved):
    scans = "".join(f"{100 + 20 * at},7,8\n" for at in range(40))
    assert read_trace(saved("0,1,2\n" + scans)).nodes == ["7", "8"]
    assert read_trace(saved("0,1,2\n20,1,2\n" + scans)).nodes == ["1", "2", "7", "8"]


def test_a_repeated_up_does_not_hold_a_contact_open(saved):
    trace = read_trace(
        saved("0 CONN 1 2 up\n5 CONN 1 2 up\n10 CONN 1 2 down\n50 CONN 1 2 up\n99 CONN 1 3 up\n")
    )
    assert trace.meetings == [(0, 10, "1", "2"), (50, 99, "1", "2"), (99, 99, "1", "3")]
    assert any("3 unmatched `up` rows" in text for text in trace.assumed)


def test_sparse_scans_get_no_invented_length(saved):
    assert read_trace(saved("time,a,b\n0,x,y\n4620,x,y\n")).meetings == [
        (0, 0, "x", "y"),
        (4620, 4620, "x", "y"),
    ]
    scans = "# timestamp,user_a,user_b,rssi\n0,1,2,-80\n300,0,-1,0\n600,3,-1,0\n3600,3,1,-50\n"
    assert read_trace(saved(scans)).meetings == [(0, 300, "1", "2"), (3600, 3900, "1", "3")]


def test_a_numbered_device_may_have_any_number_of_digits(tmp_path):
    (tmp_path / "01.dat").write_text(f"00{'9' * 5000} 10 20\n")
    (tmp_path / "2.dat").write_text("001 10 20\n")
    assert set(read_trace(tmp_path).nodes) == {"1", "2", "9" * 5000}
