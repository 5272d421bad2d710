"""Logs whose fields have names or fixed places: JSON lines, tables, ratings and cache traces."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any, TypeVar

import msgspec

from emulator.request_logs.columns import (
    Columns,
    describe,
    find_columns,
    lacking_roles,
    no_column,
    parse_columns,
)
from emulator.request_logs.entries import Entries, Entry
from emulator.request_logs.rows import data_rows
from emulator.request_logs.servers import COMMON_TIME, REQUEST_LINE, common_time_s, whole_bytes
from emulator.scenario.log_fit import Kinship
from emulator.traces.readers.fields import Grid, is_comment, node_ids, title_words
from emulator.traces.readers.sheet import Sheet, column_name, header_candidates, size_title, unit_bytes
from emulator.traces.readers.tables import seconds_of
from emulator.traces.readers.times import unit_in_title
from emulator.traces.trace import UNIX_S
from protocol.errors import BadInput

T = TypeVar("T")

JSON_LINE = re.compile(r'\{\s*"')
JSON_ARRAY = re.compile(r'\s*\[\s*\{\s*"')
_SAMPLE_ROWS = 2000
_DECIMAL = re.compile(r"-?\d+\.\d*[1-9]\d*")
_TWITTER_OPERATIONS = re.compile("gets?|set|add|replace|cas|append|prepend|delete|incr|decr")


def read_json_array(text: str, path: Path, given: Columns) -> Entries:
    """Each of its objects counts as a line."""
    try:
        records = msgspec.json.decode(text, type=list[msgspec.Raw])
    except (ValueError, RecursionError) as error:
        raise BadInput(f"{path} is no whole JSON array ({error}); check that the file is whole") from error
    return read_json_lines("\n".join(bytes(one).decode().replace("\n", " ") for one in records), path, given)


def read_json_lines(text: str, path: Path, given: Columns) -> Entries:
    """The lines that lack a time or a content are a server's other messages."""
    records: dict[int, dict[str, str]] = {}
    numbers = []
    for number, line in enumerate(text.split("\n"), 1):
        if line.strip():
            numbers.append(number)
            with suppress(ValueError, RecursionError):
                records[number] = dict(_flattened(msgspec.json.decode(line, type=dict), ""))
    header = list(dict.fromkeys(name for record in records.values() for name in record))
    if not header:
        raise BadInput(f"{path}, line {numbers[0]}: this is no whole JSON object; write one on each line")
    found = find_columns(header, given)
    for role in lacking_roles(found, given):
        raise no_column(path, role, header)
    whole = {at: one for at, one in records.items() if one.get(found["time"]) and one.get(found["content"])}
    cells = {role: [record.get(name, "") for record in whole.values()] for role, name in found.items()}
    rows = _entries(cells, found, list(whole), path) if whole else []
    unread = [number for number in numbers if number not in whole]
    return Entries(f"JSON{describe(found, header)}", rows, unread, _kinship(found, header))


def _flattened(record: dict[str, Any], prefix: str) -> Iterator[tuple[str, str]]:
    for key, value in record.items():
        if isinstance(value, dict):
            yield from _flattened(value, f"{prefix}{key}.")
        elif isinstance(value, str | int | float):
            yield column_name(prefix + key), str(value)


def read_table(text: str, path: Path, given: Columns) -> Entries:
    """With a header or without, and with any separator."""
    first = next((line for line in text[:100_000].split("\n") if line.strip() and not is_comment(line)), "")
    if first.count("::") >= 2 and "," not in first:
        text = text.replace("::", "\t")
    elif " " in text and not re.search("[,;|]", text[:100_000]):
        text = "\n".join(line if "\t" in line else "\t".join(line.split()) for line in text.split("\n"))
    nearest: tuple[Columns, list[str]] = {}, []
    for _, _, header in header_candidates(text):
        found = find_columns(header, given)
        # Numbers alone fit any row, so they show no header.
        is_header = len(find_columns(header, {})) > 1 or any(name in header for name in _names(given))
        if is_header and not lacking_roles(found, given):
            return _with_header(text, path, header, found)
        if is_header and len(found) > len(nearest[0]):
            nearest = found, header
    if nearest[0]:
        raise no_column(path, lacking_roles(nearest[0], given)[0], nearest[1])
    return _without_header(text, path, given)


def _names(given: Columns) -> list[str]:
    return [name for name in given.values() if name and not name.isdecimal()]


