"""From a scenario and a seed to the inputs that every policy then gets alike."""

import math
from collections import Counter
from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace
from random import Random

from emulator.scenario.catalogue import check_dates, check_listed, check_published
from emulator.scenario.scenario import Scenario
from emulator.scenario.trial_record import TrialRecord
from emulator.scenario.uplinks import UplinkSchedule
from emulator.scenario.workload import Ask, Workload, replayed_workload
from emulator.traces.statistics import short_contact_notes
from emulator.traces.trace import Meeting, Trace
from emulator.world.uplink import Cost
from protocol.errors import BadInput
from protocol.identity import DeviceId
from protocol.messages.control import DeviceKind
from protocol.units import DAY_S, show_count, show_duration, show_size

WORLD_SPAN_S = 21 * DAY_S
WORLD_WARMUP_S = 7 * DAY_S
MAX_REQUESTS = 5_000_000
MANY_REQUESTS = 50_000
MAX_REAL_BYTES = 4_000_000_000


@dataclass(frozen=True)
class Inputs:
    """The nodes, contacts, requests, crashes and outages that one seed draws for a scenario."""

    kinds: dict[DeviceId, DeviceKind]
    """Of every node that runs an agent."""
    outside: list[DeviceId]
    meetings: list[Meeting]
    workload: Workload
    stays_s: dict[DeviceId, tuple[float, float]]
    """Of the nodes that join or leave during the run."""
    crashes: list[tuple[float, float, DeviceId]]
    """From when until when."""
    uplinks: dict[DeviceId, UplinkSchedule]
    """Of the nodes that do not just keep one uplink."""
    start_s: float
    opening_s: float
    """When the warm-up ends: content is published and placed, and requests begin."""
    end_s: float
    notes: list[str]
    selfish: frozenset[DeviceId] = frozenset()


def prepare(scenario: Scenario, seed: int) -> Inputs:
    if scenario.record and scenario.trace:
        return _as_recorded(scenario.record, scenario.trace)
    span_s = scenario.from_s + WORLD_SPAN_S if scenario.until_s is None else scenario.until_s
    trace = scenario.trace or scenario.place.trace(span_s, seed)
    part = trace.part(scenario.from_s, math.inf if scenario.until_s is None else scenario.until_s)
    warmup_s = scenario.warmup_s
    if warmup_s is None:
        is_generated = scenario.trace is None and scenario.requests is None
        warmup_s = min(WORLD_WARMUP_S, (part.end_s - part.start_s) / 3) if is_generated else 0.0
    opening_s, notes = part.start_s + warmup_s, list(trace.notes)
    if opening_s >= part.end_s:
        raise BadInput(
            f"--warmup takes all {show_duration(part.end_s - part.start_s)} of the run; shorten it"
        )
    if scenario.requests:
        scenario = _with_log_fitted(scenario, trace, (opening_s, part.end_s), seed, notes)
    kinds, outside = _sort_nodes(scenario, trace, notes)
    meetings = part.meetings
    if scenario.outside == "ignore" or scenario.radios:
        meetings = [meeting for meeting in meetings if meeting.a in kinds and meeting.b in kinds]
    if scenario.trace:
        notes += short_contact_notes(meetings, *_time_to_link(scenario))
    placed = _placed_contents(scenario)
    if scenario.requests is None:
        people = [node for node, kind in kinds.items() if kind == "person"]
        workload = _generate(scenario, people, placed, (opening_s, part.end_s - scenario.patience_s), seed)
    else:
        # A log's own first or last request may lie outside the contacts. Only the options cut it.
        first_s = opening_s if scenario.from_s or warmup_s else -math.inf
        last_s = math.inf if scenario.until_s is None else trace.start_s + scenario.until_s
        asks = [ask for ask in scenario.requests if first_s <= ask.at_s <= last_s]
        if not asks:
            raise BadInput("no request falls between the warm-up and --until; give times as the trace does")
        if left_out := len(scenario.requests) - len(asks):
            notes.append(
                f"left out {show_count(left_out, 'request')} before the warm-up's end or after --until"
            )
        _check_overlap(asks, (part.start_s - scenario.patience_s, part.end_s), notes)
        opening_s = min(opening_s, min(asks).at_s)
        if scenario.catalogue:
            check_listed("requests", (ask.content for ask in asks), scenario.catalogue)
            check_published(asks, scenario.catalogue)
        contents = sorted(scenario.catalogue or {*placed, *(ask.content for ask in asks)})
        workload = replayed_workload(asks, contents, part.end_s - opening_s)
    if scenario.catalogue:
        last_s = max([part.end_s, *(ask.at_s for ask in workload.asks[-1:])])
        check_dates(scenario.catalogue, (trace.start_s, last_s), notes)
    _check_known("hints", "content", scenario.hints, list(workload.demand))
    size_bytes = sum(scenario.publication(name).size_bytes for name in workload.demand)
    if scenario.real_bytes and size_bytes > MAX_REAL_BYTES:
        remedy = "shorten the catalogue" if scenario.catalogue or scenario.sizes_bytes else "lower --contents"
        raise BadInput(
            f"--real-bytes would keep {show_size(size_bytes)} in memory; {remedy}, to 4 GB at most"
        )
    stays_s = {
        node: (trace.start_s + role.joins_s, trace.start_s + role.leaves_s)
        for node, role in scenario.devices.items()
        if (role.joins_s, role.leaves_s) != (-math.inf, math.inf)
    }
    workload = _while_present(workload, stays_s, scenario, notes)
    crashes = _crashes(scenario, kinds, (opening_s, part.end_s), seed)
    start_s = min(part.start_s, opening_s)
    due_s = max([part.end_s, *(ask.at_s + scenario.patience_s for ask in workload.asks[-1:])])
    uplinks = _uplinks(scenario, kinds, (start_s, due_s), seed, notes)
    if not scenario.cold_start and (unplaced := sum(not one.cost_at(opening_s) for one in uplinks.values())):
        notes.append(
            f"{show_count(unplaced, 'node')} had no uplink for the free first placement; see --cold-start"
        )
    return Inputs(
        *(kinds, outside, meetings, workload, stays_s, crashes, uplinks),
        *(start_s, opening_s, part.end_s, notes, _selfish(scenario, kinds, seed, notes)),
    )


