"""A run's figures: counted from the agents' own events and ledgers."""

import hashlib
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import accumulate
from math import inf, nextafter
from statistics import fmean

from msgspec import Struct
from msgspec.structs import astuple, replace

from agent.events import Delivered, Event, RequestEnded, RequestOpened, TransferBroke, Transferred
from emulator.results.outcomes import Delays, Fate, Outcome, delays, hop_counts, mean_hops
from emulator.results.recording import Recording
from emulator.scenario.uplinks import UplinkSchedule
from emulator.scenario.workload import Ask
from emulator.traces.trace import Meeting
from emulator.world.radios.radio_world import RadioWorld
from emulator.world.radios.usage import RadioFigures
from emulator.world.world import World
from protocol import wire
from protocol.accounting import Ledger, Source, SourceBytes, UplinkBytes
from protocol.identity import DeviceId
from protocol.manifest import Digest
from protocol.messages.report_entries import RequestId

FREE_PLACEMENT = "The paper's setting: the first placement is free, and not counted. See --cold-start."
STRANDED = (
    "the share of requests that were not whole when their patience ended, with no uplink to finish on; "
    "they count as failed"
)


class Run(Struct):
    """The figures of one finished run, as `sidehop emulate --json` gives them."""

    policy: str
    seed: int
    patience_s: float
    requests: int
    segments: int
    """Requested segments."""
    offloaded: int
    failure_rate: float | None
    """Like the next three, None if nothing was requested."""
    predicted_failure: float | None
    """By the plan that held as each request was made. None if the policy has no model."""
    cellular_saving: float | None
    """One less `metered_share`, and less the share of the requested bytes that never came."""
    met_nobody: float | None
    """The share of requests whose subscriber had no contact in its whole patience. Some are local hits."""
    d2d_transfers: int
    bytes: Ledger
    digest: str
    cold_start: bool
    """Otherwise the first placement was free, and is in none of the figures."""
    requested_bytes: int
    metered_share: float | None
    """All bytes over metered uplinks, for whatever purpose, per requested byte."""
    local_share: float | None
    """The share of the requested bytes that were in the subscriber's own store."""
    peer_share: float | None
    """The share that seeds and relays gave."""
    uplink_bytes: UplinkBytes
    stranded: float | None
    """The share of requests that were not whole when their patience ended, with no uplink to finish on."""
    in_time_bytes: int
    """Of the requests that were not stranded."""
    late_bytes: int
    """What the stranded ones had got by the end of the run."""
    delay_s: Delays
    """Of all requests that became whole, from whatever source."""
    offloaded_delay_s: Delays
    """Of those that were offloaded in every segment."""
    hop_counts: list[int]
    """The offloaded segments by the transfers between devices that brought them. Local hits have none."""
    mean_hops: float | None
    """Of the segments that peers gave."""
    radios: RadioFigures | None = None
    """None under `--radios simple`."""


@dataclass(slots=True)
class Asked:
    """A user's wish for content, which its agent may accept later, or never."""

    node: DeviceId
    content: str
    at_s: float
    patience_s: float
    request: RequestId | None = None
    is_void: bool = False
    """There was no such content."""

    @property
    def due_s(self) -> float:
        return self.at_s + self.patience_s


@dataclass(slots=True)
class _Tally:
    """What the events have told of one request."""

    opened: int = 0
    size_bytes: int = 0
    segments: int = 0
    offloaded: int = 0
    ended_s: float = inf
    is_whole: bool = False
    number: int = 0
    content: str = ""
    asked_s: float = 0.0
    sources: SourceBytes = field(default_factory=SourceBytes)
    hops: dict[int, int] = field(default_factory=dict)
    """The offloaded segments, by their hops."""

    def fate(self) -> Fate:
        if not self.is_whole:
            return "unfinished"
        return "offloaded" if self.offloaded == self.segments else "mixed" if self.offloaded else "origin"

    def outcome(self, node: DeviceId, fate: Fate, size_bytes: int, segments: int) -> Outcome:
        delay_s = self.ended_s - self.asked_s if self.is_whole else None
        hops = None if fate == "stranded" else max(self.hops, default=None)
        head = self.number, node, self.content, self.asked_s, size_bytes, segments
        return Outcome(*head, fate, delay_s, hops, *astuple(self.sources))


