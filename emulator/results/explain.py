"""Each request's journey, gathered from the event log and put in words, with the reason why it failed."""

from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from operator import itemgetter
from typing import NamedTuple

from emulator.results.recording import Entry
from emulator.traces.trace import Meeting
from protocol.identity import DeviceId
from protocol.units import show_count, show_duration

_NAMES_SHOWN = 6
_UPLINK_CHANGES = {"UplinkLost": "loses its uplink", "UplinkBack": "has an uplink again"}


class Hop(NamedTuple):
    """One segment's move to a relay or to the subscriber."""

    at_s: float
    giver: DeviceId | None
    """None is the origin, or with the source "local" the subscriber's own store."""
    taker: DeviceId
    segment: str
    source: str


@dataclass
class Journey:
    """What became of one request: its seeds, its relays and each hop."""

    number: int
    subscriber: DeviceId
    content: str
    segments: int
    opened_s: float
    deadline_s: float
    seeds: list[DeviceId]
    """The content's seeds when the request was made."""
    relays: dict[DeviceId, float] = field(default_factory=dict)
    pickups: list[Hop] = field(default_factory=list)
    deliveries: list[Hop] = field(default_factory=list)
    outages: list[tuple[float, DeviceId, str]] = field(default_factory=list)
    """Of the subscriber, its relays and its seeds."""
    ended_s: float | None = None
    uplink_changes: list[tuple[float, str]] = field(default_factory=list)
    """The subscriber's."""
    is_stranded: bool = False

    @property
    def failed(self) -> int:
        return self.segments if self.is_stranded else sum(hop.source == "origin" for hop in self.deliveries)


def journeys(entries: Iterable[Entry]) -> list[Journey]:
    """Each request in a run's event log, as they were accepted, and then those that never were."""
    found: list[Journey] = []
    unended: dict[tuple[DeviceId, str], Journey] = {}
    relaying: dict[tuple[DeviceId, str], list[Journey]] = defaultdict(list)
    givers: dict[tuple[DeviceId, str], DeviceId | None] = {}
    by_key: dict[tuple[DeviceId, str], Journey] = {}
    stranded: list[Entry] = []
    uplink_changes: dict[DeviceId, list[tuple[float, str]]] = defaultdict(list)
    for entry in entries:
        at_s, node, event = entry["t"], entry["node"], entry["event"]
        if event == "RequestOpened":
            times_s = at_s, at_s + entry["patience_s"]
            found.append(
                Journey(len(found) + 1, node, entry["name"], entry["segments"], *times_s, entry["seeds"])
            )
            unended[node, entry["request"]] = by_key[node, entry["request"]] = found[-1]
        elif event == "RelayOrdered" and (journey := unended.get((entry["subscriber"], entry["request"]))):
            if node not in journey.relays:
                journey.relays[node] = at_s
                relaying[node, journey.content].append(journey)
        elif event == "Transferred":
            givers[node, entry["segment"]] = entry["holder"]
            for served in relaying.get((node, entry["segment"].rpartition("#")[0]), ()):
                if served.ended_s is None:
                    served.pickups.append(Hop(at_s, entry["holder"], node, entry["segment"], entry["source"]))
        elif event == "Delivered":
            giver = None if entry["source"] == "local" else givers.get((node, entry["segment"]))
            unended[node, entry["request"]].deliveries.append(
                Hop(at_s, giver, node, entry["segment"], entry["source"])
            )
        elif event in ("Stopped", "Restarted"):
            for one in unended.values():
                if node == one.subscriber or node in one.relays or node in one.seeds:
                    one.outages.append((at_s, node, "goes down" if event == "Stopped" else "is back"))
        elif event == "RequestEnded" and (journey := unended.pop((node, entry["request"]), None)):
            journey.ended_s = at_s
        elif event in _UPLINK_CHANGES:
            uplink_changes[node].append((at_s, _UPLINK_CHANGES[event]))
        elif event == "Stranded":
            stranded.append(entry)
    for entry in stranded:
        if not (journey := by_key.get((entry["node"], entry["request"]))):
            found.append(
                journey := Journey(len(found) + 1, entry["node"], entry["name"], entry["segments"], 0, 0, [])
            )
        journey.is_stranded, journey.opened_s, journey.deadline_s = True, entry["asked"], entry["t"]
    for journey in found:
        journey.uplink_changes = _during(journey, uplink_changes[journey.subscriber])
    return found


