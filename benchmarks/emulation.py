"""The emulator's speed and memory: beside The ONE simulator, at ten times the load, and with many devices.

python benchmarks/emulation.py LOAD LOAD_TIMES_TEN [THE_ONE]

A load is a folder of contacts.txt, messages.txt, requests.csv and placement.csv, for 100 nodes and 30 days,
or for 1,000 nodes. THE_ONE is a folder in which The ONE has been compiled.
"""

import json
import os
import subprocess
import sys
import time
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
    took_s: float
    peak_bytes: int
    delivered: int


def measure(command: list[str], folder: Path) -> tuple[float, int, str]:
    """The whole process, from its start to its exit."""
    began_s = time.perf_counter()
    with subprocess.Popen(
        command, cwd=folder, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True
    ) as child:
        assert child.stdout
        printed = child.stdout.read()
        _, status, usage = os.wait4(child.pid, 0)
    assert status == 0, command
    return time.perf_counter() - began_s, usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024), printed


def sidehop(options: str, folder: Path) -> Measured:
    took_s, peak_bytes, printed = measure([*SIDEHOP, "emulate", *options.split(), "--json"], folder)
    return Measured(took_s, peak_bytes, json.loads(printed)["runs"][0]["offloaded"])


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
        took_s, peak_bytes, _ = measure(command, Path(scratch))
        report = Path(scratch, "load_MessageStatsReport.txt").read_text()
    return Measured(took_s, peak_bytes, int(report.partition("delivered: ")[2].split()[0]))


def main(load: Path, tenfold: Path, home: Path | None = None) -> None:
    # In turns, and then the median of each, since a shared machine's speed drifts.
    theirs, ours = [], []
    for _ in range(3):
        theirs += [the_one(home, load)] if home else []
        ours.append(direct_delivery(load))
    results = {name: sorted(runs)[1] for name, runs in (("The ONE", theirs), ("the load", ours)) if runs}
    results["ten times the load"] = direct_delivery(tenfold)
    results["5,000 helpers"] = sidehop(HELPERS, load)
    results |= {f"{count:,} outside devices": with_outsiders(count) for count in (0, 11_000)}
    base = results["the load"]
    rows = [
        (
            name,
            f"{one.took_s:.1f}",
            f"{one.took_s / base.took_s:.2f}",
            f"{one.peak_bytes / 1e6:.0f}",
            f"{one.peak_bytes / base.peak_bytes:.2f}",
            one.delivered,
        )
        for name, one in results.items()
    ]
    print(table(("run", "s", "times the load's", "peak MB", "times the load's", "delivered"), rows, "<>>>>>"))


if __name__ == "__main__":
    if len(sys.argv) not in (3, 4):
        sys.exit(__doc__)
    main(*(Path(word).resolve() for word in sys.argv[1:]))
