"""The same walk in each layout of positions: node 1 passes node 0, which stands still."""

import math
from datetime import timedelta
from itertools import combinations

import numpy as np
import pytest

import sidehop
from emulator.traces import tracks
from emulator.traces.readers.assumptions import Overrides
from emulator.traces.readers.positions import table
from emulator.traces.readers.traces import read_trace
from protocol.errors import BadInput

T = 1_709_251_200  # 2024-03-01 in UTC
FIXES = [
    (t, node, x if node else 500.5, 130.5 if node else 100.5)
    for t, x in ((0, 400.5), (100, 500.5), (200, 600.5))
    for node in (0, 1)
]
"""They are 30 m apart at 100 s, so within 50 m from 60 s to 140 s."""


def degrees(x, y):
    """A degree of latitude at 60° is 111,412 m on WGS 84, and one of longitude 55,800 m."""
    return f"{60 + y / 111_412:.8f}", f"{120 + x / 55_800:.8f}"


def date(t):
    return f"2024-03-01 00:{t // 60:02}:{t % 60:02}"


def rows(pattern, header="", node=None):
    fixes = [(t, n, x, y, *degrees(x, y)) for t, n, x, y in FIXES if node in (None, n)]
    fields = (dict(zip(("t", "n", "x", "y", "lat", "lon"), fix, strict=True)) for fix in fixes)
    lines = (
        pattern.format(
            **one, unix=T + one["t"], date=date(one["t"]), day=date(0)[:10], clock=date(one["t"])[11:]
        )
        for one in fields
    )
    return header + "".join(f"{line}\n" for line in lines)


def each(name, text):
    return {name.format(node): text(node) for node in (0, 1)}


def track(node):
    points = rows(
        '<trkpt lat="{lat}" lon="{lon}"><ele>{n}00</ele><time>{day}T{clock}Z</time></trkpt>', node=node
    )
    return f"<trk><name>{node}</name><trkseg>{points}</trkseg></trk>"


def gpx(body):
    return f'<?xml version="1.0"?>\n<gpx xmlns="http://www.topografix.com/GPX/1/1"><time>2030-01-01T00:00:00Z</time>{body}</gpx>'


def fcd(place, comment=""):
    steps = rows('<timestep time="{t}.00"><vehicle id="{n}" ' + place + ' speed="1"/></timestep>')
    return f'<?xml version="1.0"?>\n<!-- {comment} -->\n<fcd-export>\n{steps}</fcd-export>\n'


