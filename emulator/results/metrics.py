"""A run's figures: counted from the agents' own events and ledgers."""

import hashlib
from bisect import bisect_left
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from itertools import accumulate
from math import inf, nextafter
from statistics import fmean

from msgspec import Struct
from msgspec.structs import astuple, replace

from agent.events import Delivered, Event, RequestOpened, TransferBroke, Transferred
from emulator.results.recording import Recording
from emulator.scenario.workload import Ask
from emulator.traces.trace import Meeting
from emulator.world.world import World
from protocol import wire
from protocol.accounting import Ledger, Source, UplinkBytes
from protocol.identity import DeviceId

FREE_PLACEMENT = "The paper's setting: the first placement is free, and not counted. See --cold-start."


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
    """The share of the requested bytes that metered uplinks did not carry: one less `metered_share`."""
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


class Metrics:
    """Counts the agents' events during a run, and makes a `Run` of them at its end."""

    def __init__(
        self, world: World, policy: str, seed: int, patience_s: float, recording: Recording | None
    ) -> None:
        self._world = world
        self._title = policy, seed, patience_s
        self._recording = recording
        self._requests = self._requested_bytes = self._d2d_transfers = 0
        self._ledger_before, self._carried_before = Ledger(), UplinkBytes()
        self._predicted: list[float] = []
        self._delivered: Counter[Source] = Counter()
        self._log = hashlib.sha256()

    def begin(self) -> None:
        """Count transfers and bytes from here on: the warm-up is over, and any free placement is done."""
        self._ledger_before, self._carried_before = self._world.ledger(), self._world.uplink_bytes()
        self._d2d_transfers = 0
        if self._recording:
            self._recording.note(self._world, None, "Placed")

    def observe(self, node: DeviceId, event: Event) -> None:
        world = self._world
        if isinstance(event, Delivered):
            self._requested_bytes += event.places * len(world.network.published[event.digest])
        if isinstance(event, Transferred | TransferBroke | Delivered):
            # By name, so that the log reads well and is the same with real bytes.
            event = replace(event, digest=world.labels[event.digest])
        self._log.update(wire.encode((world.loop.now(), node, event)))
        if isinstance(event, Transferred):
            self._d2d_transfers += event.source is not Source.ORIGIN
        elif isinstance(event, Delivered):
            self._delivered[event.source] += event.places
        elif isinstance(event, RequestOpened):
            self._requests += 1
            if world.network.coordinator and (failure := world.coordinator.planner.plan.failure) is not None:
                self._predicted.append(failure)
        if self._recording:
            self._recording.add(world, node, event)

    def result(self, met_nobody: float | None, *, cold_start: bool) -> Run:
        segments, failed = self._delivered.total(), self._delivered[Source.ORIGIN]
        ledger, carried = _since(self._world.ledger(), self._ledger_before), self._world.uplink_bytes()
        carried.merge(self._carried_before, -1)
        requested_bytes = self._requested_bytes
        return Run(
            *self._title,
            requests=self._requests,
            segments=segments,
            offloaded=segments - failed,
            failure_rate=failed / segments if segments else None,
            predicted_failure=fmean(self._predicted) if self._predicted else None,
            cellular_saving=1 - carried.metered / requested_bytes if segments else None,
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
