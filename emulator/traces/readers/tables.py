"""Request logs, catalogues, placements, devices and demand."""

import math
import re
from collections.abc import Callable
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple, cast, get_args

from coordinator.planning.contact_processes import MAX_RATE
from emulator.scenario.catalogue import Publication
from emulator.scenario.scenario import Role
from emulator.scenario.workload import Ask
from emulator.traces.readers.fields import Grid, node_ids
from emulator.traces.readers.sheet import Sheet
from emulator.traces.readers.times import UNITS_S, is_written_out, read_times, unix_unit
from emulator.world.uplink import Cost
from protocol.errors import BadInput
from protocol.identity import DeviceId
from protocol.messages.control import MAX_FRIENDS, DeviceKind
from protocol.names import clean_name
from protocol.units import parse_duration, parse_speed

MAX_COUNT = 10_000_000
_TOTAL = re.compile(r"((grand )?totals?|totale|sum(me|a)?|gesamt(summe|ergebnis)?):?", re.IGNORECASE)


class DemandRow(NamedTuple):
    """One row of a demand table: so many contents that are requested alike."""

    name: str
    rate: float
    """Requests per day, for each of them."""
    contents: int


def read_requests(path: Path, text: str | None = None) -> list[Ask]:
    sheet = Sheet(path, ["time", "node", "content"], ["size"], text=text)
    names = contents_of(sheet)
    sizes_bytes = _sizes_by_name(sheet, names) if sheet.has("size") else {}
    rows = zip(times_of(sheet, "time"), node_ids(sheet.texts("node")), names, strict=True)
    return [Ask(at_s, node, name, size_bytes=sizes_bytes.get(name)) for at_s, node, name in rows]


def _sizes_by_name(sheet: Sheet, names: list[str]) -> dict[str, int]:
    """One row of a name is enough to give its size."""
    firsts: dict[str, tuple[int, int]] = {}
    cells = zip(sheet.lines, names, sheet.texts("size", ""), sheet.sizes("size", "0"), strict=True)
    for line, name, text, size_bytes in cells:
        if text and (first := firsts.setdefault(name, (size_bytes, line)))[0] != size_bytes:
            raise sheet.fault(
                line,
                f"{name!r} has {size_bytes:,} bytes here and {first[0]:,} in line {first[1]}; "
                "give each content one size",
            )
    return {name: size_bytes for name, (size_bytes, _) in firsts.items()}


def times_of(sheet: Sheet, column: str) -> list[float]:
    return seconds_of(sheet.texts(column), sheet.lines, sheet.path, sheet.grid)


def times_by_line(sheet: Sheet, column: str) -> dict[int, float]:
    """Of the rows that do not leave it blank."""
    dated = {line: text for line, text in zip(sheet.lines, sheet.texts(column, ""), strict=True) if text}
    return (
        dict(zip(dated, seconds_of(list(dated.values()), list(dated), sheet.path, sheet.grid), strict=True))
        if dated
        else {}
    )


def seconds_of(
    texts: list[str], lines: list[int], path: Path, grid: Grid | None = None, unit: str | None = None
) -> list[float]:
    """`unit` is what a header says."""
    moments = read_times(texts, lines, path, grid=grid)
    scale = UNITS_S[unit if unit and not is_written_out(texts[0]) else unix_unit(moments)]
    moments_s: list[float] = (moments * scale if scale >= 1 else moments / round(1 / scale)).tolist()
    return moments_s


def read_catalogue(path: Path) -> dict[str, Publication]:
    sheet = Sheet(path, ["name", "size"], ["published"])
    names = sheet.unique("name", sheet.parsed("name", clean_name))
    _refuse_totals(sheet, names)
    lines = dict(zip(names, sheet.lines, strict=True))
    for name, line in lines.items():
        for folder in map(str, PurePosixPath(name).parents):
            if folder in lines:
                raise sheet.fault(
                    line, f"{folder!r} is a folder here and a file in line {lines[folder]}; rename one"
                )
    times_s = times_by_line(sheet, "published")
    return {
        name: Publication(size_bytes, times_s.get(lines[name], -math.inf))
        for name, size_bytes in zip(names, sheet.sizes("size"), strict=True)
    }


def read_placement(path: Path) -> list[tuple[DeviceId, str]]:
    sheet = Sheet(path, ["node", "content"])
    return list(zip(node_ids(sheet.texts("node")), contents_of(sheet), strict=True))