NS2 = """# made up
$node_(0) set X_ 500.5
$node_(0) set Y_ 100.5
$node_(1) set X_ 400.5
$node_(1) set Y_ 130.5
$node_(1) set Z_ 0
$god_ set-dist 0 1 1
$ns_ at 0.0 "$node_(1) setdest 9000 130.5 1.0"
$ns_ at 120 "\\$node_(1) setdest 600.5 130.5 1"
"""
PLT = "Geolife trajectory\nWGS 84\nAltitude is in Feet\nReserved 3\n0,2,255,My Track,0,0,2,8421376\n0\n"
LAYOUTS = {
    "the one": rows("{t} {n} {x} {y}", "0 200 0 1000 0 1000\n"),
    "the one, with z": rows("{t}.0 {n} {x} {y} 0.0", "0.0 200.0 0.0 1000.0 0.0 1000.0 0.0 0.0\n"),
    "the one's paths": "1 0 200 0 999 0 999\n0 0,500.5,100.5\n"
    "1 0,400.5,130.5 9,409.5,130.5\n1 9,409.5,130.5 200,600.5,130.5\n",
    "ns-2": NS2,
    "bonnmotion": "0.0 500.5 100.5\n0.0 400.5 130.5 200.0 600.5 130.5\n",
    "bonnmotion, 3d": "#3D\n0.0 500.5 100.5 0.0\n0.0 400.5 100.5 30.0 200.0 600.5 100.5 30.0\n",
    "x and y": rows("{n};{x};{y};{t}000", "Walk 1;;;\nNode ID;X (m);Y (m);Time (ms)\n").replace(".", ","),
    "table": rows("{lat},{lon},{date},{n}", "lat,lng,datetime,uid\n"),
    "data frame": rows('7,"{n}.0",{day},{clock},{lon},{lat}', ",taxi_id,Date,Time,Longitude,Latitude\n"),
    "blanks": rows("{n} {date} {lat} {lon}", "# id time lat lon\n"),
    "tabs": rows("{n}\t{date}\t{lat}\t{lon}"),
    "points": rows("{n};{date}.000000+00;POINT({lat} {lon})"),
    "geometry": rows("{unix},{n},POINT ({lon} {lat})", "timestamp,vehicle,geometry\n"),
    "cabs": each("c/{}.txt", lambda n: "".join(rows("{lat} {lon} 1 {unix}", node=n).splitlines(True)[::-1]))
    | {"c/_cabs.txt": '<cab id="0" updates="3"/>\n' * 9, "c/README": "Cabs"},
    "taxis": each("log{}.txt", lambda n: rows("{n},{date},{lon},{lat}", node=n)) | {"log2.txt": ""},
    "numbered rows": each("{}.csv", lambda n: rows("{t},{unix},{lat},{lon}", "id,time,lat,lon\n", n)),
    "geolife": each(
        "Data/{}/Trajectory/20240301000000.plt",
        lambda n: rows("{lat},{lon},0,-777,45352.0,{day},{clock}", PLT, n),
    )
    | {"Data/1/labels.txt": "Start Time\tEnd Time\tTransportation Mode\n"},
    "gpx": gpx(track(0) + track(1)),
    "gpx files": each("{}_2024-03-01.gpx", lambda n: gpx(track(n))),
    "fcd": fcd('x="{x}" y="{y}"'),
    "fcd in degrees": fcd('x="{lon}" y="{lat}"', '<fcd-output.geo value="true"/>'),
    "fcd in degrees, unsaid": fcd('x="{lon}" y="{lat}"'),
    "fcd as csv": rows("{t}.00;{n};{x};{y};3", "timestep_time;vehicle_id;vehicle_x;vehicle_y;vehicle_pos\n")
    + "300.00;;;;\n",
}


def contacts(path, **given):
    trace = read_trace(path, Overrides(**{"range_m": 50} | given))
    return [(round(s - trace.start_s, 1), round(e - trace.start_s, 1), a, b) for s, e, a, b in trace.meetings]


@pytest.mark.parametrize("layout", LAYOUTS)
def test_each_layout_gives_the_contact_and_none_is_taken_for_contacts(saved, layout):
    path = saved(LAYOUTS[layout])
    assert contacts(path) == [(60, 140, "0", "1")]
    with pytest.raises(BadInput, match=r"positions of 2 nodes .* like --range 50"):
        read_trace(path)


def test_columns_can_be_named(saved):
    path = saved(rows("{n} {t} {x} {y} 9"))
    with pytest.raises(BadInput, match=r"may hold positions.*--columns"):
        contacts(path)
    assert contacts(path, columns=("id", "time", "x", "y")) == [(60, 140, "0", "1")]
    assert contacts(path, columns=("id", "step", "x", "y", "-"), unit_s=2) == [(120, 280, "0", "1")]


def test_a_long_gap_is_an_absence(saved):
    path = saved("time,id,x,y\n" + "".join(f"{t},{n},{n},0\n" for t in (0, 10, 20, 7200, 7210) for n in "01"))
    assert contacts(path) == [(0, 20, "0", "1"), (7200, 7210, "0", "1")]
    assert contacts(path, max_gap_s=7200) == [(0, 7210, "0", "1")]


def test_daily_files_of_clock_readings_take_their_day_from_their_names(saved):
    path = saved({f"2024-03-0{day}.csv": rows("{n},{clock},{x},{y}", "id,time,x,y\n") for day in (1, 2)})
    assert contacts(path) == [(60, 140, "0", "1"), (86_460, 86_540, "0", "1")]
    with pytest.raises(BadInput, match="no file in the layout gpx"):
        contacts(path, layout="gpx")


