"""What should come from the origin now: overdue requests, pins, early downloads, and then seed fill."""

from collections.abc import Callable, Container, Iterator
from dataclasses import dataclass
from enum import IntEnum
from itertools import chain
from typing import Literal, NamedTuple

from agent.limits.owner_limits import OwnerLimits
from agent.ports import Ports
from agent.requests.request import State
from agent.requests.subscriber import Subscriber
from agent.settings import AgentSettings
from agent.storage.seed import Seed
from agent.storage.store import Store
from agent.uplink.control_link import ControlLink
from machine.clock import Timer
from protocol.manifest import Digest, Segment
from protocol.messages.control import DeclineEarly, FetchEarly

LATE_S = 15.0
"""A request that must be whole by some time stops waiting for peers once it is this far behind."""


class Reason(IntEnum):
    """Why a segment comes from the origin, most urgent first."""

    REQUEST = 0
    PIN = 1
    EARLY = 2
    FILL = 3


class Job(NamedTuple):
    """One segment to download, and how long peers in range may be waited for instead."""

    segment: Segment
    reason: Reason
    waits: Literal["no", "briefly", "yes"] = "yes"


@dataclass(eq=False)
class Backlog:
    """Lists the downloads that are due. On a metered link, only the fill budget pays for other people."""

    _ports: Ports
    _settings: AgentSettings
    _control: ControlLink
    _limits: OwnerLimits
    _store: Store
    _seed: Seed
    _subscriber: Subscriber
    _on_grown: Callable[[], None]

    def __post_init__(self) -> None:
        self._early: dict[str, tuple[list[Segment], float]] = {}
        """By file: the segments that the coordinator has asked for, and until when."""
        self._budget_timer: Timer | None = None

    @property
    def is_free_to_start(self) -> bool:
        """Whether requests go to the origin at once, since that costs nothing."""
        return (
            self._control.rules.shares_downloads
            and self._settings.allows_early
            and not self._ports.origin.metered
        )

    def can_afford(self, segment: Segment) -> bool:
        """Whether the uplink is free, or the cellular budget covers this segment."""
        return not self._ports.origin.metered or self._limits.cellular.allows(segment.size_bytes)

    def ask_early(self, message: FetchEarly) -> None:
        """Half a file would spread to nobody, so it is passed over unless the budgets cover the whole."""
        limits, now_s = self._limits, self._ports.clock.now()
        own_bytes = sum(one.size_bytes for one in message.segments if self._subscriber.wants(one.digest))
        size_bytes = own_bytes or sum(
            one.size_bytes for one in message.segments if one.digest not in self._store.held
        )
        is_covered = limits.cellular.allows(size_bytes) and bool(own_bytes or limits.fill.allows(size_bytes))
        self._early = {name: asked for name, asked in self._early.items() if asked[1] > now_s}
        if self._settings.allows_early and limits.helps and (is_covered or not self._ports.origin.metered):
            self._early[message.name] = message.segments, now_s + message.within_s
            self._on_grown()
        else:
            self._control.send(DeclineEarly(message.name))

    def decline_all(self) -> None:
        """The uplink has become metered, and the coordinator chose it for being free."""
        while self._early:
            self._control.send(DeclineEarly(self._early.popitem()[0]))

    def jobs(self, refused: Container[Segment]) -> Iterator[Job]:
        """Most urgent first. Only an overdue request asks again for what the origin has refused."""
        yield from self._overdue()
        for job in self._optional():
            if job.segment not in refused:
                yield job

    def due_by(self, until_s: float) -> Iterator[Segment]:
        """The segments of requests and pins that will be overdue by then."""
        for assembly in self._subscriber.active:
            is_due = assembly.request.deadline_s <= until_s
            yield from (assembly.missing if is_due else assembly.first).values()
        yield from self._seed.overdue(until_s)

    def _overdue(self) -> Iterator[Job]:
        now_s = self._ports.clock.now()
        for assembly in self._subscriber.active:
            request = assembly.request
            if request.state is State.FETCHING and now_s >= assembly.looks_around_until_s:
                by_s = request.finish_by_s
                is_late = by_s and now_s > min(request.deadline_s + LATE_S, by_s - 2 * LATE_S)
                yield from (
                    Job(one, Reason.REQUEST, "no" if is_late else "yes") for one in assembly.missing.values()
                )
            yield from (Job(one, Reason.REQUEST, "briefly") for one in assembly.due.values())

    def _optional(self) -> Iterator[Job]:
        store, now_s = self._store, self._ports.clock.now()
        if not store.fault:
            yield from (Job(segment, Reason.PIN) for segment in self._seed.overdue(now_s))
        asked = self._early.values() if self._limits.helps else ()
        early = [segment for segments, until_s in asked if until_s > now_s for segment in segments]
        if early or self.is_free_to_start:
            yield from self._own_early({segment.digest for segment in early})
        if not store.fault and self._limits.helps:
            yield from self._fill(early)

    def _own_early(self, asked: set[Digest]) -> Iterator[Job]:
        for assembly in self._subscriber.active:
            request = assembly.request
            if request.state is State.WAITING and request.purpose != "stream" and not request.refuses_early:
                for digest, segment in assembly.missing.items():
                    if (digest in asked or self.is_free_to_start) and self.can_afford(segment):
                        yield Job(segment, Reason.EARLY)

    def _fill(self, early: list[Segment]) -> Iterator[Job]:
        store, budget, is_metered = self._store, self._limits.fill, self._ports.origin.metered
        if is_metered and not budget.size_bytes:
            return
        for_others = [one for one in early if not self._subscriber.wants(one.digest)]
        for segment in chain(for_others, store.unfilled_seeds.values()):
            if self._seed.is_pinned(segment.digest) or not store.wants(segment.digest):
                continue
            # A metered download that evicts another copy has to save more than itself.
            if is_metered and store.gain(segment.digest, segment.size_bytes) < 1:
                continue
            if is_metered and not budget.allows(segment.size_bytes):
                if self._budget_timer:
                    self._budget_timer.cancel()
                self._budget_timer = self._ports.clock.call_at(budget.renews_s, self._on_grown)
                return
            yield Job(segment, Reason.FILL, "no")