def _as_recorded(record: TrialRecord, trace: Trace) -> Inputs:
    asks = [Ask(one.at_s, one.node, one.name, one.amount) for one in record.events if one.kind == "request"]
    start_s = min([record.events[0].at_s, *(meeting.start_s for meeting in trace.meetings[:1])])
    end_s = max(record.events[-1].at_s, trace.end_s, start_s + 1)
    workload = replayed_workload(asks, sorted({ask.content for ask in asks}), end_s - start_s)
    # A report that could not be dated may seem to come before its device joined.
    firsts = {one.node: one for one in reversed(record.events) if one.node}
    stays_s = {node: (one.at_s, math.inf) for node, one in firsts.items() if one.kind == "join"}
    kinds = {node: settings.kind for node, settings in record.devices.items()}
    times_s, notes = (start_s, start_s, end_s), list(trace.notes)
    return Inputs(kinds, [], trace.meetings, workload, stays_s, [], record.uplinks, *times_s, notes)


def _with_log_fitted(
    scenario: Scenario, trace: Trace, span_s: tuple[float, float], seed: int, notes: list[str]
) -> Scenario:
    members = [node for node in trace.nodes if scenario.outside == "member" or node not in trace.outside]
    people = [node for node in members if _kind(scenario, trace, node) == "person"]
    asks = scenario.log_fit.fitted(
        scenario.requests or [], trace.nodes, people, span_s, scenario.patience_s, seed, notes
    )
    if len(asks) > MANY_REQUESTS:
        notes.append(f"{len(asks):,} requests will take long to emulate; --request-lines takes a part")
    return replace(scenario, requests=asks)


def _kind(scenario: Scenario, trace: Trace, node: DeviceId) -> DeviceKind:
    return scenario.role(node).kind or trace.kinds.get(node, "person")


def _check_overlap(asks: list[Ask], span_s: tuple[float, float], notes: list[str]) -> None:
    lonely = sum(not span_s[0] <= ask.at_s <= span_s[1] for ask in asks)
    if lonely == len(asks):
        raise BadInput(
            f"no request overlaps the contacts: the first is at {min(asks).at_s:.15g} s, and they end at "
            f"{span_s[1]:.15g} s; give times as the trace does, or --request-times stretch"
        )
    if lonely:
        notes.append(f"{show_count(lonely, 'request')} fell wholly before or after the contacts")


