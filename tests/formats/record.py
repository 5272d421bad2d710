"""Writes releases/VERSION, from the installed sidehop: `python -m tests.formats.record COMMIT`.

Run it once for each release, in a checkout of that commit. What it writes is never edited.
"""

import json
import os
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import sidehop
from tests.formats import answers, interface, stored_fleet, wire_samples
from tests.formats.programs import Programs


def record(commit):
    folder = Path(__file__).parent / "releases" / sidehop.__version__
    folder.mkdir(parents=True)

    def write(name, lines):
        (folder / name).write_text("".join(f"{line}\n" for line in lines))

    write("commit.txt", [commit])
    stored_fleet.make("adaptive", folder / "adaptive.tar.xz", backup=folder / "backup.tar.xz")
    stored_fleet.make("paper", folder / "paper.tar.xz")
    samples = [
        {"kind": kind, "fields": fields, "hex": raw.hex()} for kind, raw, fields in wire_samples.samples()
    ]
    write("wire.jsonl", map(json.dumps, samples))
    os.environ["COLUMNS"] = "500"
    for name, lines_of in {
        "commands.txt": interface.commands,
        "python_api.txt": lambda _: interface.python_api(),
        "fleet_answers.txt": lambda fleet: answers.of_a_fleet(fleet, folder / "adaptive.tar.xz"),
        "tool_answers.txt": answers.of_the_tools,
        "slow_tool_answers.txt": answers.of_the_slow_tools,
    }.items():
        with TemporaryDirectory() as root, Programs(Path(root), now_s=stored_fleet.OPENED_S) as programs:
            write(name, sorted(set(lines_of(programs))))


if __name__ == "__main__":
    record(sys.argv[1])
