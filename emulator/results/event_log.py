"""The event log on disk: JSON lines, gzipped if the name ends in .gz. A `Run` line heads each run."""

import gzip
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from io import BufferedIOBase
from pathlib import Path

import msgspec

from emulator.results.metrics import Run
from emulator.results.recording import Entry
from emulator.traces.trace import Meeting
from machine.files import replacing
from protocol.errors import BadInput, check_format
from protocol.units import show_duration

FORMAT = 1
_MAX_LINE_BYTES = 10_000_000


@dataclass
class LoggedRun:
    """One run, as read back from an event log."""

    policy: str
    seed: int
    patience_s: float
    entries: list[Entry] = field(default_factory=list)
    meetings: list[Meeting] = field(default_factory=list)


@contextmanager
def new_log(path: Path) -> Iterator[BufferedIOBase]:
    with replacing(path) as file:
        if path.suffix.lower() == ".gz":
            with gzip.GzipFile("", "wb", 5, file, mtime=0) as packed:
                yield packed
        else:
            yield file


def write_run(log: BufferedIOBase, run: Run, entries: Sequence[Entry], meetings: Sequence[Meeting]) -> None:
    contacts = [
        {"t": at_s, "node": a, "event": "Contact", "peer": b, "until": end_s}
        for at_s, end_s, a, b in meetings
    ]
    head = {"event": "Run", "format": FORMAT, **msgspec.to_builtins(run)}
    log.write(
        msgspec.json.Encoder().encode_lines(
            [head, *sorted([*contacts, *entries], key=lambda entry: entry["t"])]
        )
    )


def read_run(path: Path, policy: str | None, seed: int | None, patience_s: float | None) -> LoggedRun:
    """The last run that matches."""
    titles: dict[str, None] = {}
    chosen = current = None
    try:
        for entry in _entries(path):
            if entry["event"] == "Run":
                check_format(path, entry["format"], FORMAT)
                title = entry["policy"], entry["seed"], entry["patience_s"]
                titles[f"{title[0]} with seed {title[1]} and patience {show_duration(title[2])}"] = None
                wishes = zip((policy and policy.lower(), seed, patience_s), title, strict=True)
                is_wanted = all(wish in (None, own, str(own).lower()) for wish, own in wishes)
                current = LoggedRun(*title) if is_wanted else None
                chosen = current or chosen
            elif current and entry["event"] == "Contact":
                current.meetings.append(Meeting(entry["t"], entry["until"], entry["node"], entry["peer"]))
            elif current:
                current.entries.append(entry)
    except (OSError, EOFError, zlib.error) as error:
        raise BadInput(
            f"cannot read {path}: {getattr(error, 'strerror', None) or error}; check the path"
        ) from error
    except (ValueError, LookupError, TypeError, RecursionError) as error:
        raise BadInput(f"{path} is no event log; make one with `sidehop emulate --events`") from error
    if chosen is None:
        raise BadInput(f"{path} has no such run; it has {', '.join(titles) or 'none'}")
    return chosen


def _entries(path: Path) -> Iterator[Entry]:
    with path.open("rb") as file:
        stream = gzip.GzipFile(fileobj=file) if file.peek(2).startswith(b"\x1f\x8b") else file
        while line := stream.readline(_MAX_LINE_BYTES):
            if line.strip():
                yield msgspec.json.decode(line)
