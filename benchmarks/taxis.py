"""From the positions of 500 taxis over a month to their contacts.

python benchmarks/taxis.py [TAXIS [DAYS]]

The files are laid out as the San Francisco cabs' are: one for each taxi, newest first, with a fix about
every minute. Shifts take 18 hours a day, and most trips begin or end near the centre. The first day of
some taxis is also worked out second by second, with no index, and must agree.
"""

import sys
import tempfile
import time
from itertools import combinations
from pathlib import Path

import numpy as np

from emulator.traces.readers.assumptions import Overrides
from emulator.traces.readers.traces import read_trace
from emulator.traces.statistics import statistics_of
from protocol.units import DAY_S, HOUR_S

RANGE_M = 50.0
AIM_S = 60.0
START_S = 1_211_000_000
CENTRE = -122.41 + 37.77j
METRES_A_DEGREE = 88_100, 110_990
CHECKED_TAXIS = 30


def drive(random: np.random.Generator, days: int) -> tuple[np.ndarray, np.ndarray]:
    """The times of a taxi's fixes, and its places in metres from the centre."""
    trips = 150 * days
    spreads_m = random.choice([1500, 4000], trips)
    stops = np.repeat(spreads_m * (random.normal(size=trips) + 1j * random.normal(size=trips)), 2)
    lengths_s = abs(np.diff(stops)) / random.uniform(5, 12, 2 * trips - 1)
    lengths_s[::2] = random.exponential(300, trips)
    times_s = np.cumsum(random.integers(50, 71, 1500 * days))
    is_on_shift = (times_s + random.uniform(0, DAY_S)) % DAY_S < 18 * HOUR_S
    times_s = times_s[is_on_shift & (times_s < days * DAY_S)]
    return times_s, np.interp(times_s, np.r_[0, np.cumsum(lengths_s)], stops)


def write(folder: Path, taxis: int, days: int) -> int:
    random, fixes = np.random.default_rng(1), 0
    for taxi in range(taxis):
        times_s, spots = (column[::-1] for column in drive(random, days))
        lons, lats = (
            CENTRE.real + spots.real / METRES_A_DEGREE[0],
            CENTRE.imag + spots.imag / METRES_A_DEGREE[1],
        )
        rows = zip(lats.tolist(), lons.tolist(), (times_s + START_S).tolist(), strict=True)
        (folder / f"cab{taxi}.txt").write_text("".join(map("%.5f %.5f 0 %d\n".__mod__, rows)))
        fixes += len(times_s)
    return fixes


def seconds_together(folder: Path, names: list[str]) -> int:
    """In the first day, by looking at every pair in every second."""
    clock_s, places = START_S + np.arange(0.5, DAY_S), []
    for name in names:
        lats, lons, _, times_s = np.loadtxt(folder / f"{name}.txt")[::-1].T
        spots = np.interp(clock_s, times_s, lons * METRES_A_DEGREE[0] + 1j * lats * METRES_A_DEGREE[1])
        is_there = np.r_[False, np.diff(times_s) <= 600, False][np.searchsorted(times_s, clock_s)]
        places.append(np.where(is_there, spots, np.nan))
    return sum(int((abs(one - other) <= RANGE_M).sum()) for one, other in combinations(places, 2))


def main(taxis: int = 500, days: int = 30) -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        fixes = write(folder, taxis, days)
        size_mb = sum(file.stat().st_size for file in folder.iterdir()) / 1e6
        print(f"{taxis} taxis, {days} days: {fixes:,} fixes in {size_mb:,.0f} MB")

        began_s = time.process_time()
        for file in folder.iterdir():
            np.loadtxt(file)
        plain_s, began_s = time.process_time() - began_s, time.process_time()
        trace = read_trace(folder, Overrides(range_m=RANGE_M))
        contacts = statistics_of(trace).contacts
        taken_s = time.process_time() - began_s
        print(
            f"{contacts:,} contacts within {RANGE_M:g} m, in {taken_s:.1f} s of CPU; the aim is {AIM_S:g} s"
        )
        print(f"that is {taken_s / plain_s:.1f} times what numpy.loadtxt takes just to load the files")

        checked, end_s = set(trace.nodes[:CHECKED_TAXIS]), START_S + DAY_S
        found_s = sum(
            min(meeting.end_s, end_s) - meeting.start_s
            for meeting in trace.meetings
            if meeting.start_s < end_s and meeting.a in checked and meeting.b in checked
        )
        counted_s = seconds_together(folder, sorted(checked))
        print(
            f"{len(checked)} of them are together for {found_s:,.0f} s, and for {counted_s:,} s with no index"
        )
        if abs(found_s - counted_s) > 0.01 * counted_s:
            sys.exit("the two differ by over 1%")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