def _during(journey: Journey, changes: list[tuple[float, str]]) -> list[tuple[float, str]]:
    until_s = journey.deadline_s if journey.ended_s is None else journey.ended_s
    first, stop = (bisect_right(changes, at_s, key=itemgetter(0)) for at_s in (journey.opened_s, until_s))
    is_offline = first > 0 and changes[first - 1][1] == _UPLINK_CHANGES["UplinkLost"]
    return [(journey.opened_s, "has no uplink")] * is_offline + changes[first:stop]


def explain_journey(journey: Journey, meetings: Sequence[Meeting]) -> tuple[list[tuple[float, str]], str]:
    """A journey in words: its steps, by the time since the request, and how it came out."""
    subscriber, seeds = journey.subscriber, journey.seeds
    held = f"{show_count(len(seeds), 'seed')}: {_name_some(seeds)}" if seeds else "no seed"
    patience = show_duration(journey.deadline_s - journey.opened_s)
    wish = f"{subscriber} asks for {journey.content}, and will wait {patience}"
    lines = [(journey.opened_s, f"{wish}; it has {held}" if seeds or not journey.is_stranded else wish)]
    asked: dict[float, list[DeviceId]] = defaultdict(list)
    for relay, at_s in journey.relays.items():
        asked[round(at_s - journey.opened_s)].append(relay)
    lines += [
        (journey.relays[relays[0]], f"asked to relay: {_name_some(relays)}") for relays in asked.values()
    ]
    lines += [(at_s, f"{node} {what}") for at_s, node, what in journey.outages if node == subscriber]
    lines += [(at_s, f"{subscriber} {what}") for at_s, what in journey.uplink_changes]
    for hop in journey.pickups + journey.deliveries:
        what = hop.segment if journey.segments > 1 else "it"
        giver = {"origin": "the origin", "local": "its own store"}.get(
            hop.source, f"the {hop.source} {hop.giver}"
        )
        deed = f"gets {what}" if hop.taker == subscriber else f"picks {what} up"
        lines.append((hop.at_s, f"{hop.taker} {deed} from {giver}"))
    lines = [(at_s - journey.opened_s, text) for at_s, text in sorted(lines, key=lambda line: line[0])]
    if journey.is_stranded:
        fate = "It never came whole" if journey.ended_s is None else "It came late"
        return (
            lines,
            f"{fate}: {subscriber} was stranded, with no uplink to finish on when its patience ended.",
        )
    if journey.ended_s is None:
        return lines, f"It never ended: {subscriber} left."
    if not journey.failed:
        return lines, "It was offloaded."
    part = (
        "It" if journey.failed == journey.segments else f"{journey.failed} of its {journey.segments} segments"
    )
    return lines, f"{part} came from the origin: {_failure_cause(journey, meetings)}."


def _failure_cause(journey: Journey, meetings: Sequence[Meeting]) -> str:
    subscriber, last_met_s = journey.subscriber, {}
    for start_s, end_s, a, b in meetings:
        if (
            subscriber in (a, b)
            and start_s < journey.deadline_s
            and (end_s > journey.opened_s or start_s == journey.opened_s)
        ):
            last_met_s[b if a == subscriber else a] = end_s
    carriers = sorted({hop.taker for hop in journey.pickups})
    chances = [seed for seed in journey.seeds if seed in last_met_s]
    chances += [hop.taker for hop in journey.pickups if last_met_s.get(hop.taker, -1e300) > hop.at_s]
    missed = f"{subscriber} met {show_count(len(last_met_s), 'device')} but no seed"
    if not journey.seeds and not carriers:
        return "no device was a seed of it when it was requested"
    if not last_met_s:
        return f"{subscriber} met nobody in that time"
    if chances:
        was_down = any(node in (subscriber, *chances) for _, node, _ in journey.outages)
        causes = [
            "too briefly",
            *["while one was down"] * was_down,
            "when they did not hold what it lacked",
        ]
        return f"{subscriber} met {_name_some(sorted(set(chances)))}, but {', or '.join(causes)}"
    if carriers:
        return f"{missed}, and did not meet {_name_some(carriers)} after the pick-up"
    return f"{missed}, and no relay picked it up" if journey.relays else f"{missed}, and it had no relay"


def _name_some(nodes: Sequence[DeviceId]) -> str:
    more = len(nodes) - _NAMES_SHOWN
    return ", ".join(nodes[:_NAMES_SHOWN]) + (f" and {more} more" if more > 0 else "")
