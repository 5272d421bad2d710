"""Columns that could be taken for ids, and ids that could be taken for something else."""

from random import Random

import pytest

from emulator.traces.readers.assumptions import Overrides
from emulator.traces.readers.traces import read_trace
from protocol.errors import BadInput
from tests.emulator.traces.test_layouts import T


def lines(row, header=""):
    draw = Random(1).randint
    return header + "".join(f"{row(at, draw)}\n" for at in range(100))


@pytest.mark.parametrize(
    ("row", "place"),
    [
        (lambda at, draw: f"{3 * at} {draw(0, 9)} {draw(0, 300)} {draw(400, 900)}", 1),
        (lambda at, draw: f"{draw(0, 9)} {T + at} {draw(0, 300)} {draw(400, 900)}", 2),
        (lambda at, draw: f"{at // 3} {draw(0, 9)}{at % 3}0 {draw(0, 300)}.25 {draw(400, 900)}.75", 1),
        (lambda at, draw: f"{20 * at} {20 * (at + draw(1, 9))} {draw(1, 9)} {draw(10, 19)}", 1),
        (lambda at, draw: f"{20 * at} {draw(1, 9)} {draw(1, 9)} {draw(10, 500)}", 1),
    ],
    ids=["time id x y", "id time x y", "several at a time", "start end a b", "start a b duration"],
)
def test_a_column_that_runs_like_a_clock_holds_no_ids(saved, row, place):
    with pytest.raises(BadInput, match=f"times in column {place}.*--layout spans"):
        read_trace(saved(lines(row)))


@pytest.mark.parametrize(
    "row",
    [
        lambda at, draw: f"{at // 4} {draw(0, 24)} {(start := draw(0, 9999))} {start + 60}",
        lambda at, draw: f"{at // 4} {100 + draw(0, 2)} {(start := draw(0, 9999))} {start + 0.5}",
        lambda at, _: f"{at} {at + 1} {100 * at} {100 * at + 60}",
        lambda at, draw: f"{5_551_230_000 + draw(0, 4)} {5_551_230_005 + draw(0, 4)} {at} {at + 0.5}",
    ],
    ids=["by node", "by node, at access points", "a chain", "phone numbers"],
)
def test_ids_in_order_and_long_ids_are_still_ids(saved, row):
    path = saved(lines(row))
    assert read_trace(path).meetings == read_trace(path, Overrides(layout="spans")).meetings


def test_short_decimals_that_are_new_in_every_row_are_positions(saved):
    text = lines(lambda at, draw: f"{at},{at % 4},{draw(0, 900)}.5,{draw(0, 900)}.5", "time,node,pos1,pos2\n")
    with pytest.raises(BadInput, match="seems to hold positions"):
        read_trace(saved(text))


def test_trips_that_each_device_numbers_are_no_nodes(saved):
    def trips(*rows):
        return "trip_id,time,x,y\n" + "".join(f"{trip},{T + t},{x},0\n" for trip, t, x in rows)

    def read(files, name):
        return read_trace(saved(files, name), Overrides(range_m=50))

    anna = trips((1, 0, 0), (1, 60, 0), (2, 120, 0), (2, 180, 0))
    trace = read({"anna.csv": anna, "bob.csv": trips((1, 10, 9), (1, 70, 9))}, "people")
    assert trace.meetings == [(T + 10, T + 70, "anna", "bob")] and "each file is a node" in trace.notes[0]
    hours = {f"{t}.csv": trips((1, t, 0), (2, t, 9), (1, t + 60, 0), (2, t + 60, 9)) for t in (0, 60)}
    assert read(hours, "hours").meetings == [(T, T + 120, "1", "2")]
