"""`sidehop export`."""

import hashlib
from contextlib import closing
from pathlib import Path

from coordinator.record.export import Export
from coordinator.schema import open_state
from machine.files import read_state, write_output
from machine.tables import csv_text
from protocol.errors import BadInput
from protocol.units import show_count
from sidehop.cli.local.client import LocalClient
from sidehop.cli.local.state_folder import StateFolder
from sidehop.cli.options.shared import Dir, Flag, Json, Output
from sidehop.cli.output import report, table, warn

SCENARIO = "scenario.toml"


def export(*, output: Output, named: Flag = False, dir: Dir = None, json: Json = False) -> None:
    """Write the fleet's record as CSV files, with a scenario that `sidehop emulate FOLDER` replays.

    Parameters
    ----------
    output
        The folder to write. An earlier export in it is replaced.
    named
        Give the real ids and names of devices and content, in place of pseudonyms.
    """
    folder = StateFolder.of_coordinator(dir)
    if folder.is_running() and (silent := LocalClient(dir, "coordinator").call("poll", int)):
        warn(f"{show_count(silent, 'device')} did not answer, and may have more to report")
    key = read_state(folder.path / "fleet.key", lambda data: hashlib.sha256(b"pseudonyms " + data).digest())
    counts = {}
    with closing(open_state(folder.path / "coordinator.db", as_copy=True)) as database:
        record = Export(database, None if named else key)
        tables, scenario = record.tables(), record.scenario()
        _prepare(output, [SCENARIO, *(f"{name}.csv" for name in tables)], scenario.partition(".")[0])
        write_output(output / SCENARIO, scenario.encode())
        for name, (header, rows) in tables.items():
            counts[name] = len(rows := list(rows))
            write_output(output / f"{name}.csv", csv_text(header.split(","), rows).encode())
    listing = table(("file", "rows"), [(f"{name}.csv", f"{count:,}") for name, count in counts.items()], "<>")
    text = f"{listing}\nwrote {output}, {'with real names' if named else 'with pseudonyms'}"
    report({"folder": str(output), "named": named, "rows": counts}, text, as_json=json)


def _prepare(output: Path, names: list[str], first_line: str) -> None:
    try:
        output.mkdir(parents=True, exist_ok=True)
        taken = [name for name in names if (output / name).exists()]
        is_export = SCENARIO in taken and first_line.encode() in (output / SCENARIO).read_bytes()
    except OSError as error:
        raise BadInput(f"cannot write {output}: {error.strerror}; choose another folder with -o") from error
    if taken and not is_export:
        raise BadInput(f"{output / taken[0]} is not from an export; choose another folder with -o")
