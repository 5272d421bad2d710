"""Metered bytes from empty stores, for files of every size: python benchmarks/library.py TRACES [PART]

TRACES is a folder with the traces that are named below. A PART is mit, office-2013 or office-2015.
Runs are kept in library.runs.jsonl, so that it resumes; delete that after a change.
"""

import json
import multiprocessing
import sys
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path
from random import Random
from typing import NamedTuple

import sidehop
from protocol.units import DAY_S
from sidehop.cli.options.scenario import DEFAULTS

JOURNAL = Path("library.runs.jsonl")
POLICIES = ("lru", "paper", "epidemic", "adaptive")
KINDS = {(4e3, 2e5): 150, (5e5, 1e7): 100, (2e7, 2e8): 50}
"""Pages, documents and videos: their least and greatest bytes, and how many there are."""
SLOTS = 250
ZIPF = 0.8


class Library(NamedTuple):
    """Everything is published after the warm-up, and nobody asks twice for one file. Times are days."""

    trace: str
    since: float
    warmup: float
    until: float
    patience: float
    requests_per_day: float


PARTS = {
    "mit": Library("mit.txt.gz", 49, 14, 105, 2, 0.25),
    "office-2013": Library("workplace_InVS_tij.dat.zip", 0, 3, 11.4, 1, 1),
    "office-2015": Library("workplace_InVS15_tij.dat.gz", 0, 3, 11.5, 1, 0.25),
}


def tables(library: Library) -> tuple[list[str], list[str]]:
    """The lines of the catalogue, and of the requests."""
    trace, random = DEFAULTS.read(Path(sys.argv[1], library.trace)), Random(1)
    opens_s = trace.start_s + (library.since + library.warmup) * DAY_S
    last_s = trace.start_s + (library.until - library.patience) * DAY_S
    kinds = [kind for kind, count in KINDS.items() for _ in range(count)]
    random.shuffle(kinds)
    sizes_bytes = [round(least * (most / least) ** random.random()) for least, most in kinds]
    files, asks = range(len(kinds)), []
    popularity = [(file + 1) ** -ZIPF for file in files]
    for person in sorted(set(trace.nodes) - trace.outside):
        first_asked_s: dict[int, float] = {}
        at_s = opens_s
        while (at_s := at_s + random.expovariate(library.requests_per_day / DAY_S)) < last_s:
            first_asked_s.setdefault(random.choices(files, popularity)[0], at_s)
        asks += [(round(asked_s), person, f"file-{file}") for file, asked_s in first_asked_s.items()]
    return (
        ["name,size,published", *(f"file-{file},{sizes_bytes[file]},{int(opens_s)}" for file in files)],
        ["time,node,content", *(",".join(map(str, ask)) for ask in sorted(asks))],
    )


def play(job: tuple[Library, str]) -> tuple[str, list[float]]:
    """The metered share, transfers for each requested segment, the wasted share, and CPU seconds."""
    library, policy = job
    with tempfile.TemporaryDirectory() as folder:
        catalogue, requests = Path(folder, "catalogue.csv"), Path(folder, "requests.csv")
        for path, lines in zip((catalogue, requests), tables(library), strict=True):
            path.write_text("\n".join(lines))
        spans = {"from_": library.since, "warmup": library.warmup, "until": library.until}
        spans["patience"] = library.patience
        began_s = time.process_time()
        (run,) = sidehop.emulate(
            trace=Path(sys.argv[1], library.trace),
            outside="ignore",
            catalogue=catalogue,
            requests=requests,
            cold_start=True,
            slots=SLOTS,
            policy=policy,
            **{name: f"{round(days * DAY_S)}s" for name, days in spans.items()},
        )
    transfers, wasted = (
        run["d2d_transfers"] / run["segments"],
        run["bytes"]["wasted"] / run["requested_bytes"],
    )
    return json.dumps(job), [run["metered_share"], transfers, wasted, time.process_time() - began_s]


def main(parts: Sequence[str]) -> None:
    JOURNAL.touch()
    done = dict(map(json.loads, JOURNAL.read_text().splitlines()))
    jobs = [(PARTS[part], policy) for part in parts for policy in POLICIES]
    with multiprocessing.Pool(maxtasksperchild=1) as pool, JOURNAL.open("a", buffering=1) as journal:
        for key, figures in pool.imap_unordered(play, [job for job in jobs if json.dumps(job) not in done]):
            done[key] = figures
            print(json.dumps([key, figures]), file=journal)
    print("| Library |", *(f"`{name}` |" for name in POLICIES), "Transfers | Wasted | CPU, against `lru` |")
    for part in parts:
        runs = {name: done[json.dumps((PARTS[part], name))] for name in POLICIES}
        _, transfers, wasted, cpu_s = runs["adaptive"]
        shares = [f"{run[0]:.3f} |" for run in runs.values()]
        print(f"| {part} |", *shares, f"{transfers:.1f} | {wasted:.1%} | {cpu_s / runs['lru'][-1]:.1f} |")


if __name__ == "__main__":
    if len(sys.argv) < 2 or not PARTS.keys() >= set(sys.argv[2:]):
        raise SystemExit(__doc__)
    main(sys.argv[2:] or list(PARTS))
