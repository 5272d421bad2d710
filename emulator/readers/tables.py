"""Request logs, placements, devices and demand."""

import re
from pathlib import Path
from typing import NamedTuple, cast, get_args

from coordinator.planning.contacts import MAX_RATE
from emulator.readers.fields import node_ids
from emulator.readers.sheet import Sheet
from emulator.readers.times import UNITS_S, read_times, unix_unit
from emulator.scenario import Role
from emulator.workload import Ask
from protocol.errors import BadInput
from protocol.identity import DeviceId
from protocol.messages import MAX_FRIENDS, DeviceKind
from protocol.names import clean_name

MAX_COUNT = 10_000_000
_TOTAL = re.compile(r"((grand )?totals?|totale|sum(me|a)?|gesamt(summe|ergebnis)?):?", re.IGNORECASE)


class DemandRow(NamedTuple):
    name: str
    rate: float
    """Requests per day, for each of them."""
    contents: int


def read_requests(path: Path) -> list[Ask]:
    sheet = Sheet(path, ["time", "node", "content"])
    moments = read_times(sheet.texts("time"), sheet.lines, path)
    moments_s = (moments / round(1 / UNITS_S[unix_unit(moments)])).tolist()
    return list(map(Ask, moments_s, node_ids(sheet.texts("node")), _contents(sheet)))


def read_placement(path: Path) -> list[tuple[DeviceId, str]]:
    sheet = Sheet(path, ["node", "content"])
    return list(zip(node_ids(sheet.texts("node")), _contents(sheet), strict=True))


def read_devices(path: Path) -> dict[DeviceId, Role]:
    sheet, roles = Sheet(path, ["node"], ["kind", "friends"]), {}
    if not (sheet.has("kind") or sheet.has("friends")):
        raise BadInput(f"{path} has no column named kind or friends; add one")
    nodes = sheet.unique("node", node_ids(sheet.texts("node")))
    for line, node, kind, named in zip(
        sheet.lines, nodes, sheet.texts("kind", "person"), sheet.texts("friends", ""), strict=True
    ):
        kind, friends = "-".join(kind.lower().split()), tuple(node_ids(named.replace(",", " ").split()))
        if kind not in get_args(DeviceKind):
            raise sheet.fault(
                line, f"there is no kind {kind!r}; choose from {', '.join(get_args(DeviceKind))}"
            )
        if len(friends) > MAX_FRIENDS:
            raise sheet.fault(line, f"that names {len(friends)} friends; name at most {MAX_FRIENDS}")
        roles[node] = Role(cast(DeviceKind, kind), friends)
    return roles


def read_demand(path: Path) -> list[DemandRow]:
    sheet = Sheet(path, ["name", "rate"], ["count"], numeric=["rate", "count"])
    counts = sheet.amounts("count", MAX_COUNT, whole=True, default=None if sheet.has("count") else "1")
    names = sheet.unique("name", sheet.texts("name"))
    for line, name in zip(sheet.lines, names, strict=True):
        # Such a row adds up the others, and would double the demand.
        if len(names) > 1 and _TOTAL.fullmatch(name):
            raise sheet.fault(line, f"{name!r} looks like a total; delete that row, or rename it")
    return list(map(DemandRow, names, sheet.amounts("rate", MAX_RATE), map(int, counts)))


def _contents(sheet: Sheet) -> list[str]:
    names = []
    for line, text in zip(sheet.lines, sheet.texts("content"), strict=True):
        try:
            names.append(clean_name(text))
        except BadInput as error:
            raise sheet.fault(line, str(error)) from error
    return names