class Metrics:
    """Counts the agents' events during a run, and makes a `Run` of them at its end."""

    def __init__(
        self, world: World, policy: str, seed: int, patience_s: float, recording: Recording | None
    ) -> None:
        self._world = world
        self._title = policy, seed, patience_s
        self._recording = recording
        self._d2d_transfers = 0
        self._tallies: defaultdict[tuple[DeviceId, RequestId | None], _Tally] = defaultdict(_Tally)
        self._opened = 0
        self._hops: defaultdict[DeviceId, dict[Digest, int]] = defaultdict(dict)
        """The transfers between devices behind each node's latest copy of a segment, if there were any."""
        self._left_s: dict[DeviceId, float] = {}
        self._ledger_before, self._carried_before = Ledger(), UplinkBytes()
        self._predicted: list[float] = []
        self._log = hashlib.sha256()

    def begin(self) -> None:
        """Count transfers and bytes from here on: the warm-up is over, and any free placement is done."""
        self._ledger_before, self._carried_before = self._world.ledger(), self._world.uplink_bytes()
        self._d2d_transfers = 0
        self._hops.clear()
        if isinstance(self._world, RadioWorld):
            self._world.begin_counting()
        if self._recording:
            self._recording.note(self._world, None, "Placed")

    def observe(self, node: DeviceId, event: Event) -> None:
        world = self._world
        if isinstance(event, Delivered):
            tally = self._tallies[node, event.request]
            size_bytes = event.places * len(world.network.published[event.digest])
            tally.size_bytes += size_bytes
            tally.segments += event.places
            tally.sources.add(event.source, size_bytes)
            if event.source is not Source.ORIGIN:
                tally.offloaded += event.places
                hops = 0 if event.source is Source.LOCAL else self._hops[node].get(event.digest, 1)
                tally.hops[hops] = tally.hops.get(hops, 0) + event.places
        elif isinstance(event, Transferred):
            if event.holder is None:
                self._hops[node].pop(event.digest, None)
            else:
                self._hops[node][event.digest] = self._hops[event.holder].get(event.digest, 0) + 1
        if isinstance(event, Transferred | TransferBroke | Delivered):
            # By name, so that the log reads well and is the same with real bytes.
            event = replace(event, digest=world.labels[event.digest])
        self._log.update(wire.encode((world.loop.now(), node, event)))
        if isinstance(event, Transferred):
            self._d2d_transfers += event.source is not Source.ORIGIN
        elif isinstance(event, RequestEnded):
            tally = self._tallies[node, event.request]
            tally.ended_s, tally.is_whole = world.loop.now(), event.state == "done"
        elif isinstance(event, RequestOpened):
            tally = self._tallies[node, event.request]
            tally.opened += 1
            self._opened += 1
            tally.number, tally.content, tally.asked_s = self._opened, event.name, world.loop.now()
            if world.network.coordinator and (failure := world.coordinator.planner.plan.failure) is not None:
                self._predicted.append(failure)
        if self._recording:
            self._recording.add(world, node, event)

    def note_leaving(self, node: DeviceId) -> None:
        self._left_s[node] = self._world.loop.now()

    def result(
        self,
        asked: Sequence[Asked],
        uplinks: Mapping[DeviceId, UplinkSchedule],
        met_nobody: float | None,
        *,
        cold_start: bool,
    ) -> Run:
        """A stranded request counts at its true size, and all of its segments as failed."""
        for one in asked:
            if tally := self._tallies.get((one.node, one.request)):
                tally.asked_s = one.at_s  # Its user has waited since then, whenever the agent accepted it.
        stranded = [one for one in asked if one.node in uplinks and self._is_stranded(one, uplinks[one.node])]
        late = [self._tallies.pop((one.node, one.request), _Tally()) for one in stranded]
        sizes = [self._true_size(one.content, tally) for one, tally in zip(stranded, late, strict=True)]
        in_time = self._tallies.values()
        requests = sum(one.opened for one in in_time) + len(stranded)
        segments = sum(one.segments for one in in_time) + sum(count for _, count in sizes)
        offloaded = sum(one.offloaded for one in in_time)
        in_time_bytes, late_bytes = (sum(one.size_bytes for one in some) for some in (in_time, late))
        requested_bytes = in_time_bytes + sum(size_bytes for size_bytes, _ in sizes)
        missing_bytes = requested_bytes - in_time_bytes - late_bytes
        ledger, carried = _since(self._world.ledger(), self._ledger_before), self._world.uplink_bytes()
        carried.merge(self._carried_before, -1)
        outcomes = self._outcomes(stranded, late, sizes)
        hops = hop_counts(one.hops for one in in_time)
        if self._recording:
            self._recording.outcomes = outcomes
            for one, (_, count) in zip(stranded, sizes, strict=True):
                fields = {"request": one.request, "name": one.content, "segments": count, "asked": one.at_s}
                self._recording.entries.append(
                    {"t": one.due_s, "node": one.node, "event": "Stranded", **fields}
                )
        return Run(
            *self._title,
            requests=requests,
            segments=segments,
            offloaded=offloaded,
            failure_rate=(segments - offloaded) / segments if segments else None,
            predicted_failure=fmean(self._predicted) if self._predicted else None,
            cellular_saving=1 - (carried.metered + missing_bytes) / requested_bytes if segments else None,
            met_nobody=met_nobody,
            d2d_transfers=self._d2d_transfers,
            bytes=ledger,
            digest=self._log.hexdigest(),
            cold_start=cold_start,
            requested_bytes=requested_bytes,
            metered_share=carried.metered / requested_bytes if segments else None,
            local_share=ledger.local / requested_bytes if segments else None,
            peer_share=(ledger.seed + ledger.relay) / requested_bytes if segments else None,
            uplink_bytes=carried,
            stranded=len(stranded) / requests if requests else None,
            in_time_bytes=in_time_bytes,
            late_bytes=late_bytes,
            delay_s=delays(outcomes),
            offloaded_delay_s=delays(one for one in outcomes if one.outcome == "offloaded"),
            hop_counts=hops,
            mean_hops=mean_hops(hops),
            radios=self._world.radio_figures() if isinstance(self._world, RadioWorld) else None,
        )

    def _outcomes(
        self, stranded: list[Asked], late: list[_Tally], sizes: list[tuple[int, int]]
    ) -> list[Outcome]:
        """In the order in which the agents accepted them, and then those that no agent did."""
        outcomes = []
        for (node, _), tally in self._tallies.items():
            outcomes.append(tally.outcome(node, tally.fate(), *self._true_size(tally.content, tally)))
        for asked, tally, size in zip(stranded, late, sizes, strict=True):
            if not tally.opened:
                self._opened += 1
                tally.number, tally.content, tally.asked_s = self._opened, asked.content, asked.at_s
            outcomes.append(tally.outcome(asked.node, "stranded", *size))
        return sorted(outcomes, key=lambda one: one.request)

    def _is_stranded(self, asked: Asked, uplink: UplinkSchedule) -> bool:
        tally = self._tallies.get((asked.node, asked.request), _Tally())
        ended_s = min(tally.ended_s, self._left_s.get(asked.node, self._world.loop.now() + 1))
        return not asked.is_void and uplink.strands(asked.due_s, ended_s)

    def _true_size(self, content: str, tally: _Tally) -> tuple[int, int]:
        """In bytes and in segments. The device itself may never have learned it."""
        contents = self._world.coordinator.catalogue.lookup(content) if tally.ended_s == inf else []
        return (
            max(tally.size_bytes, sum(one.manifest.size_bytes for one in contents)),
            max(tally.segments, sum(len(one.manifest.digests) for one in contents)),
        )


