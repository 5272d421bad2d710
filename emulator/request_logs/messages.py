"""The ONE's message events. A message is a content that its source holds and its destination requests."""

import re
from collections.abc import Collection
from dataclasses import replace
from pathlib import Path

from emulator.request_logs.request_log import RequestLog
from emulator.request_logs.rows import data_rows
from emulator.scenario.catalogue import Publication
from emulator.scenario.scenario import Scenario
from emulator.scenario.workload import Ask
from emulator.traces.readers.contacts.headerless import MESSAGE_EVENTS
from emulator.traces.readers.fields import node_ids
from emulator.traces.readers.tables import seconds_of
from protocol.errors import BadInput
from protocol.identity import DeviceId
from protocol.names import clean_name
from protocol.units import parse_size, show_count

_GAP = r'[\s,;"]+'
EVENT = re.compile(rf'"?[\d.,eE+]+{_GAP}(CONN|{"|".join(MESSAGE_EVENTS)})({_GAP}[^\s,;"]+){{2}}')
_ADDRESS = re.compile(r"\D*0*([0-9]+)")
_FORM = "time C id source destination size"


def read_messages(text: str, path: Path) -> RequestLog:
    events = data_rows(text, path, spaced=True)
    kinds = events.column(1)
    for row, kind in enumerate(kinds):
        if kind != "CONN" and (kind not in MESSAGE_EVENTS or (kind == "C" and len(events.rows[row]) < 6)):
            raise events.fault(row, f"cannot read this as a message of The ONE; write `{_FORM}`")
    grid = events.where([kind == "C" for kind in kinds])
    if not grid.rows:
        raise BadInput(f"{path} has The ONE's events, but no `{_FORM}`; give contacts as --trace")
    times_s = seconds_of(grid.column(0), list(grid.lines), path, grid)
    messages: dict[str, Publication] = {}
    for row, (source, fields) in enumerate(zip(node_ids(grid.column(3)), grid.rows, strict=True)):
        try:
            name, size_bytes = clean_name(fields[2]), parse_size(re.sub("(?<=[kMG])$", "B", fields[5]))
        except BadInput as error:
            raise grid.fault(row, str(error)) from error
        if name in messages:
            raise grid.fault(row, f"the message {name!r} is created twice; give each its own id")
        # Nothing moves before it is requested, and every device would have to hear of each publication.
        messages[name] = Publication(size_bytes, author=source)
    notes = [f"--requests: read {show_count(len(messages), 'message')} of The ONE, each held by its source"]
    if others := sum(kind not in ("C", "CONN") for kind in kinds):
        notes.append(
            f"--requests: left out {show_count(others, 'event')} that send, drop or remove a message"
        )
    if replies := sum(size not in ("", "0") for size in grid.column(6)):
        notes.append(
            f"--requests: no response is sent, though {show_count(replies, 'message')} asked for one"
        )
    return RequestLog(
        list(map(Ask, times_s, node_ids(grid.column(4)), messages)), "own", tuple(notes), messages
    )


def with_messages(scenario: Scenario, log: RequestLog) -> Scenario:
    """The messages are its catalogue, its placement and its requests."""
    if scenario.catalogue or scenario.placement:
        raise BadInput("The ONE's messages say what is published where; drop --catalogue and --placement")
    if {scenario.log_fit.users, scenario.log_fit.times} - {None, "exact"}:
        raise BadInput(
            "The ONE's messages keep their hosts and times; drop --request-users and --request-times"
        )
    sources = {name: one.author for name, one in log.messages.items() if one.author}
    hosts = {*sources.values(), *(ask.node for ask in log.asks)}
    nodes = _nodes_by_host(hosts, set(scenario.trace.nodes if scenario.trace else ()))
    return replace(
        scenario,
        catalogue={name: one._replace(author=nodes[sources[name]]) for name, one in log.messages.items()},
        placement=[(nodes[source], name) for name, source in sources.items()],
        requests=[ask._replace(node=nodes[ask.node]) for ask in log.asks],
    )


def _nodes_by_host(hosts: Collection[str], nodes: Collection[DeviceId]) -> dict[str, DeviceId]:
    """The ONE knows a host by its number alone, so that `p7` in one file is `7` in another."""
    by_address: dict[str, list[DeviceId]] = {}
    for node in nodes:
        by_address.setdefault(_address(node), []).append(node)
    alike = {host: by_address.get(_address(host), []) for host in hosts}
    return {host: same[0] if len(same) == 1 else host for host, same in alike.items()}


def _address(host: str) -> str:
    return match[1] if (match := _ADDRESS.fullmatch(host)) else host
