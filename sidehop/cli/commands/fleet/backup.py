"""`sidehop backup` and `restore`."""

from pathlib import Path

from coordinator.adapters.backup import DATABASE, restore_backup, write_backup
from machine.files import replacing
from protocol.errors import BadInput, SidehopError
from protocol.units import show_count, show_size
from sidehop.cli.local.state_folder import StateFolder
from sidehop.cli.options.shared import Dir, Json, Output
from sidehop.cli.output import report, warn


def backup(*, output: Output, dir: Dir = None, json: Json = False) -> None:
    """Save the coordinator's keys, database and content in one file, whether or not it is running.

    Parameters
    ----------
    output
        The tar file to write. Whoever has it can act as the coordinator.
    """
    folder = StateFolder.of_coordinator(dir)
    if output.resolve().is_relative_to(folder.path.resolve()):
        raise BadInput(f"{output} is inside the folder that it would save; choose another place with -o")
    with replacing(output, private=True) as file:
        segments = write_backup(folder.path, file)
    size_bytes = output.stat().st_size
    text = (
        f"wrote {output}: {show_size(size_bytes)}, with the fleet's key and {show_count(segments, 'segment')}"
    )
    report({"file": str(output), "size_bytes": size_bytes, "segments": segments}, text, as_json=json)


def restore(file: Path, /, *, dir: Dir = None, json: Json = False) -> None:
    """Make a coordinator's folder from a backup.

    Parameters
    ----------
    file
        From `sidehop backup`.
    """
    folder = StateFolder.of(dir, "coordinator")
    if not file.is_file():
        raise BadInput(f"{file} is not a file; give one from `sidehop backup`")
    if any((folder.path / name).exists() for name in ("fleet.key", DATABASE)):
        raise BadInput(f"{folder.path} already holds a fleet; move it away, or use another --dir")
    is_new = not folder.path.exists()
    try:
        with folder.occupied("coordinator"):
            segments = restore_backup(file, folder.path)
    except SidehopError:
        if is_new:
            folder.vacate()
        raise
    warn("revocations, withdrawals and erasures since the backup are undone; repeat them once it runs")
    text = f"restored {folder.path}; start its coordinator at the address that the devices know"
    report({"folder": str(folder.path), "segments": segments}, text, as_json=json)
