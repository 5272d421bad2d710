"""The contacts in a file or in several: which files belong, and whether each is a device's or a day's."""

import re
from collections import defaultdict
from collections.abc import Hashable
from contextlib import suppress
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import numpy as np

from emulator.traces.readers import lookalikes
from emulator.traces.readers.assumptions import Assumptions
from emulator.traces.readers.contacts import headerless
from emulator.traces.readers.contacts.contact_file import ContactFile
from emulator.traces.readers.contacts.plans import read_plan
from emulator.traces.readers.contacts.rows import Rows, trace_of
from emulator.traces.readers.contacts.with_header import read_with_header
from emulator.traces.readers.numbers import measures
from emulator.traces.readers.times import day_in_name_s
from emulator.traces.trace import UNIX_S, Trace
from protocol.errors import BadInput

LAYOUTS = (*headerless.READERS, "haggle-devices", "plan", "table")

Files = dict[str, ContactFile]


def read_contacts(texts: dict[str, str], path: Path, assumptions: Assumptions) -> Trace | None:
    given = assumptions.given
    if not (given.layout or given.columns):
        name = max(texts, key=lambda name: len(texts[name]))
        lookalikes.check_text(texts[name], path / name if len(texts) > 1 else path)
    every = {
        name: ContactFile.of(text, path / name if len(texts) > 1 else path, given)
        for name, text in texts.items()
    }
    if not (files := _main_files(every, assumptions)):
        return None
    for file in files.values():
        assumptions.left_out.update(file.left_out)
    layout, first = _layout(files, assumptions), next(iter(files.values()))
    is_guess = not (given.layout or first.header or first.is_plan or layout == "one")
    if is_guess:
        lookalikes.check_rows(first.grid, first.unknown_titles, layout, path)
        assumptions.assume(f"the layout is {layout} (--layout)")
        if titles := " ".join(first.unknown_titles):
            assumptions.warn(
                f"the names in {titles!r} are not known, so the layout was guessed to be {layout}"
            )
    if layout == "haggle-devices":
        silent = {
            name: every[name]
            for name, text in texts.items()
            if not text.strip() and headerless.observer_in(name)
        }
        parts = _by_device(files | silent, path, assumptions)
    else:
        parts = _in_turn(
            {name: _rows(file, layout, assumptions) for name, file in files.items()}, path, assumptions
        )
    trace = trace_of(parts, assumptions)
    if not (given.layout or first.is_plan):
        lookalikes.check_trace(trace, layout, path, assumptions, is_guess=is_guess)
    if is_guess and not trace.outside:
        ones = {node for rows in parts for node in rows.ones}
        lookalikes.check_sides(ones, {node for rows in parts for node in rows.others}, assumptions)
    return trace


def _main_files(every: Files, assumptions: Assumptions) -> Files:
    """Of the files that are alike and can be read, those with the most rows. Others describe the data."""
    groups: dict[Hashable, Files] = defaultdict(dict)
    # Where a file was cut into pieces, only the first has the header.
    headers = {(_series(name), file.width): file.header for name, file in every.items() if file.header}
    for name, file in every.items():
        if not (file.header or file.unknown_titles):
            file = replace(file, header=headers.get((_series(name), file.width)))
        if file.grid.rows:
            groups[file.shape, assumptions.given.columns and file.width][name] = file
    ranked = sorted(groups.values(), key=lambda files: -sum(len(file.grid.rows) for file in files.values()))
    if len(ranked) > 1:
        ranked.sort(key=lambda files: not _is_readable(files, assumptions))
    main = _devices_among(every, assumptions) or (ranked[0] if ranked else {})
    siblings = {_series(name): name for name in main}
    for name, file in every.items():
        if name not in main and file.grid.rows and (sibling := siblings.get(_series(name))):
            raise file.grid.fault(0, f"its columns are not those of {sibling}; make them the same")
    assumptions.passed_over(
        [
            name
            for name, file in every.items()
            if name not in main and (file.grid.rows or file.left_out["heading row"])
        ]
    )
    return main


def _devices_among(every: Files, assumptions: Assumptions) -> Files:
    """The numbered files that are each a device's, whatever else has three columns too."""
    numbered: dict[str, Files] = defaultdict(dict)
    for name, file in every.items():
        if file.width == 3 and not file.header and assumptions.given.layout in (None, "haggle-devices"):
            numbered[_series(name.rpartition("/")[2])][name] = file
    files = max(numbered.values(), key=len, default={})
    return files if len(files) > 1 and _are_devices(files) else {}


