"""What to emulate, and the inputs that every policy then gets alike."""

import math
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

from coordinator.policies import Policy, Static
from coordinator.settings import CoordinatorSettings
from emulator.campus import campus
from emulator.links import Links
from emulator.trace import Meeting, Trace
from emulator.workload import Ask, Workload, replayed_workload, zipf_workload
from protocol.errors import BadInput
from protocol.identity import DeviceId
from protocol.manifest import DEFAULT_SEGMENT_BYTES
from protocol.messages import DeviceKind
from protocol.units import DAY_S, show_count, show_duration

CAMPUS_SPAN_S = 21 * DAY_S
CAMPUS_WARMUP_S = 7 * DAY_S
MAX_SEGMENTS = 1_000_000
MAX_REQUESTS = 5_000_000
MAX_CAMPUS_NODE_DAYS = 1_000_000


class Role(NamedTuple):
    kind: DeviceKind = "person"
    friends: tuple[DeviceId, ...] = ()


@dataclass(frozen=True)
class Scenario:
    trace: Trace | None = None
    """None is the campus."""
    nodes: int = 100
    from_s: float = 0.0
    until_s: float | None = None
    warmup_s: float | None = None
    """None is a third of the run on the campus, a week at most, and nothing with a trace or `requests`."""
    contents: int = 1000
    segments: int = 1
    segment_bytes: int = DEFAULT_SEGMENT_BYTES
    slots: int = 20
    zipf: float = 0.8
    requests_per_day: float = 1.0
    patience_s: float = 2 * DAY_S
    max_relays: int = 5
    relay_hops: int = 1
    surge_factor: float | None = None
    demand_alpha: float | None = None
    relay_reserve: float = 0.0
    known_demand: bool = False
    fill_budget_bytes: int = 0
    links: Links = field(default_factory=Links)
    requests: list[Ask] | None = None
    placement: list[tuple[DeviceId, str]] | None = None
    devices: dict[DeviceId, Role] = field(default_factory=dict)
    hints: dict[str, float] = field(default_factory=dict)

    def __post_init__(self) -> None:
        for option, value, least, most in (
            ("nodes", self.nodes, 2, 100_000),
            ("contents", self.contents, 1, MAX_SEGMENTS),
            ("segments", self.segments, 1, MAX_SEGMENTS // max(1, self.contents)),
            ("slots", self.slots, 0, 10**9),
            ("zipf", self.zipf, 0, 20),
            ("requests-per-day", self.requests_per_day, 0, 100_000),
            ("uplink-latency (in seconds)", self.links.uplink_latency_s, 0, 5),
        ):
            if not least <= value <= most:
                raise BadInput(f"--{option} cannot be {value}; choose from {least} to {most:,}")
        self.coordinator_settings(Static(), {})  # It checks the rest.

    def coordinator_settings(self, policy: Policy, demand: dict[str, float]) -> CoordinatorSettings:
        return CoordinatorSettings(
            policy=policy,
            patience_s=max(self.patience_s, 1.0),
            max_relays=self.max_relays,
            relay_hops=self.relay_hops,
            surge_factor=self.surge_factor,
            demand_alpha=self.demand_alpha,
            relay_reserve=self.relay_reserve,
            segment_bytes=self.segment_bytes,
            known_demand=demand if self.known_demand else None,
        )


@dataclass(frozen=True)
class Inputs:
    nodes: list[DeviceId]
    meetings: list[Meeting]
    workload: Workload
    start_s: float
    opening_s: float
    """When the warm-up ends: content is published and placed, and requests begin."""
    notes: list[str]


def prepare(scenario: Scenario, seed: int) -> Inputs:
    trace = scenario.trace or _campus(scenario, seed)
    part = trace.part(scenario.from_s, math.inf if scenario.until_s is None else scenario.until_s)
    start_s, end_s = part.start_s, part.end_s
    warmup_s = scenario.warmup_s
    if warmup_s is None:
        is_generated = scenario.trace is None and scenario.requests is None
        warmup_s = min(CAMPUS_WARMUP_S, (end_s - start_s) / 3) if is_generated else 0.0
    opening_s = start_s + warmup_s
    if opening_s >= end_s:
        raise BadInput(f"--warmup takes all {show_duration(end_s - start_s)} of the run; shorten it")
    notes = list(trace.notes)
    named = [ask.node for ask in scenario.requests or ()] + [node for node, _ in scenario.placement or ()]
    nodes = _nodes(trace, named, notes)
    _check_known(
        "devices",
        "node",
        [one for node, role in scenario.devices.items() for one in (node, *role.friends)],
        nodes,
    )
    placed = _placed_contents(scenario)
    if scenario.requests is None:
        people = [node for node in nodes if scenario.devices.get(node, Role()).kind == "person"]
        workload = _generate(scenario, people, placed, (opening_s, end_s - scenario.patience_s), seed)
    else:
        # A log's own first or last request may lie outside the contacts. Only the options cut it.
        first_s = opening_s if scenario.from_s or warmup_s else -math.inf
        last_s = math.inf if scenario.until_s is None else trace.start_s + scenario.until_s
        asks = [ask for ask in scenario.requests if first_s <= ask.at_s <= last_s]
        if not asks:
            raise BadInput(
                "no request falls between the warm-up and --until; times are in the trace's own seconds"
            )
        if left_out := len(scenario.requests) - len(asks):
            notes.append(
                f"left out {show_count(left_out, 'request')} before the warm-up's end or after --until"
            )
        opening_s = min(opening_s, min(asks).at_s)
        contents = sorted({*placed, *(ask.content for ask in asks)})
        workload = replayed_workload(asks, contents, end_s - opening_s)
    _check_known("hints", "content", scenario.hints, list(workload.demand))
    return Inputs(nodes, part.meetings, workload, min(start_s, opening_s), opening_s, notes)


def _check_known(option: str, what: str, named: Iterable[str], known: list[str]) -> None:
    if unknown := sorted(set(named) - set(known)):
        raise BadInput(
            f"--{option}: there is no {what} {unknown[0]!r}; this run's are named like {known[0]!r}"
        )


def _campus(scenario: Scenario, seed: int) -> Trace:
    span_s = scenario.from_s + CAMPUS_SPAN_S if scenario.until_s is None else scenario.until_s
    if scenario.nodes * span_s / DAY_S > MAX_CAMPUS_NODE_DAYS:
        raise BadInput(
            f"the campus is limited to {MAX_CAMPUS_NODE_DAYS:,} node-days; lower --nodes or --until"
        )
    return campus(scenario.nodes, span_s, seed)


def _nodes(trace: Trace, named: list[DeviceId], notes: list[str]) -> list[DeviceId]:
    """The trace's nodes, and any others that the files name. Those meet nobody."""
    strangers = sorted(set(named) - set(trace.nodes))
    if strangers and len(strangers) == len(set(named)):
        raise BadInput(
            f"no node of the requests or placement is in the trace: they look like {strangers[0]!r}, "
            f"and the trace's like {trace.nodes[0]!r}; use the trace's own ids"
        )
    if strangers:
        notes.append(
            f"{show_count(len(strangers), 'node')} not in the trace, such as {strangers[0]!r}, met nobody"
        )
    return trace.nodes + strangers


def _placed_contents(scenario: Scenario) -> list[str]:
    placement = dict.fromkeys(scenario.placement or ())
    for node, count in Counter(node for node, _ in placement).most_common(1):
        if count * scenario.segments > scenario.slots:
            raise BadInput(
                f"the placement puts {count * scenario.segments} segments on node {node!r}, "
                f"which has {scenario.slots} slots; raise --slots"
            )
    return list(dict.fromkeys(content for _, content in placement))


def _generate(
    scenario: Scenario, nodes: list[DeviceId], placed: list[str], span_s: tuple[float, float], seed: int
) -> Workload:
    if span_s[0] >= span_s[1]:
        raise BadInput(
            f"a patience of {show_duration(scenario.patience_s)} leaves no time for requests, which stop "
            "one patience before the end; shorten --patience or --warmup"
        )
    if scenario.requests_per_day * len(nodes) * (span_s[1] - span_s[0]) / DAY_S > MAX_REQUESTS:
        raise BadInput(f"that would make over {MAX_REQUESTS:,} requests; lower --requests-per-day")
    contents = placed or [f"c{rank}" for rank in range(1, scenario.contents + 1)]
    return zipf_workload(nodes, contents, scenario.zipf, scenario.requests_per_day, span_s, seed)
