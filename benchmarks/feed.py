"""Metered bytes from empty stores, when a new file is wanted at once: python benchmarks/feed.py TRACES [PART]

TRACES is a folder with the traces that are named below. A PART is traces, links or subscribed.
It needs the bench extra. Runs are kept in feed.runs.jsonl, so that it resumes; delete that after a change.
"""

import json
import multiprocessing
import sys
import tempfile
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from random import Random
from typing import Any, NamedTuple

from scipy.optimize import Bounds, LinearConstraint, milp

import sidehop
from emulator.traces.trace import Meeting, Trace
from protocol.units import DAY_S
from sidehop.cli.options.scenario import DEFAULTS

JOURNAL = Path("feed.runs.jsonl")
FILE_BYTES = 6_000_000
POLICIES = ("epidemic", "push-and-track", "adaptive")


class Feed(NamedTuple):
    """A file is published at each turn after the warm-up, and the same people ask for it. Times are days."""

    trace: str
    since: float
    warmup: float
    until: float
    patience: float
    every: float = 1
    subscribed: float = 0.5
    ideal_links: bool = True


MIT = Feed("mit.txt.gz", 49, 14, 105, 2)
FEEDS = {
    "MIT, 48 h": MIT,
    "Office 2015, 24 h": Feed("workplace_InVS15_tij.dat.gz", 0, 3, 11.5, 1),
    "Office 2013, 24 h": Feed("workplace_InVS_tij.dat.zip", 0, 3, 11.4, 1),
    "Hospital, 12 h": Feed("hospital_lyon_contacts.dat.gz", 0, 1, 4, 0.5, every=0.5),
}
PARTS = {
    "traces": FEEDS,
    "links": {f"{title}, real links": feed._replace(ideal_links=False) for title, feed in FEEDS.items()},
    "subscribed": {
        f"MIT, {share:.0%} subscribed": MIT._replace(subscribed=share) for share in (0.05, 0.2, 1)
    },
}


def load(feed: Feed) -> tuple[Trace, list[str], range]:
    """The contacts, the subscribers, and when each file is published."""
    trace = DEFAULTS.read(Path(sys.argv[1], feed.trace))
    people = sorted(set(trace.nodes) - trace.outside)
    first_s = trace.start_s + (feed.since + feed.warmup) * DAY_S
    last_s = trace.start_s + (feed.until - feed.patience) * DAY_S
    subscribers = sorted(Random(1).sample(people, int(len(people) * feed.subscribed)))
    return trace, subscribers, range(int(first_s), int(last_s) + 1, int(feed.every * DAY_S))


def groups(meetings: Iterable[Meeting], start_s: float, end_s: float) -> Iterator[set[str]]:
    """As each contact begins, the nodes that are then linked to it over any number of hops."""
    changes = []
    for began_s, ended_s, *pair in meetings:
        if began_s < end_s and (ended_s > start_s or began_s >= start_s):
            # A single sighting ends after it has begun; a longer contact ends before others begin.
            changes += [
                (max(began_s, start_s), "join", pair),
                (ended_s, "end" if ended_s > began_s else "pass", pair),
            ]
    linked: dict[str, set[str]] = defaultdict(set)
    for _, change, (one, other) in sorted(changes):
        if change != "join":
            linked[one].discard(other)
            linked[other].discard(one)
            continue
        linked[one].add(other)
        linked[other].add(one)
        group, edge = set(), {one}
        while edge:
            group |= edge
            edge = set().union(*(linked[node] for node in edge)) - group
        yield group


def origins(meetings: Iterable[Meeting], start_s: float, end_s: float) -> dict[str, frozenset[str]]:
    """For each node that meets anybody, the nodes whose copy could get to it, hop by hop in time."""
    known: dict[str, frozenset[str]] = {}
    for group in groups(meetings, start_s, end_s):
        known |= dict.fromkeys(group, frozenset(group).union(*(known.get(node, ()) for node in group)))
    return known


