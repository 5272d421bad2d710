"""The emulator's speed and memory, by the CPU time of whole processes.

python benchmarks/emulation.py load LOAD LOAD_TIMES_TEN [--the-one FOLDER]
python benchmarks/emulation.py reference TRACE CHECKOUT
python benchmarks/emulation.py devices

A load is a folder of contacts.txt, messages.txt, requests.csv and placement.csv, for 100 nodes and 30 days,
or for 1,000 nodes. FOLDER is one in which The ONE has been compiled. TRACE is MIT Reality, and CHECKOUT
holds the release of sidehop to compare with.
"""

import argparse
import json
import os
import subprocess
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from random import Random
from tempfile import TemporaryDirectory
from typing import NamedTuple

from sidehop.cli.output import table
from sidehop.demo.processes import SIDEHOP

THE_ONE = """
Scenario.name = load
Scenario.simulateConnections = false
Scenario.updateInterval = 10
Scenario.endTime = 2592000
Scenario.nrofHostGroups = 1
link.type = SimpleBroadcastInterface
link.transmitSpeed = 1000M
link.transmitRange = 1
Group.groupID = n
Group.nrofHosts = 100
Group.movementModel = StationaryMovement
Group.nodeLocation = 0,0
Group.router = DirectDeliveryRouter
Group.bufferSize = 2000M
Group.msgTtl = 1440
Group.nrofInterfaces = 1
Group.interface1 = link
Events.nrof = 2
Events1.class = ExternalEventsQueue
Events1.filePath = {load}/contacts.txt
Events2.class = ExternalEventsQueue
Events2.filePath = {load}/messages.txt
MovementModel.worldSize = 100,100
Report.nrofReports = 1
Report.report1 = MessageStatsReport
Report.reportDir = .
"""
HELPERS = (
    "--world poisson --nodes 5000 --until 4d --warmup 2d --patience 24h --contents 2000 --slots 1 "
    "--requests-per-day 0.12 --known-demand --ideal-links --policy paper"
)


class Measured(NamedTuple):
    cpu_s: float
    peak_bytes: int
    delivered: int


def measure(command: list[str], folder: Path) -> tuple[float, int, str]:
    """The whole process and all its threads, from its start to its exit."""
    with subprocess.Popen(
        command, cwd=folder, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True
    ) as child:
        assert child.stdout
        printed = child.stdout.read()
        _, status, usage = os.wait4(child.pid, 0)
    assert status == 0, command
    peak_bytes = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return usage.ru_utime + usage.ru_stime, peak_bytes, printed


def offloading(command: list[str], folder: Path) -> Measured:
    cpu_s, peak_bytes, printed = measure([*command, "--json"], folder)
    return Measured(cpu_s, peak_bytes, json.loads(printed)["runs"][0]["offloaded"])


def sidehop(options: str, folder: Path) -> Measured:
    return offloading([*SIDEHOP, "emulate", *options.split()], folder)


def reference(trace: Path, checkout: Path) -> Measured:
    """Python looks for a module in its working folder first, so this runs that checkout's code."""
    options = "-m sidehop emulate benchmarks/reference.toml --policy adaptive --seed 1 --trace"
    return offloading([sys.executable, *options.split(), str(trace)], checkout)


def direct_delivery(load: Path) -> Measured:
    files = "--trace contacts.txt --requests requests.csv --placement placement.csv"
    return sidehop(f"{files} --slots 64 --patience 24h --policy static --ideal-links", load)


def with_outsiders(count: int) -> Measured:
    """100 people make 60,000 sightings in 20 days. If there are outside devices, half are of those."""
    random = Random(1)
    with TemporaryDirectory() as scratch, Path(scratch, "haggle.dat").open("w") as file:
        for row in range(60_000):
            (observer, seen), at_s = random.sample(range(100), 2), random.randrange(20 * 86400)
            print(
                observer,
                100 + row // 2 % count if count and row % 2 else seen,
                at_s,
                at_s + 300,
                1,
                0,
                file=file,
            )
        file.flush()
        return sidehop(
            "--trace haggle.dat --warmup 7d --slots 5 --known-demand --ideal-links --policy paper",
            Path(scratch),
        )


def the_one(home: Path, load: Path) -> Measured:
    classes = os.pathsep.join(map(str, [home / "target", *(home / "lib").glob("*.jar")]))
    with TemporaryDirectory() as scratch:
        Path(scratch, "settings.txt").write_text(THE_ONE.format(load=load))
        command = ["java", "-Xmx512M", "-cp", classes, "core.DTNSim", "-b", "1", "settings.txt"]
        cpu_s, peak_bytes, _ = measure(command, Path(scratch))
        report = Path(scratch, "load_MessageStatsReport.txt").read_text()
    return Measured(cpu_s, peak_bytes, int(report.partition("delivered: ")[2].split()[0]))


def in_turns(runs: dict[str, Callable[[], Measured]], rounds: int) -> dict[str, Measured]:
    """The median of each, since a shared machine's speed drifts."""
    measured = [[run() for run in runs.values()] for _ in range(rounds)]
    return {name: sorted(row[at] for row in measured)[rounds // 2] for at, name in enumerate(runs)}


def compare_loads(given: argparse.Namespace) -> dict[str, Measured]:
    runs: dict[str, Callable[[], Measured]] = {"the load": partial(direct_delivery, given.load)}
    if given.the_one:
        runs["The ONE"] = partial(the_one, given.the_one, given.load)
    return in_turns(runs, given.rounds) | {"ten times the load": direct_delivery(given.tenfold)}


def compare_releases(given: argparse.Namespace) -> dict[str, Measured]:
    checkouts = {"the other release": given.checkout, "this one": Path(__file__).resolve().parents[1]}
    return in_turns(
        {name: partial(reference, given.trace, at) for name, at in checkouts.items()}, given.rounds
    )


def compare_devices(_: argparse.Namespace) -> dict[str, Measured]:
    results = {f"{count:,} outside devices": with_outsiders(count) for count in (0, 11_000)}
    return results | {"5,000 helpers": sidehop(HELPERS, Path.cwd())}


def arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--rounds", type=int, choices=range(1, 10), default=3)
    parts = parser.add_subparsers(required=True, dest="part")
    for name, compare, paths in (
        ("load", compare_loads, ["load", "tenfold", "--the-one"]),
        ("reference", compare_releases, ["trace", "checkout"]),
        ("devices", compare_devices, []),
    ):
        (part := parts.add_parser(name)).set_defaults(compare=compare)
        for path in paths:
            part.add_argument(path, type=lambda word: Path(word).resolve())
    return parser.parse_args()


def main() -> None:
    given = arguments()
    results = given.compare(given)
    first = next(iter(results.values()))
    rows = [
        (
            name,
            f"{one.cpu_s:.1f}",
            f"{one.cpu_s / first.cpu_s:.2f}",
            f"{one.peak_bytes / 1e6:.0f}",
            f"{one.peak_bytes / first.peak_bytes:.2f}",
            one.delivered,
        )
        for name, one in results.items()
    ]
    print(
        table(("run", "CPU s", "times the first", "peak MB", "times the first", "delivered"), rows, "<>>>>>")
    )


if __name__ == "__main__":
    main()