def _time_to_link(scenario: Scenario) -> tuple[float, str]:
    """The seconds that a contact must last to be of use, and how to need fewer."""
    if not (radios := scenario.radios):
        remedy = "give --ideal-links, or lower --discovery-delay and --link-setup"
        return scenario.links.discovery_s + scenario.links.setup_s, remedy
    needed_s, remedy = radios.advert_every_s + radios.connect_s, "use --radios simple with --ideal-links"
    if radios.kind == "hotspot":
        return needed_s + radios.link_up_s, f"{remedy}, or lower --hotspot-setup"
    return needed_s, remedy


def _sort_nodes(
    scenario: Scenario, trace: Trace, notes: list[str]
) -> tuple[dict[DeviceId, DeviceKind], list[DeviceId]]:
    """A node that a file names runs an agent. One that is not in the trace meets nobody."""
    named = {ask.node for ask in scenario.requests or ()} | {node for node, _ in scenario.placement or ()}
    strangers = sorted(named - set(trace.nodes))
    if strangers and len(strangers) == len(named):
        or_spread = "" if scenario.placement else ", or --request-users spread"
        raise BadInput(
            f"no node of the requests or placement is in the trace: they look like {strangers[0]!r}, "
            f"and the trace's like {trace.nodes[0]!r}; use the trace's own ids{or_spread}"
        )
    if strangers:
        notes.append(
            f"{show_count(len(strangers), 'node')} not in the trace, such as {strangers[0]!r}, met nobody"
        )
    described = [one for node, role in scenario.devices.items() for one in (node, *role.friends)]
    _check_known("devices", "node", described, trace.nodes + strangers)
    named |= scenario.devices.keys() | scenario.uplinks.keys()
    outside = frozenset() if scenario.outside == "member" else trace.outside - named
    if scenario.outside != "member" and (promoted := len(trace.outside - outside)):
        notes.append(f"{show_count(promoted, 'outside device')} took part in full, being named in a file")
    if scenario.radios and scenario.outside == "seed" and outside:
        notes.append(
            f"left out {show_count(len(outside), 'outside device')}, with no agent to send a beacon; "
            "see --outside member"
        )
    elif scenario.cold_start and scenario.outside == "seed" and outside:
        notes.append(
            f"{show_count(len(outside), 'outside device')} held nothing, with no free placement and no "
            "uplink; see --outside member"
        )
    kinds = {node: _kind(scenario, trace, node) for node in trace.nodes + strangers if node not in outside}
    return kinds, sorted(outside) if scenario.outside == "seed" and not scenario.radios else []


def _check_known(option: str, what: str, named: Iterable[str], known: list[str]) -> None:
    if unknown := sorted(set(named) - set(known)):
        raise BadInput(
            f"--{option}: there is no {what} {unknown[0]!r}; this run's are named like {known[0]!r}"
        )


def _placed_contents(scenario: Scenario) -> list[str]:
    placement = dict.fromkeys(scenario.placement or ())
    if scenario.catalogue:
        check_listed("placement", (content for _, content in placement), scenario.catalogue)
    sizes_bytes: Counter[DeviceId] = Counter()
    for node, content in placement:
        sizes_bytes[node] += scenario.publication(content).size_bytes
    for node, size_bytes in sizes_bytes.most_common():
        if size_bytes > (quota_bytes := scenario.quota_bytes(node)):
            raise BadInput(
                f"the placement puts {show_size(size_bytes)} on node {node!r}, "
                f"which has {show_size(quota_bytes)}; raise --slots or --storage"
            )
    return list(dict.fromkeys(content for _, content in placement))