def test_a_missed_step_and_a_new_segment_are_absences(saved):
    both = '<vehicle id="a" x="0" y="0"/><person id="a" x="1" y="0"/>'
    steps = "".join(f'<timestep time="{t}">{both * (t != 3)}</timestep>' for t in range(6))
    assert contacts(saved(f"<fcd-export>{steps}</fcd-export>")) == [
        (0, 2, "a", "person-a"),
        (4, 5, "a", "person-a"),
    ]
    broken = track(1).replace("</trkpt>\n", "</trkpt></trkseg><trkseg>", 1)
    assert contacts(saved(gpx(track(0) + broken))) == [(100, 140, "0", "1")]


def test_wrong_fixes_make_no_contacts(saved):
    lines = [f"{n},{T + t},{60 + n / 100},{10 + t / 1e6}" for t in range(0, 600, 10) for n in range(3)]
    lines += [
        f"0,{T + 15},60.09,10",
        f"0,{T + 25},0,0",
        f"1,{T + 25},0,0",
        f"1,{T + 35},400,10",
        f"3,{T},60,10",
    ]
    trace = read_trace(saved("id,time,lat,lon\n" + "\n".join(lines)), Overrides(range_m=50))
    assert trace.meetings == [(T, T, "0", "3")]
    assert trace.notes == ("trace: left out 1 impossible position", "trace: left out 2 zeroed positions")


@pytest.mark.parametrize(("lat", "lon"), [(0, 179.9998), (-75, -60), (48, 0)])
def test_distances_hold_anywhere_on_earth(saved, lat, lon):
    east = (lon + 45 / (111_320 * math.cos(math.radians(lat))) + 180) % 360 - 180
    places = {"a": (lat, lon), "b": (lat, east), "c": (40, 116), "d": (41, 116), "e": (42, 116)}
    path = saved(
        "id,time,lat,lon\n" + "".join(f"{n},{t},{y},{x}\n" for t in (0, 9) for n, (y, x) in places.items())
    )
    assert contacts(path, range_m=45.5) == [(0, 9, "a", "b")]
    with pytest.raises(BadInput, match=r"no two are ever within 44\.5 m"):
        contacts(path, range_m=44.5)