def _series(name: str) -> str:
    """What is common to names that differ in their numbers alone."""
    return re.sub(r"\d+", "0", name)


def _is_readable(files: Files, assumptions: Assumptions) -> bool:
    with suppress(BadInput):
        _layout(files, replace(assumptions, given=replace(assumptions.given, layout=None)))
        return True
    return False


def _layout(files: Files, assumptions: Assumptions) -> str:
    first, layout = next(iter(files.values())), assumptions.given.layout
    if first.header or first.is_plan:
        return "table" if first.header else "plan"
    if layout == "table":
        raise BadInput(
            f"{first.grid.path} has no header that names two nodes and a time; add one like `start,end,a,b`"
        )
    if layout:
        return layout
    if len(files) > 1 and _are_devices(files):
        return "haggle-devices"
    grid = replace(first.grid, rows=[row for file in files.values() for row in file.grid.rows])
    try:
        return headerless.detect(grid, has_konect_comment=first.has_konect_comment)
    except BadInput:
        lookalikes.check_rows(first.grid, first.unknown_titles, None, first.grid.path)
        raise


def _are_devices(files: Files) -> bool:
    """Rows of `seen first last` in 1.dat look much like rows of `t i j` in day1.dat."""
    observers = set(map(headerless.observer_in, files))
    if None in observers or any(
        day_in_name_s(name) is not None or file.width != 3 for name, file in files.items()
    ):
        return False
    rows = [row for file in files.values() for row in file.grid.rows[:200] if len(row) > 2]
    columns = [[row[at] for row in rows] for at in range(3)]
    seen, firsts, lasts = (measures(column, Path(), range(len(rows))) for column in columns)
    if not (lasts >= firsts).mean() > 0.9:
        return False
    if (firsts > UNIX_S).all() or (seen > UNIX_S).all():
        return bool((firsts > UNIX_S).all())
    in_first, in_rest = (
        len(observers & {text.lstrip("0") or "0" for text in texts})
        for texts in (columns[0], columns[1] + columns[2])
    )
    # Times go back at most where a new file begins.
    return in_first > in_rest or (np.diff(seen) < 0).sum() >= len(files) or len(rows) == len(files)


def _by_device(files: Files, path: Path, assumptions: Assumptions) -> list[Rows]:
    parts: dict[str, Rows] = {}
    for name, file in files.items():
        observer = headerless.observer_in(name)
        if observer is None:
            raise BadInput(f"{path}: {name} does not say whose sightings it holds; name it like 12.dat")
        parts[name] = headerless.read_device(file.grid, observer, assumptions)
    if len({rows.observers for rows in parts.values()}) < len(parts):
        assumptions.warn("files with the same number are read as one device's, whatever their folders")
    return list(parts.values())


def _rows(file: ContactFile, layout: str, assumptions: Assumptions) -> Rows:
    if file.header:
        assumptions.used.add("columns")
        return read_with_header(file.grid, file.header, assumptions)
    return (read_plan if file.is_plan else headerless.READERS[layout])(file.grid, assumptions)


def _in_turn(parts: dict[str, Rows], path: Path, assumptions: Assumptions) -> list[Rows]:
    """The files of one trace follow each other, or else each day's times count from its own midnight."""
    if len({(rows.ends_s is None, rows.is_up is None) for rows in parts.values()}) > 1:
        raise BadInput(
            f"{path} has events in some files and scans in others; write the states as up and down"
        )
    spans_s = sorted((rows.times_s.min(), rows.times_s.max()) for rows in parts.values() if rows.ones)
    if len(spans_s) < 2:
        return list(parts.values())
    assumptions.assume(f"its {len(parts):,} files are parts of one trace")
    overlaps = any(
        later[0] < (early[0] + early[1]) / 2 or later == early for early, later in pairwise(spans_s)
    )
    if days_s := assumptions.midnights_s(list(parts), spans_s[0][0], max(last_s for _, last_s in spans_s)):
        return [rows.later_by(day_s) for rows, day_s in zip(parts.values(), days_s, strict=True)]
    if overlaps and spans_s[0][0] < UNIX_S:
        if len(set(map(_series, parts))) > 1:
            how = "name the one to read" if path.is_dir() else "unpack it, and name the one to read"
            raise BadInput(f"{path} holds {len(parts)} files that cover the same times; {how}")
        assumptions.warn(
            "its files cover the same times; if each is a trace of its own, name the one to read"
        )
    return list(parts.values())