def bound(feed: Feed) -> float:
    """The fewest downloads for each request, with the future known and no limit on links or storage."""
    trace, subscribers, times_s = load(feed)
    people = sorted(set(trace.nodes) - trace.outside)
    meetings = [one for one in trace.meetings if trace.outside.isdisjoint((one.a, one.b))]
    downloads = 0
    for at_s in times_s:
        known = origins(meetings, at_s, at_s + 1 + feed.patience * DAY_S)
        covers = [[node in known.get(one, {one}) for node in people] for one in subscribers]
        cover = milp(
            [1] * len(people), integrality=1, bounds=Bounds(0, 1), constraints=LinearConstraint(covers, 1)
        )
        downloads += round(cover.fun)
    return downloads / (len(times_s) * len(subscribers))


def emulate_on(feed: Feed, tables: dict[str, list[str]], **options: Any) -> dict[str, Any]:
    """A run from empty stores, on the feed's trace. `tables` has the lines of each option's file."""
    spans = {"from_": feed.since, "warmup": feed.warmup, "until": feed.until, "patience": feed.patience}
    options |= {name: f"{round(days * DAY_S)}s" for name, days in spans.items()}
    with tempfile.TemporaryDirectory() as folder:
        for name, lines in tables.items():
            options[name] = Path(folder, f"{name}.csv")
            options[name].write_text("\n".join(lines))
        (run,) = sidehop.emulate(
            trace=Path(sys.argv[1], feed.trace),
            outside="ignore",
            cold_start=True,
            ideal_links=feed.ideal_links,
            **options,
        )
    return run


def emulate_feed(feed: Feed, **options: Any) -> dict[str, Any]:
    _, subscribers, times_s = load(feed)
    files = [f"edition-{number},{FILE_BYTES},{at_s}" for number, at_s in enumerate(times_s)]
    asks = [
        f"{at_s + 1},{one},edition-{number}" for number, at_s in enumerate(times_s) for one in subscribers
    ]
    tables = {"catalogue": ["name,size,published", *files], "requests": ["time,node,content", *asks]}
    return emulate_on(feed, tables, **options)


def play(job: tuple[Feed, str]) -> tuple[str, list[float]]:
    """The metered share, and the transfers for each requested segment."""
    feed, policy = job
    if policy == "bound":
        return json.dumps(job), [bound(feed)]
    run = emulate_feed(feed, policy=policy)
    return json.dumps(job), [run["metered_share"], run["d2d_transfers"] / run["segments"]]


def main(parts: Sequence[str]) -> None:
    JOURNAL.touch()
    done = dict(map(json.loads, JOURNAL.read_text().splitlines()))
    feeds = {title: feed for part in parts for title, feed in PARTS[part].items()}
    jobs = [(feed, policy) for feed in feeds.values() for policy in (*POLICIES, "bound")]
    with multiprocessing.Pool(maxtasksperchild=1) as pool, JOURNAL.open("a", buffering=1) as journal:
        for key, figures in pool.imap_unordered(play, [job for job in jobs if json.dumps(job) not in done]):
            done[key] = figures
            print(json.dumps([key, figures]), file=journal)
    print("| Feed |", *(f"`{name}` |" for name in POLICIES), "Bound | Over the bound | Transfers |")
    for title, feed in feeds.items():
        *rivals, (own, transfers), (least,) = (
            done[json.dumps((feed, name))] for name in (*POLICIES, "bound")
        )
        shares = [f"{share:.3f} |" for share in (*(rival[0] for rival in rivals), own, least)]
        print(f"| {title} |", *shares, f"{own / least:.2f} | {transfers:.1f} |")


if __name__ == "__main__":
    if len(sys.argv) < 2 or not PARTS.keys() >= set(sys.argv[2:]):
        raise SystemExit(__doc__)
    main(sys.argv[2:] or list(PARTS))