def _generate(
    scenario: Scenario, people: list[DeviceId], placed: list[str], span_s: tuple[float, float], seed: int
) -> Workload:
    contents = list(scenario.catalogue or placed) or [f"c{rank}" for rank in range(1, scenario.contents + 1)]
    if not people:
        raise BadInput("no node is a person, and only people make requests; change a kind in --devices")
    if span_s[0] >= span_s[1]:
        raise BadInput(
            f"a patience of {show_duration(scenario.patience_s)} leaves no time for requests, which stop "
            "one patience before the end; shorten --patience or --warmup"
        )
    if (
        scenario.request_pattern.expected_events(len(people), len(contents), span_s[1] - span_s[0])
        > MAX_REQUESTS
    ):
        raise BadInput(f"that would make over {MAX_REQUESTS:,} requests or drifts; lower --requests-per-day")
    published_s = {name: one.at_s for name, one in (scenario.catalogue or {}).items()}
    return scenario.request_pattern.workload(people, contents, span_s, seed, published_s)


def _while_present(
    workload: Workload, stays_s: dict[DeviceId, tuple[float, float]], scenario: Scenario, notes: list[str]
) -> Workload:
    """A node's requests stop one patience before it leaves, as everyone's do before the end."""
    always = -math.inf, math.inf
    asks = [
        ask
        for ask in workload.asks
        if (stay_s := stays_s.get(ask.node, always))[0] <= ask.at_s < stay_s[1] - scenario.patience_s
    ]
    if scenario.requests is not None and (left_out := len(workload.asks) - len(asks)):
        notes.append(
            f"left out {show_count(left_out, 'request')} by nodes that were absent, or about to leave"
        )
    return replace(workload, asks=asks)


def _uplinks(
    scenario: Scenario, nodes: Collection[DeviceId], run_s: tuple[float, float], seed: int, notes: list[str]
) -> dict[DeviceId, UplinkSchedule]:
    spans = {node: own for node, own in scenario.uplinks.items() if node in nodes}
    if strangers := sorted(scenario.uplinks.keys() - spans.keys()):
        if not spans:
            raise BadInput(
                f"no node of --uplinks is in the trace: they look like {strangers[0]!r}, "
                f"and the trace's like {next(iter(nodes))!r}; use the trace's own ids"
            )
        notes.append(
            f"--uplinks lists {show_count(len(strangers), 'node')} not in the trace, such as {strangers[0]!r}"
        )
    lasting = [one for own in spans.values() for one in own if one.end_s > one.start_s]
    # A row with no end overlaps the run whatever base its start is on.
    telling = [one for one in lasting if one.end_s < math.inf] or lasting
    if telling and not any(one.start_s <= run_s[1] and one.end_s > run_s[0] for one in telling):
        notes.append(
            f"the times in --uplinks fall outside the run, from {run_s[0]:.15g} s to {run_s[1]:.15g} s; "
            "give times as the trace does"
        )
    if scenario.online:
        for node in (node for node in nodes if node not in scenario.uplinks):
            cost: Cost = "free" if scenario.role(node).has_free_uplink else "metered"
            spans[node] = list(scenario.online.spans(cost, run_s, Random(f"online {seed} {node}")))
    return {node: UplinkSchedule.of(own) for node, own in spans.items()}


def _selfish(
    scenario: Scenario, kinds: dict[DeviceId, DeviceKind], seed: int, notes: list[str]
) -> frozenset[DeviceId]:
    """With one seed, a larger share only adds to the nodes of a smaller one."""
    unsaid = [
        node for node, kind in kinds.items() if kind == "person" and scenario.role(node).is_selfish is None
    ]
    Random(f"selfish {seed}").shuffle(unsaid)
    named = [node for node in kinds if scenario.role(node).is_selfish]
    drawn = unsaid[: round(scenario.selfish_share * len(unsaid))]
    if scenario.selfish_share and not drawn:
        notes.append(f"--selfish {scenario.selfish_share:g} of {len(unsaid)} people is nobody")
    return frozenset(named + drawn)


def _crashes(
    scenario: Scenario, nodes: Iterable[DeviceId], span_s: tuple[float, float], seed: int
) -> list[tuple[float, float, DeviceId]]:
    random, crashes = Random(f"crashes {seed}"), []
    for node in nodes if scenario.crashes_per_day else ():
        at_s, end_s = span_s
        while (at_s := at_s + random.expovariate(scenario.crashes_per_day / DAY_S)) < end_s:
            crashes.append((at_s, at_s := at_s + 1 + scenario.downtime_s * random.expovariate(1), node))
    return crashes