def _with_header(text: str, path: Path, header: list[str], found: Columns) -> Entries:
    has_date = found["time"] == "time" and "date" in header
    names = list(dict.fromkeys([*found.values(), *["date"] * has_date]))
    sheet = Sheet(path, names, text=text, warns_of_unused=False)
    cells = {
        role: sheet.texts(name, None if role in ("time", "content") else "") for role, name in found.items()
    }
    if has_date and re.fullmatch(r"\d+:[\d:.,]+( *[ap]m)?", cells["time"][0], re.IGNORECASE):
        cells["time"] = [
            f"{day} {time}" for day, time in zip(sheet.texts("date"), cells["time"], strict=True)
        ]
        header = [name for name in header if name != "date"]
    titles = dict(found)
    if "size" in found and not set(cells["size"]) & {"-"}:
        sizes = zip(cells["size"], sheet.sizes(titles.pop("size"), "0"), strict=True)
        cells["size"] = [cell and str(size_bytes) for cell, size_bytes in sizes]
    rows = _entries(cells, titles, sheet.lines, path, sheet.grid)
    return Entries(f"a table{describe(found, header)}", rows, kinship=_kinship(found, header))


def _kinship(found: Columns, header: list[str]) -> Kinship:
    if (found["time"], found.get("node")) == ("time", "node"):
        return "own"
    return "foreign" if "rating" in header or "node" not in found else "unknown"


def _without_header(text: str, path: Path, given: Columns) -> Entries:
    grid = data_rows(text, path)
    layout, known = _detect(grid.rows[:_SAMPLE_ROWS], is_spaced=grid.separator == "\t")
    header = [str(number) for number in range(1, max(map(len, grid.rows), default=0) + 1)]
    found = find_columns(header, known | given)
    if lacking_roles(found, known | given):
        raise BadInput(
            f"{path} has no header with the columns time, node, content, and is no log of a known kind; add "
            "that header, or number its columns, like --request-columns time=1,node=2,content=3"
        )
    cells = {role: grid.column(int(number) - 1) for role, number in found.items()}
    for role in ("time", "content"):
        if "" in cells[role]:
            raise grid.fault(cells[role].index(""), f"the {role} is missing; fill it in")
    rows = _entries(cells, found, list(grid.lines), path, grid)
    return Entries(layout + describe(found, header), rows, kinship="foreign" if known else "unknown")


def _detect(rows: list[list[str]], *, is_spaced: bool) -> tuple[str, Columns]:
    widths = set(map(len, rows))
    if any(_DECIMAL.fullmatch(cell) for row in rows for cell in row[1:2]):
        return "a table", {}  # No id has a fraction, but a position does.
    with suppress(ValueError):
        if widths == {7} and all(_TWITTER_OPERATIONS.fullmatch(row[5]) for row in rows):
            return "Twitter's cache trace", parse_columns("time=1,content=2,size=4,node=5,method=6")
        if widths == {4} and all(0 <= float(row[2]) <= 10 and float(row[3]) > UNIX_S for row in rows):
            return "ratings", parse_columns("node=1,content=2,time=4")
        if is_spaced and min(widths) >= 3 and _is_cache_trace(rows):
            return "a cache trace", parse_columns("time=1,content=2,size=3")
    return "a table", {}


def _is_cache_trace(rows: list[list[str]]) -> bool:
    """An object keeps its size, which tells these from contacts and from `time node content`."""
    objects, sized = {row[1] for row in rows}, {(row[1], int(row[2])) for row in rows}
    is_in_order = all(float(one[0]) <= float(later[0]) for one, later in pairwise(rows))
    ids_as_sizes = len({row[2] for row in rows} & objects)
    return is_in_order and len(sized) <= 1.1 * len(objects) and 2 * ids_as_sizes <= len(objects)


def _entries(
    cells: Mapping[str, list[str]], titles: Columns, lines: list[int], path: Path, grid: Grid | None = None
) -> list[Entry]:
    """`titles` may give the units of the cells."""

    def parsed(parse: Callable[[str], T], texts: Sequence[str]) -> Iterator[T]:
        for line, text in zip(lines, texts, strict=True):
            try:
                yield parse(text)
            except ValueError as error:
                raise BadInput(
                    f"{path}, line {line}: {error}; correct it, or see --request-columns"
                ) from error

    blanks, times = [""] * len(lines), cells["time"]
    users, sizes, methods, statuses = (
        cells.get(role, blanks) for role in ("node", "size", "method", "status")
    )
    times_s = (
        parsed(common_time_s, times)
        if COMMON_TIME.fullmatch(times[0])
        else seconds_of(times, lines, path, grid, unit_in_title(title_words(titles["time"])))
    )
    contents = node_ids(cells["content"])
    sizes_bytes = parsed(partial(_size_bytes, unit_bytes(size_title(titles.get("size", ""))[1])), sizes)
    rows = map(Entry, times_s, node_ids(users), contents, sizes_bytes, methods, node_ids(statuses))
    return list(map(_with_request_line_split, rows))


def _size_bytes(scale: int, text: str) -> int | None:
    if scale > 1 and re.fullmatch(r"[0-9]{1,12}(\.[0-9]+)?", text):
        return round(float(text) * scale)
    return whole_bytes(text)


def _with_request_line_split(entry: Entry) -> Entry:
    if " HTTP/" in entry.content and (asked := REQUEST_LINE.fullmatch(entry.content)):
        return entry._replace(method=asked[1], content=asked[2])
    return entry