def test_the_index_finds_what_looking_at_every_pair_does(saved, monkeypatch):
    monkeypatch.setattr(tracks, "_LEGS_AT_ONCE", 100)
    monkeypatch.setattr(table, "_CHARACTERS_AT_ONCE", 2000)
    random, clock_s, lines, places = np.random.default_rng(1), np.arange(0.05, 3000, 0.1), [], {}
    for node in "abcdefghijkl":
        times_s = np.cumsum(random.choice([1, 7, 30, 200], 60))
        spots = (
            np.cumsum(random.choice([0, 5, 60], 60) * np.exp(7j * random.random(60))) + 99 * random.random()
        )
        lines += [f"{t},{node},{spot.real},{spot.imag}\n" for t, spot in zip(times_s, spots, strict=True)]
        is_there = np.r_[False, np.diff(times_s) <= 100, False][np.searchsorted(times_s, clock_s)]
        places[node] = np.where(is_there, np.interp(clock_s, times_s, spots), np.nan)
    path = saved("time,id,x,y\n" + "".join(random.permutation(lines)))
    meetings = read_trace(path, Overrides(range_m=60, max_gap_s=100)).meetings
    assert len(meetings) > 40
    for pair in combinations(places, 2):
        edges_s = [edge for meeting in meetings if meeting[2:] == pair for edge in meeting[:2]]
        is_near = abs(places[pair[0]] - places[pair[1]]) <= 60
        assert (np.searchsorted(edges_s, clock_s) % 2 == is_near).all()


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (rows("{lat} {lon} 1 {unix}", node=1), "positions of 1 node .* a file for each vehicle"),
        (rows("{lat},{lon},{unix},{n}", "lat,lon,time,wer\n"), "several places at once"),
        (rows("{n},{t},{x},{y}", "id,time,lat,lon\n"), "no place has the latitude 500.5"),
        (LAYOUTS["table"] + "60.1,east,2024-03-01 01:00:00,1\n", "line 8: 'east' is not a coordinate"),
        (LAYOUTS["table"] + "60.1,120.1\n60.1,120.1,2024-03-01,1,2,3\n", "line 8: it has 2 of the 4"),
        ("time,id,x,y\nn/a,a,1,2\n5,a,1,2\n", "line 2: 'n/a' is not a time"),
        ("time,id,x,y\n0,a,n/a,2\n5,a,1,2\n", "line 2: 'n/a' is not a coordinate"),
        (LAYOUTS["table"] + "60.1,120.1,2024-03-01,\n", "line 8: a node is missing"),
        (LAYOUTS["points"] + "1;2024-03-01 01:00:00+00;POINT(1)\n", "line 7: .* is not a position"),
        (NS2.replace("$node_(1) set Y_", "#"), "where node 1 starts"),
        (NS2.replace("9000 130.5", "9000"), "line 8: cannot read"),
        (LAYOUTS["fcd"][:-20], "line 9: .* XML is whole"),
        (gpx('<trk><trkseg><trkpt lat="1" lon="2"/></trkseg></trk>'), "no position with a time"),
        ('<!DOCTYPE gpx [<!ENTITY a "b">]><gpx>&a;</gpx>', "XML entities"),
        ("id,time,lat,lon\n" + "".join(f"{n},{n},1,2\n" for n in range(30)), "a list of trips or places"),
        ({"a.tcl": NS2, "b.tcl": NS2}, "holds 2 files"),
    ],
    ids=lambda value: str(value)[-24:],
)
def test_what_is_broken_names_the_cause(saved, content, cause):
    with pytest.raises(BadInput, match=cause):
        contacts(saved(content))


def test_a_guess_at_the_order_of_the_coordinates_is_a_warning(saved):
    path = saved(rows("{n},{date},{lat},{lon}").replace(",120.", ",12."))
    assert "latitude is taken to come first" in read_trace(path, Overrides(range_m=50)).notes[0]
    assert not read_trace(saved(LAYOUTS["tabs"]), Overrides(range_m=50)).notes


def test_the_commands_and_the_api_take_positions(cli, saved, tmp_path):
    path = saved(LAYOUTS["bonnmotion"])
    assert cli("trace", "info", path, "--range", "50m", "--json").json()["duration_s"][
        "p50"
    ] == pytest.approx(80)
    cli("trace", "convert", path, "--range", "50", "-o", tmp_path / "one.txt")
    assert (tmp_path / "one.txt").read_text() == "60 CONN 0 1 up\n140 CONN 0 1 down\n"
    files = {
        "requests": saved("time,node,content\n10,1,f\n", "r"),
        "placement": saved("node,content\n0,f\n", "p"),
    }
    patiences = [timedelta(seconds=20), timedelta(days=1)]
    runs = sidehop.emulate(trace=path, range=50, policy="static", patience=patiences, **files)
    assert [(run["patience_s"], run["failure_rate"]) for run in runs] == [(20, 1), (86_400, 0)]
    cli("emulate", "--trace", path).assert_refused("--range 50")


@pytest.mark.parametrize(
    ("titles", "still", "ends"),
    [
        ("x_km,y_km", "0,0", ("-0.1,0", "0.1,0")),
        ("x (ft),y (ft)", "0,0", ("0,-328.084", "0,328.084")),
        ("latitudeE7,longitudeE7", "0,100000000", ("0,99991017", "0,100008983")),
    ],
)
def test_a_title_may_give_the_coordinates_unit(saved, titles, still, ends):
    text = f"time,id,{titles}\n0,a,{still}\n0,b,{ends[0]}\n200,a,{still}\n200,b,{ends[1]}\n"
    assert contacts(saved(text)) == [(50, 150, "a", "b")]
