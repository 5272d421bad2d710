"""The tables of docs/emulated-radios.md: python benchmarks/radios.py TRACES [tuning] [doubts] [kinds] [speed]

TRACES is a folder with the traces that feed.py names. It needs the bench extra.
Runs are kept in radios.runs.jsonl, so that it resumes; delete that after a change.
"""

import json
import sys
import time
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

from feed import FEEDS, Feed, emulate_feed

import sidehop
from emulator.world.radios.wifi import VirtualWifi

JOURNAL = Path("radios.runs.jsonl")
KINDS = ("simple", "network", "adhoc", "hotspot")

Run = dict[str, Any]


def feed(title: str, **shortened: float) -> Callable[..., Run]:
    return partial(emulate_feed, FEEDS[title]._replace(ideal_links=False, **shortened))  # type: ignore[arg-type]


def reference(trace: Feed, **options: Any) -> Run:
    path, options = Path(sys.argv[1], trace.trace), {"seed": 1, "ideal_links": False} | options
    return sidehop.emulate(Path(__file__).with_name("reference.toml"), trace=path, **options)[0]


def catalogue(title: str) -> Callable[..., Run]:
    """The reference scenario's content and storage, at the pace of a trace of a few days."""
    days = {"from_": "0", "warmup": "1d", "until": "2.5d", "patience": "12h"}
    return partial(reference, FEEDS[title], requests_per_day=2, **days)


HOSPITAL, OFFICE, HELD_OUT, MIT = "Hospital, 12 h", "Office 2013, 24 h", "Office 2015, 24 h", "MIT, 48 h"
LOADS = {
    "Hospital, feed": feed(HOSPITAL),
    "Hospital, catalogue": catalogue(HOSPITAL),
    "Office 2013, feed": feed(OFFICE, warmup=1, until=4),
    "Office 2013, catalogue": catalogue(OFFICE),
    "Office 2015, feed": feed(HELD_OUT, warmup=1, until=3),
    "Office 2015, catalogue": catalogue(HELD_OUT),
    "MIT, feed": feed(MIT, warmup=5, until=60),
    "MIT, reference": partial(reference, FEEDS[MIT], warmup="5d", until="66d"),
}


def measure(title: str, kind: str, *, is_tuned: bool = True) -> Run:
    """Untuned, scans keep one pace, and every call for a hotspot is a plain one, as to release 0.1.0."""
    JOURNAL.touch()
    done: dict[str, Run] = dict(map(json.loads, JOURNAL.read_text().splitlines()))
    if (key := f"{title}; {kind}; {is_tuned}") not in done:
        no_queries = mock.patch("agent.radio.links.hotspots.hears_queries", lambda _: False)
        with nullcontext() if is_tuned else no_queries:
            done[key] = LOADS[title](policy="adaptive", radios=kind, steady_scans=not is_tuned)
        with JOURNAL.open("a") as journal:
            print(json.dumps([key, done[key]]), file=journal)
    return done[key]


def row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def tuning() -> None:
    def cells(run: Run) -> list[str]:
        radios = run["radios"]
        caught = radios["caught_contacts"] / radios["promising_contacts"]
        vain = f"{radios['vain_links']} of {radios['links']}"
        return [f"{radios['first_byte_s']:.1f}", f"{caught:.2f}", vain, f"{radios['scan_share']:.2f}"]

    row("Load", "Radios", "First byte, s", "Caught", "Links in vain", "Scanning")
    for kind in ("hotspot", "network"):
        for title in (title for title in LOADS if not title.startswith("MIT")):
            before, after = (cells(measure(title, kind, is_tuned=is_tuned)) for is_tuned in (False, True))
            row(title, kind, *map(" → ".join, zip(before, after, strict=True)))


def doubts() -> None:
    """What a laptop may have, and the defaults leave out."""
    own_wifi = mock.patch.multiple(VirtualWifi, own_host=lambda _: "192.0.2.1", leads_to=lambda *_: True)
    cases: list[tuple[str, AbstractContextManager[object], dict[str, str]]] = [
        ("Each is on a Wi-Fi network that does not lead to the others", own_wifi, {}),
        ("Adverts are 1.28 s apart", nullcontext(), {"advert_interval": "1.28s"}),
        ("Raising and joining take 10 s together", nullcontext(), {"hotspot_setup": "10s"}),
    ]
    row("If", "First byte, s", "Caught", "Metered")
    for case, hardware, options in cases:
        with hardware:
            run = LOADS["Hospital, feed"](policy="adaptive", radios="hotspot", **options)
        radios = run["radios"]
        caught = radios["caught_contacts"] / radios["promising_contacts"]
        row(case, f"{radios['first_byte_s']:.1f}", f"{caught:.2f}", f"{run['metered_share']:.3f}")


def kinds() -> None:
    row("Load", "Radios", "Metered", "Used", "Caught", "No uplink", "J a day")
    for title in (title for title in LOADS if not title.endswith("catalogue")):
        for kind in KINDS:
            run, figures = measure(title, kind), [""] * 4
            if radios := run["radios"]:
                figures = [
                    f"{radios['used_contacts'] / radios['contacts']:.3f}",
                    f"{radios['caught_contacts'] / radios['promising_contacts']:.2f}",
                    f"{radios['no_uplink_share']:.2%}",
                    f"{radios['energy_j_per_day']:,.0f}",
                ]
            row(f"{title}, {run['requests']} requests", kind, f"{run['metered_share']:.3f}", *figures)


def speed() -> None:
    """`static` costs the least to run, so beside it the radios weigh the most."""
    campus: dict[str, Any] = {"nodes": 100, "until": "3d", "warmup": "1d", "patience": "24h"}
    sidehop.emulate(**campus | {"nodes": 7}, radios="hotspot")  # So that no run pays for imports.
    row("Policy", "`simple`, CPU s", *KINDS[1:])
    for policy in ("adaptive", "static"):
        took_s = []
        for kind in KINDS:
            began_s = time.process_time()
            sidehop.emulate(**campus, known_demand=True, policy=policy, radios=kind)
            took_s.append(time.process_time() - began_s)
        row(policy, f"{took_s[0]:.1f}", *(f"{one_s / took_s[0]:.1f} times" for one_s in took_s[1:]))


PARTS = {"tuning": tuning, "doubts": doubts, "kinds": kinds, "speed": speed}


def main(parts: Sequence[str]) -> None:
    for part in parts:
        PARTS[part]()
        print()


if __name__ == "__main__":
    if len(sys.argv) < 2 or not PARTS.keys() >= set(sys.argv[2:]):
        raise SystemExit(__doc__)
    main(sys.argv[2:] or list(PARTS))
