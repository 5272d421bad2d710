"""What should come from the origin now: overdue requests, pins, early downloads, and then for others."""

from collections import OrderedDict
from collections.abc import Callable, Container, Iterable, Iterator
from dataclasses import dataclass
from enum import IntEnum
from itertools import chain
from typing import Literal, NamedTuple

from agent.limits.owner_limits import OwnerLimits
from agent.passes import FEW
from agent.ports import Ports
from agent.requests.assembly import Assembly
from agent.requests.request import State
from agent.requests.subscriber import Subscriber
from agent.settings import AgentSettings
from agent.storage.retention import Segments
from agent.storage.seed import Seed
from agent.storage.store import Store
from agent.uplink.control_link import ControlLink
from machine.clock import Timer
from protocol.batch import MAX_BATCH_BYTES
from protocol.manifest import Digest, Segment
from protocol.messages.control import NEXT_TO_NOTHING
from protocol.messages.from_agent import DeclineEarly
from protocol.messages.from_coordinator import FetchEarly

LATE_S = 15.0
"""A request that must be whole by some time stops waiting for peers once it is this far behind."""

HostFilter = Callable[[str | None], bool]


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
    _holdings: Container[Digest]
    _in_transit: Callable[[], Iterable[Segment]]
    """What it is this device's turn to download for subscribers without an uplink."""
    _on_grown: Callable[[], None]

    def __post_init__(self) -> None:
        self._early: dict[str, tuple[Segments, float]] = {}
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

    def change_settings(self, settings: AgentSettings) -> None:
        before, self._settings = self._settings, settings
        if before.allows_early and not settings.allows_early:
            self.decline_all()

    def can_afford(self, segment: Segment) -> bool:
        """Whether the uplink is free, or the cellular budget covers this segment."""
        return not self._ports.origin.metered or self._limits.cellular.allows(segment.size_bytes)

    def batch_room_bytes(self, reason: Reason) -> int:
        """So that a batch is not refused where its first segments would not be."""
        payers = [self._limits.cellular, *[self._limits.fill] * (reason is Reason.FILL)]
        left_bytes = [one.size_bytes - one.spent_bytes for one in payers if one.size_bytes is not None]
        return min([MAX_BATCH_BYTES, *left_bytes * self._ports.origin.metered])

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
            segments = OrderedDict((one.digest, one) for one in message.segments)
            self._early[message.name] = segments, now_s + message.within_s
            self._on_grown()
        else:
            self._control.send(DeclineEarly(message.name))

    def decline_all(self) -> None:
        """The coordinator chose this device for a free uplink, or a consent, that it no longer has."""
        while self._early:
            self._control.send(DeclineEarly(self._early.popitem()[0]))

    def jobs(self, refused: Container[Segment], is_needed: HostFilter = lambda _: True) -> Iterator[Job]:
        """Most urgent first. Only an overdue request asks again for what the origin has refused.

        Requests are passed over from the moment that none of their hosts is needed.
        """
        yield from self._overdue(is_needed)
        for job in self._optional(is_needed):
            if job.segment not in refused:
                yield job

    def due(self, digest: Digest, until_s: float) -> Segment | None:
        """That segment, if a request or a pin will have it come from the origin by then."""
        is_asked = any(digest in segments for segments in self._asked_early())
        for assembly in self._subscriber.active.lacking(digest):
            request = assembly.request
            is_due = request.deadline_s <= until_s or request.state is State.FETCHING
            if (
                is_due
                or digest in assembly.first
                or ((is_asked or self.is_free_to_start) and _may_start(assembly))
            ):
                return assembly.missing.get(digest)
        return self._store.unfilled_seeds.get(digest) if self._seed.is_overdue(digest, until_s) else None

    def _requests(self, assemblies: Iterable[Assembly], is_needed: HostFilter) -> Iterator[Assembly]:
        for assembly in assemblies:
            if any(map(is_needed, assembly.hosts)):
                yield assembly
            elif not any(map(is_needed, self._subscriber.active.hosts)):
                return

    def _missing(self, assembly: Assembly, is_needed: HostFilter) -> Iterator[Segment]:
        for segment in assembly.missing.values():
            yield segment
            if not any(map(is_needed, assembly.hosts)):
                return

    def _overdue(self, is_needed: HostFilter) -> Iterator[Job]:
        now_s = self._ports.clock.now()
        for assembly in self._requests(self._subscriber.active.pressing, is_needed):
            request = assembly.request
            if request.state is State.FETCHING and now_s >= assembly.looks_around_until_s:
                by_s = request.finish_by_s
                is_late = by_s and now_s > min(request.deadline_s + LATE_S, by_s - 2 * LATE_S)
                for segment in self._missing(assembly, is_needed):
                    yield Job(segment, Reason.REQUEST, "no" if is_late else "yes")
            yield from (Job(one, Reason.REQUEST, "briefly") for one in assembly.due.values())

    def _optional(self, is_needed: HostFilter) -> Iterator[Job]:
        store, now_s = self._store, self._ports.clock.now()
        if not store.fault:
            yield from (Job(segment, Reason.PIN) for segment in self._seed.overdue(now_s))
        early = self._asked_early()
        for segments in early:
            self._drop_settled(segments)
        if any(early) or self.is_free_to_start:
            yield from self._own_early(early, is_needed)
        if not store.fault and self._limits.helps:
            yield from self._fill(early)

    def _asked_early(self) -> list[Segments]:
        now_s, asked = self._ports.clock.now(), self._early.values() if self._limits.helps else ()
        return [segments for segments, until_s in asked if until_s > now_s]

    def _drop_settled(self, segments: Segments) -> None:
        """From the front of a long list, which would be read through again for each download."""
        while len(segments) > FEW:
            digest = next(iter(segments))
            is_here = digest in self._store.held or digest in self._holdings
            if not is_here or self._subscriber.wants(digest) or self._store.wants(digest):
                return
            del segments[digest]

    def _own_early(self, asked: list[Segments], is_needed: HostFilter) -> Iterator[Job]:
        is_free = self.is_free_to_start
        for assembly in filter(_may_start, self._requests(self._subscriber.active, is_needed)):
            for segment in self._missing(assembly, is_needed):
                if (is_free or any(segment.digest in one for one in asked)) and self.can_afford(segment):
                    yield Job(segment, Reason.EARLY)

    def _fill(self, early: list[Segments]) -> Iterator[Job]:
        store, budget, is_metered = self._store, self._limits.fill, self._ports.origin.metered
        if is_metered and not budget.size_bytes:
            return
        for segment in self._in_transit():
            if store.wants(segment.digest) and (not is_metered or budget.allows(segment.size_bytes)):
                yield Job(segment, Reason.FILL)
        asked = (one for segments in early for one in segments.values())
        for_others = (one for one in asked if not self._subscriber.wants(one.digest))
        worth_to_get = store.claims.worth_to_get
        seeds = (
            one
            for key, one in store.unfilled_seeds.items()
            if not is_metered or worth_to_get(key) > NEXT_TO_NOTHING
        )
        for segment in chain(for_others, seeds):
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


def _may_start(assembly: Assembly) -> bool:
    request = assembly.request
    return request.state is State.WAITING and request.purpose != "stream" and not request.refuses_early
