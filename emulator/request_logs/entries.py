"""From the entries of a log that was written for another purpose to requests for files."""

import hashlib
import re
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from statistics import median_low
from typing import NamedTuple

from emulator.request_logs.request_log import RequestLog
from emulator.scenario.log_fit import Kinship
from emulator.scenario.workload import Ask
from protocol.errors import BadInput
from protocol.names import name_fault, with_folders
from protocol.units import show_count, show_size

_READS = ("", "GET", "GETS", "GET_LEASE", "READ")
_PARTIAL = "206"
_SCHEME = re.compile(r"^(https?:/)?/")


class Entry(NamedTuple):
    """One line of a log. What it does not say is blank."""

    at_s: float
    user: str
    content: str
    size_bytes: int | None = None
    method: str = ""
    status: str = ""


@dataclass
class Entries:
    """What one file of a log holds."""

    layout: str
    """As the user is told it."""
    rows: list[Entry] = field(default_factory=list)
    unread: list[int] = field(default_factory=list)
    """The lines that are no entry, as a server's log often has a few of."""
    kinship: Kinship = "foreign"


def as_requests(files: Sequence[Entries], path: Path) -> RequestLog:
    left_out: Counter[str] = Counter()
    kept, begun = [], set()
    for entry in sorted((row for file in files for row in file.rows), key=lambda row: row.at_s):
        if entry.method.upper() not in _READS:
            left_out["that were no GET"] += 1
        elif re.fullmatch(r"0|000|[1345]\d\d|204", entry.status):
            left_out["whose status shows that no content was sent"] += 1
        elif entry.status == _PARTIAL and (entry.user, entry.content) in begun:
            left_out["for further parts of a file"] += 1
        else:
            kept.append(entry)
            begun.add((entry.user, entry.content))
    reasons = [f"{count:,} {reason}" for reason, count in left_out.items()]
    if unread := [line for file in files for line in file.unread]:
        reasons.append(f"{len(unread):,} that could not be read, such as line {unread[0]}")
    if not kept or len(unread) > len(kept) + left_out.total():
        raise BadInput(
            f"{path} looks like {files[0].layout}, but has {show_count(len(kept), 'request')} beside lines "
            f"to leave out: {', '.join(reasons) or 'none'}; check that it is a log of requests"
        )
    names = _file_names(dict.fromkeys(entry.content for entry in kept))
    counts = f"{show_count(len(kept), 'request')} for {show_count(len(names), 'content')}"
    notes = [f"read as {files[0].layout}: {counts}"]
    notes += [f"left out lines: {', '.join(reasons)}"] * bool(reasons)
    sizes_bytes = _sizes(kept, names, notes)
    asks = [Ask(one.at_s, one.user, names[one.content], None, sizes_bytes.get(one.content)) for one in kept]
    return RequestLog(asks, files[0].kinship, tuple(f"--requests: {note}" for note in notes))


def _sizes(entries: list[Entry], contents: Collection[str], notes: list[str]) -> dict[str, int]:
    """A server logs what it sent, which is less than the file when a download breaks off."""
    sizes_bytes: dict[str, int] = {}
    varied = set()
    for _, _, content, size_bytes, _, _ in entries:
        if size_bytes is not None and sizes_bytes.setdefault(content, size_bytes) != size_bytes:
            sizes_bytes[content] = max(sizes_bytes[content], size_bytes)
            varied.add(content)
    if varied:
        notes.append(f"took the largest size of {show_count(len(varied), 'content')} that had several")
    if sizes_bytes and (unsized := len(contents) - len(sizes_bytes)):
        usual_bytes = median_low(sizes_bytes.values())
        notes.append(f"gave the median size, {show_size(usual_bytes)}, to {show_count(unsized, 'content')}")
        return dict.fromkeys(contents, usual_bytes) | sizes_bytes
    return sizes_bytes


def _file_names(contents: Collection[str]) -> dict[str, str]:
    """Each its own. `/a` and `/a/b` are two pages, but as names one would be the other's folder."""
    plain = {content: _SCHEME.sub("", content) for content in contents}
    uses = Counter(plain.values())
    folders = {folder for name in uses if not name_fault(name) for folder in with_folders(name)[:-1]}
    return {
        content: _flat_name(content) if uses[name] > 1 or name in folders or name_fault(name) else name
        for content, name in plain.items()
    }


def _flat_name(content: str) -> str:
    words = re.sub(r"[^\w.?=&-]+", "_", content).strip("_")[:50] or "index"
    return f"{words}~{hashlib.sha256(content.encode(errors='replace')).hexdigest()[:12]}"
