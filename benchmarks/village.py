"""Requests from devices that seldom or never have an uplink: python benchmarks/village.py TRACES [NAME]

TRACES is a folder with the traces that feed.py names. A NAME is a part, village or feed, or a trace: mit,
office2015, office2013 or hospital. Runs are kept in village.runs.jsonl; delete that after a change.
"""

import json
import multiprocessing
import sys
from collections.abc import Collection, Sequence
from itertools import accumulate
from pathlib import Path
from random import Random
from typing import Any

from feed import FEEDS, Feed, emulate_feed, emulate_on, groups, load

from emulator.traces.trace import Meeting
from protocol.units import DAY_S

JOURNAL = Path("village.runs.jsonl")
TITLES = dict(zip(("mit", "office2015", "office2013", "hospital"), FEEDS, strict=True))
PARTS = {"village": ("village", "round trips"), "feed": ("24h", "2h")}
HEADERS = {
    "village": "Village | Requests | In time | Round trip | Ratio | Late | Paid per byte in time | With late",
    "feed": "Feed | Metered, always online | Metered, online 2 h a day | Stranded | Never came",
}
FILES = [f"file-{number}" for number in range(1000)]
FILE_BYTES = 2_000_000
REQUESTS_PER_DAY = 0.25
ZIPF = 0.8

Ask = tuple[int, str, str]


def village(feed: Feed) -> tuple[list[Meeting], list[str], set[str], float, list[Ask]]:
    """The contacts, the people, the tenth that stay online, the opening, and the others' requests."""
    trace, random = load(feed)[0], Random(1)
    people = sorted(set(trace.nodes) - trace.outside)
    online = set(random.sample(people, max(1, len(people) // 10)))
    opening_s = trace.start_s + (feed.since + feed.warmup) * DAY_S
    last_s = trace.start_s + (feed.until - feed.patience) * DAY_S
    weights = list(accumulate(rank**-ZIPF for rank in range(1, len(FILES) + 1)))
    first_s: dict[tuple[str, str], int] = {}
    for node in people:
        at_s = opening_s
        while (at_s := at_s + random.expovariate(REQUESTS_PER_DAY / DAY_S)) < last_s:
            first_s.setdefault((node, random.choices(FILES, cum_weights=weights)[0]), round(at_s))
    asks = sorted((at_s, node, name) for (node, name), at_s in first_s.items() if node not in online)
    meetings = [one for one in trace.meetings if trace.outside.isdisjoint((one.a, one.b))]
    return meetings, people, online, opening_s, asks


def has_round_trip(meetings: list[Meeting], online: Collection[str], ask: Ask, patience_s: float) -> bool:
    """Whether word can get to an online device, and an answer back, with no limit on links or storage."""
    at_s, subscriber, _ = ask
    told, answered = {subscriber}, set[str]()
    for group in groups(meetings, at_s, at_s + patience_s):
        if not told.isdisjoint(group):
            told |= group
            if not (answered.isdisjoint(group) and group.isdisjoint(online)):
                answered |= group
        if subscriber in answered:
            return True
    return False


def play_village(feed: Feed) -> dict[str, Any]:
    _, people, online, opening_s, asks = village(feed)
    tables = {
        "catalogue": ["name,size", *(f"{name},{FILE_BYTES}" for name in FILES)],
        "requests": ["time,node,content", *(",".join(map(str, ask)) for ask in asks)],
        "uplinks": [
            "node,start,end,cost",
            *(f"{node},,{opening_s + 60},metered" for node in people if node not in online),
        ],
    }
    return emulate_on(feed, tables, policy="adaptive", fill_budget="50MB")


def play(job: tuple[Feed, str]) -> tuple[str, Any]:
    feed, kind = job
    if kind == "round trips":
        meetings, _, online, _, asks = village(feed)
        trips = sum(has_round_trip(meetings, online, ask, feed.patience * DAY_S) for ask in asks)
        return json.dumps(job), trips / len(asks)
    run = play_village(feed) if kind == "village" else emulate_feed(feed, policy="adaptive", online=kind)
    return json.dumps(job), run


def village_row(run: dict[str, Any], round_trips: float) -> list[str]:
    """The bytes that were paid include the others' control messages in their last minute online."""
    in_time, carried = 1 - run["stranded"], run["uplink_bytes"]
    paid_bytes = carried["metered_origin"] + carried["metered_control"]
    return [
        f"{run['requests']:,}",
        *(f"{share:.3f}" for share in (in_time, round_trips)),
        f"{in_time / round_trips:.2f}" if round_trips else "-",
        f"{run['late_bytes'] / run['requested_bytes']:.3f}",
        *(
            f"{paid_bytes / size_bytes:.2f}" if size_bytes else "-"
            for size_bytes in (run["in_time_bytes"], run["in_time_bytes"] + run["late_bytes"])
        ),
    ]


def feed_row(always: dict[str, Any], seldom: dict[str, Any]) -> list[str]:
    never = 1 - (seldom["in_time_bytes"] + seldom["late_bytes"]) / seldom["requested_bytes"]
    shares = always["metered_share"], seldom["metered_share"], seldom["stranded"], never
    return [f"{share:.3f}" for share in shares]


def main(names: Sequence[str]) -> None:
    JOURNAL.touch()
    done = dict(map(json.loads, JOURNAL.read_text().splitlines()))
    parts = [name for name in PARTS if name in names] or list(PARTS)
    titles = [TITLES[name] for name in TITLES if name in names] or list(FEEDS)
    jobs = [(FEEDS[title], kind) for part in parts for title in titles for kind in PARTS[part]]
    with multiprocessing.Pool(maxtasksperchild=1) as pool, JOURNAL.open("a", buffering=1) as journal:
        for key, figures in pool.imap_unordered(play, [job for job in jobs if json.dumps(job) not in done]):
            done[key] = figures
            print(json.dumps([key, figures]), file=journal)
    for part in parts:
        print(f"| {HEADERS[part]} |")
        for title in titles:
            one, other = (done[json.dumps((FEEDS[title], kind))] for kind in PARTS[part])
            cells = village_row(one, other) if part == "village" else feed_row(one, other)
            print("|", " | ".join([title, *cells]), "|")


if __name__ == "__main__":
    if len(sys.argv) < 2 or not {*PARTS, *TITLES} >= set(sys.argv[2:]):
        raise SystemExit(__doc__)
    main(sys.argv[2:])