def read_devices(path: Path) -> dict[DeviceId, Role]:
    parsers: dict[str, tuple[str, Callable[[str], Any]]] = {
        "kind": ("kind", kind_named),
        "friends": ("friends", _friends),
        "slots": ("slots", _slots),
        "storage": ("storage_bytes", lambda text: sizes_bytes[text]),
        "wifi_speed": ("wifi_bytes_per_s", parse_speed),
        "uplink_speed": ("uplink_bytes_per_s", parse_speed),
        "uplink": ("has_free_uplink", lambda text: cost_named(text) == "free"),
        "selfish": ("is_selfish", _yes_or_no),
        "joins": ("joins_s", parse_duration),
        "leaves": ("leaves_s", parse_duration),
    }
    sheet = Sheet(path, ["node"], list(parsers))
    sizes_bytes = dict(zip(sheet.texts("storage", ""), sheet.sizes("storage", "0"), strict=True))
    if not any(map(sheet.has, parsers)):
        raise BadInput(f"{path} says nothing of its nodes; add any of the columns {', '.join(parsers)}")
    nodes, roles = sheet.unique("node", node_ids(sheet.texts("node"))), {}
    for line, node, *cells in zip(
        sheet.lines, nodes, *(sheet.texts(name, "") for name in parsers), strict=True
    ):
        try:
            given = zip(parsers.values(), cells, strict=True)
            role = roles[node] = Role(**{field: parse(cell) for (field, parse), cell in given if cell})
        except BadInput as error:
            raise sheet.fault(line, str(error)) from error
        if role.slots is not None and role.storage_bytes is not None:
            raise sheet.fault(line, "it has both slots and storage; leave one of them blank")
        if role.leaves_s <= role.joins_s:
            raise sheet.fault(line, "it leaves before it joins; check both")
    return roles


def kind_named(text: str) -> DeviceKind:
    if (kind := "-".join(text.lower().split())) not in get_args(DeviceKind):
        raise BadInput(f"there is no kind {kind!r}; choose from {', '.join(get_args(DeviceKind))}")
    return cast(DeviceKind, kind)


def cost_named(text: str) -> Cost:
    if text.lower() not in ("metered", "free", "unmetered"):
        raise BadInput(f"an uplink cannot be {text!r}; write metered or free")
    return "metered" if text.lower() == "metered" else "free"


def _yes_or_no(text: str) -> bool:
    if (word := text.lower().removesuffix(".0")) not in ("yes", "y", "true", "1", "no", "n", "false", "0"):
        raise BadInput(f"selfish cannot be {text!r}; write yes or no")
    return word in ("yes", "y", "true", "1")


def _friends(text: str) -> tuple[DeviceId, ...]:
    if len(friends := node_ids(text.replace(",", " ").split())) > MAX_FRIENDS:
        raise BadInput(f"that names {len(friends)} friends; name at most {MAX_FRIENDS}")
    return tuple(friends)


def _slots(text: str) -> int:
    if not (match := re.fullmatch(r"([0-9]{1,9})([.,]0)?", text)):
        raise BadInput(f"{text!r} is no number of slots; write a whole one, with no separator")
    return int(match[1])


def read_demand(path: Path) -> list[DemandRow]:
    return _demand_rows(Sheet(path, ["name", "rate"], ["count"], numeric=["rate", "count"]))


def read_sized_demand(path: Path) -> tuple[list[DemandRow], list[int] | None]:
    """With the bytes of one content of each row, if the table has sizes."""
    sheet = Sheet(path, ["name", "rate"], ["count", "size"], numeric=["rate", "count"])
    return _demand_rows(sheet), sheet.sizes("size") if sheet.has("size") else None


def _demand_rows(sheet: Sheet) -> list[DemandRow]:
    counts = sheet.amounts("count", MAX_COUNT, whole=True, default=None if sheet.has("count") else "1")
    names = sheet.unique("name", sheet.texts("name"))
    _refuse_totals(sheet, names)
    return list(map(DemandRow, names, sheet.amounts("rate", MAX_RATE), map(int, counts)))


def _refuse_totals(sheet: Sheet, names: list[str]) -> None:
    """Such a row adds up the others, and would count them twice."""
    for line, name in zip(sheet.lines, names, strict=True):
        if len(names) > 1 and _TOTAL.fullmatch(name):
            raise sheet.fault(line, f"{name!r} looks like a total; delete that row, or rename it")


def contents_of(sheet: Sheet, default: str | None = None) -> list[str]:
    return sheet.parsed("content", lambda text: text and clean_name(text), default)