def measured(values: Iterable[float | None]) -> list[float]:
    """A figure's values in the runs that had requests, or else a lone zero to draw."""
    return [value for value in values if value is not None] or [0.0]


def _since(now: Ledger, before: Ledger) -> Ledger:
    """The bytes that were counted after `before`."""
    return Ledger(*(new - old for new, old in zip(astuple(now), astuple(before), strict=True)))


def met_nobody(meetings: Iterable[Meeting], asks: Sequence[Ask], patience_s: float) -> float | None:
    """The share of requests whose subscriber had no contact while it waited.

    A contact that ends as the request is made is too early, unless it is a single sighting.
    """
    spans_s: dict[str, list[tuple[float, float]]] = {ask.node: [] for ask in asks}
    for start_s, end_s, *pair in meetings:
        for node in pair:
            if node in spans_s:
                spans_s[node].append((start_s, end_s if end_s > start_s else nextafter(end_s, inf)))
    waits_s: dict[str, list[tuple[float, float]]] = defaultdict(list)
    for ask in asks:
        waits_s[ask.node].append(
            (ask.at_s, ask.at_s + (patience_s if ask.patience_s is None else ask.patience_s))
        )
    lonely = 0
    for node, spans in spans_s.items():
        spans.sort()
        last_end_s = list(accumulate((end_s for _, end_s in spans), max, initial=-inf))
        lonely += sum(last_end_s[bisect_left(spans, (until_s,))] <= at_s for at_s, until_s in waits_s[node])
    return lonely / len(asks) if asks else None
