"""Each request's way, gathered from the event log: who was asked, and who carried it."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

from emulator.recording import Entry
from protocol.identity import DeviceId


class Hop(NamedTuple):
    at_s: float
    giver: DeviceId | None
    """None is the origin, or with the source "local" the subscriber's own store."""
    taker: DeviceId
    segment: str
    source: str


@dataclass
class Journey:
    number: int
    subscriber: DeviceId
    content: str
    segments: int
    opened_s: float
    deadline_s: float
    seeds: list[DeviceId]
    """When it was made."""
    relays: dict[DeviceId, float] = field(default_factory=dict)
    pickups: list[Hop] = field(default_factory=list)
    deliveries: list[Hop] = field(default_factory=list)
    outages: list[tuple[float, DeviceId, str]] = field(default_factory=list)
    """Of the subscriber, its relays and its seeds."""
    ended_s: float | None = None

    @property
    def failed(self) -> int:
        return sum(hop.source == "origin" for hop in self.deliveries)


def journeys(entries: Iterable[Entry]) -> list[Journey]:
    found: list[Journey] = []
    unended: dict[tuple[DeviceId, str], Journey] = {}
    relaying: dict[tuple[DeviceId, str], list[Journey]] = defaultdict(list)
    givers: dict[tuple[DeviceId, str], DeviceId | None] = {}
    for entry in entries:
        at_s, node, event = entry["t"], entry["node"], entry["event"]
        if event == "RequestOpened":
            times_s = at_s, at_s + entry["patience_s"]
            found.append(
                Journey(len(found) + 1, node, entry["name"], entry["segments"], *times_s, entry["seeds"])
            )
            unended[node, entry["request"]] = found[-1]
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
        elif event == "RequestEnded":
            unended.pop((node, entry["request"])).ended_s = at_s
    return found
