"""The folder that `sidehop export` writes."""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import cast, get_args

from agent.settings import AgentSettings
from coordinator.policies.names import policy_named
from emulator.scenario.trial_record import EventKind, Measured, TrialEvent, TrialRecord
from emulator.scenario.uplinks import UplinkSchedule
from emulator.traces.readers.fields import node_ids
from emulator.traces.readers.sheet import Sheet
from emulator.traces.readers.tables import contents_of, kind_named, times_by_line, times_of
from emulator.traces.readers.traces import read_trace
from emulator.traces.readers.uplinks import spans_of
from emulator.traces.trace import Trace
from machine.text import read_text
from protocol.errors import BadInput
from protocol.identity import DeviceId
from protocol.messages.control import MAX_PATIENCE_S
from protocol.messages.report_entries import LOW_BATTERY, PAUSED

_MOST_BYTES = 1e15
_HISTORY = [event for event in get_args(EventKind) if event not in ("pause", "request")]
_Sheet = partial(Sheet, warns_of_unused=False)
"""An export holds more than a replay needs."""


def read_export(folder: Path) -> tuple[Trace, TrialRecord]:
    measured, by_policy = Measured(), defaultdict[str, Measured](Measured)
    events = [*_history(folder / "history.csv"), *_pauses(folder / "gaps.csv")]
    outages_s = _outages(folder / "outages.csv")
    uplinks = {node: UplinkSchedule.around(own_s, "metered") for node, own_s in outages_s.items()}
    for request, policy, counts in _requests(folder / "requests.csv", uplinks):
        events.append(request)
        measured.add(*counts)
        by_policy[policy].add(*counts)
    if not measured.requests:
        raise BadInput(
            f"no request in {folder} has finished, so there is nothing to replay; export it again later"
        )
    devices, unmetered = _devices(folder / "devices.csv")
    uplinks |= {node: UplinkSchedule.around(outages_s[node], "free") for node in unmetered if node in uplinks}
    trace = (
        read_trace(folder / "contacts.csv") if _has_rows(folder / "contacts.csv") else Trace.of([], "table")
    )
    trace = replace(
        trace, notes=tuple(note for note in trace.notes if not note.endswith(": 'dated' went unused"))
    )
    if unknown := sorted(
        {*trace.nodes, *uplinks, *(one.node for one in events if one.node)} - devices.keys()
    ):
        raise BadInput(f"{folder / 'devices.csv'} lacks the node {unknown[0]!r}; use the files of one export")
    events.sort(key=lambda event: event.at_s)
    return trace, TrialRecord(devices, unmetered, events, measured, dict(by_policy), uplinks)


def _has_rows(path: Path) -> bool:
    """A file with no header either has been cut short, and its reader says so."""
    return sum(bool(line.strip(' \t,;"')) for line in read_text(path).splitlines()) != 1


def _devices(path: Path) -> tuple[dict[DeviceId, AgentSettings], list[DeviceId]]:
    numbers = ["storage_bytes", "fill_budget_bytes", "relay_only", "unmetered"]
    sheet = _Sheet(path, ["node", "kind", *numbers], ["friends", "no_early"], numbers)
    devices, unmetered = {}, []
    columns = [map(int, sheet.amounts(name, _MOST_BYTES, whole=True)) for name in numbers]
    nodes = sheet.unique("node", node_ids(sheet.texts("node")))
    kinds, refusals = sheet.parsed("kind", kind_named), sheet.texts("no_early", "0")
    for node, kind, friends, no_early, *counts in zip(
        nodes, kinds, sheet.texts("friends", ""), refusals, *columns, strict=True
    ):
        devices[node] = AgentSettings(
            counts[0], counts[1], bool(counts[2]), kind, tuple(friends.split()), allows_early=no_early == "0"
        )
        unmetered += [node] * bool(counts[3])
    return devices, unmetered


def _history(path: Path) -> Iterator[TrialEvent]:
    sheet = _Sheet(path, ["time", "event", "node", "content", "policy", "amount"], numeric=["amount"])
    events = [text.lower() for text in sheet.texts("event")]
    amounts = sheet.amounts("amount", _MOST_BYTES, default="0")
    nodes = node_ids(sheet.texts("node", ""))
    policies = sheet.parsed("policy", lambda text: text and policy_named(text).name, "")
    rows = zip(times_of(sheet, "time"), events, nodes, contents_of(sheet, ""), amounts, strict=True)
    for line, policy, (at_s, event, node, name, amount) in zip(sheet.lines, policies, rows, strict=True):
        if event not in _HISTORY:
            raise sheet.fault(line, f"there is no event {event!r}; choose from {', '.join(_HISTORY)}")
        name = policy if event == "policy" else name
        lacks_node = event in ("join", "revoke", "pin", "unpin") and not node
        if lacks_node or (event not in ("join", "revoke") and not name):
            raise sheet.fault(
                line, f"the {'node' if lacks_node else 'content or policy'} is missing; fill it in"
            )
        yield TrialEvent(at_s, cast(EventKind, event), node, name, amount)


def _pauses(path: Path) -> Iterator[TrialEvent]:
    """Peers on a shared network still see a paused device, so its contacts may go on."""
    if _has_rows(path):
        sheet = _Sheet(path, ["start", "end", "node", "cause"])
        columns = (
            times_of(sheet, "start"),
            times_of(sheet, "end"),
            node_ids(sheet.texts("node")),
            sheet.texts("cause"),
        )
        for start_s, end_s, node, cause in zip(*columns, strict=True):
            if cause.lower() in (PAUSED, LOW_BATTERY) and end_s > start_s:
                yield TrialEvent(start_s, "pause", node, "", end_s - start_s)


def _outages(path: Path) -> dict[DeviceId, list[tuple[float, float]]]:
    """An export of release 0.1.0 has no such file."""
    outages_s = defaultdict(list)
    if path.exists() and _has_rows(path):
        sheet = _Sheet(path, ["start", "end", "node"])
        for node, span_s in zip(node_ids(sheet.texts("node")), spans_of(sheet), strict=True):
            outages_s[node].append(span_s)
    return outages_s


def _requests(
    path: Path, uplinks: Mapping[DeviceId, UplinkSchedule]
) -> Iterator[tuple[TrialEvent, str, tuple[int, int]]]:
    """The requests that waited for peers, and finished. One that was stranded failed, as in a replay."""
    if not _has_rows(path):
        return
    numbers = ["patience", "segments", "from_origin"]
    required = ["time", "node", "content", "state", "purpose", "policy", *numbers]
    sheet = _Sheet(path, [*required, "ended"] if uplinks else required, numeric=numbers)
    asks = times_of(sheet, "time"), node_ids(sheet.texts("node")), contents_of(sheet)
    counts = zip(
        *(map(int, sheet.amounts(name, 1e9, whole=True, default="0")) for name in numbers[1:]), strict=True
    )
    texts = (sheet.parsed(name, str.lower, "") for name in ("state", "purpose", "policy"))
    patiences_s, ends_s = (
        sheet.amounts("patience", math.ceil(MAX_PATIENCE_S) + 1),
        times_by_line(sheet, "ended"),
    )
    for line, at_s, node, name, patience_s, (segments, failed), state, purpose, policy in zip(
        sheet.lines, *asks, patiences_s, counts, *texts, strict=True
    ):
        if state == "done" and purpose != "stream":
            request = TrialEvent(at_s, "request", node, name, min(patience_s, MAX_PATIENCE_S))
            is_stranded = node in uplinks and uplinks[node].strands(at_s + patience_s, ends_s.get(line, at_s))
            yield request, policy, (segments, segments if is_stranded else failed)
