"""Crowds: many requests for one file that few devices hold. Some download it early, and it spreads."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

from coordinator.fleet.devices import Device
from coordinator.orders.open_requests import Need, OpenRequest
from coordinator.policies.interface import FleetView
from machine.clock import Timer
from protocol.identity import DeviceId
from protocol.manifest import Digest, Segment
from protocol.messages.from_coordinator import FetchEarly
from protocol.messages.report_entries import RequestId

LEAST_CROWD = 3
GATHER_S = 1.0
"""The wants for a new file come together, and one review serves them all."""
SLOWEST_BYTES_PER_S = 20_000


class Progress(NamedTuple):
    """How far a file has spread through its crowd."""

    waiting: dict[DeviceId, float]
    """The subscribers that have no copy and none on its way, each with its deadline."""
    served: int
    """The subscribers that have one, or are downloading it."""
    sources: list[DeviceId]
    """The devices that hold the file, or are downloading it."""
    able: list[Device]
    """The devices that could be asked to download it now."""
    began_s: float
    size_bytes: int


class Decision(NamedTuple):
    """Who downloads a crowd's file now, and what a copy is worth on each device that should carry one."""

    downloaders: list[DeviceId]
    worths: dict[DeviceId, float]


@dataclass(eq=False)
class _Crowd:
    version: int
    began_s: float
    timer: Timer | None = None
    due_s: float = 0.0
    requests: dict[DeviceId, RequestId] = field(default_factory=dict)
    """Each subscriber counts once, and this is its latest."""
    asked: set[DeviceId] = field(default_factory=set)
    downloading: dict[DeviceId, float] = field(default_factory=dict)
    """Those that were asked and have not declined, each until its time runs out."""
    worths: Mapping[DeviceId, float] = field(default_factory=dict)
    leads: dict[Digest, OpenRequest] = field(default_factory=dict)
    """One request's relay orders serve all who need that segment."""


class Crowds:
    """Notices each crowd, and has the policy decide on it so many times in a patience, until it is served."""

    def __init__(
        self, view: FleetView, decide: Callable[[Progress], Decision], reviews: int, per_holder: int
    ) -> None:
        """A crowd has `per_holder` requests for each copy that exists, and for one more."""
        self._per_holder = per_holder
        self._view = view
        self._decide = decide
        self._reviews = reviews
        self._crowds: dict[str, _Crowd] = {}

    def note(self, request: OpenRequest) -> None:
        """A want has come, which may begin a crowd or add to one."""
        view, now_s = self._view, self._view.clock.now()
        for name, digest in {need.unit[0]: key for key, need in request.needs.items() if need.unit}.items():
            version = content.manifest.version if (content := view.catalogue.contents.get(name)) else 0
            if name in self._crowds and self._crowds[name].version != version:
                self._end(name)
            if name not in self._crowds and self._is_crowd(digest):
                self._crowds[name] = _Crowd(version, now_s)
            if (crowd := self._crowds.get(name)) and crowd.requests.get(request.subscriber) != request.id:
                self._review_by(name, now_s + GATHER_S)

    def declined(self, device: DeviceId, name: str) -> None:
        if (crowd := self._crowds.get(name)) and device in crowd.downloading:
            del crowd.downloading[device]
            self._review_by(name, self._view.clock.now() + GATHER_S)

    def worths(self, request: OpenRequest, need: Need) -> Mapping[DeviceId, float] | None:
        """The relay orders that this need should have, or None if it is no part of a crowd."""
        if not need.unit or not (crowd := self._crowds.get(need.unit[0])):
            return None
        digest = need.segment.digest
        if digest not in crowd.leads or digest not in crowd.leads[digest].needs:
            # The request that is likely to stay open longest, so that the orders seldom have to move.
            crowd.leads[digest] = min(
                self._view.requests.needing(digest), key=lambda one: crowd.worths.get(one.subscriber, 0.0)
            )
        return crowd.worths if crowd.leads[digest] is request else {}

    def stop(self) -> None:
        for name in list(self._crowds):
            self._end(name)

    def _is_crowd(self, digest: Digest) -> bool:
        view = self._view
        wanting = len({request.subscriber for request in view.requests.needing(digest)})
        if wanting < LEAST_CROWD:
            return False
        return wanting >= self._per_holder * (
            sum(map(view.trust.counts_on, view.inventory.holders(digest))) + 1
        )

    def _judge_downloads(self, crowd: _Crowd, requests: list[OpenRequest], first: Digest) -> None:
        """A subscriber has downloaded if it waits no more, and any other device if it holds the file."""
        view, waiting = self._view, {request.subscriber for request in requests}
        for device in [one for one, until_s in crowd.downloading.items() if until_s <= view.clock.now()]:
            del crowd.downloading[device]
            is_done = (
                device not in waiting if device in crowd.requests else first in view.inventory.of(device)
            )
            view.trust.note_download(device, is_done=is_done)

    def _end(self, name: str) -> None:
        if timer := self._crowds.pop(name).timer:
            timer.cancel()

    def _review_by(self, name: str, due_s: float) -> None:
        crowd = self._crowds[name]
        if not crowd.timer or due_s < crowd.due_s:
            if crowd.timer:
                crowd.timer.cancel()
            crowd.due_s, crowd.timer = due_s, self._view.clock.call_at(due_s, partial(self._review, name))

    def _review(self, name: str) -> None:
        view, crowd, now_s = self._view, self._crowds[name], self._view.clock.now()
        content, crowd.timer = view.catalogue.contents.get(name), None
        published = content.manifest.segments() if content else []
        needing = {segment.digest: view.requests.needing(segment.digest) for segment in published}
        segments = [segment for segment in published if needing[segment.digest]]
        requests = list({request: None for some in needing.values() for request in some})
        if not requests:
            self._end(name)
            return
        crowd.requests.update((request.subscriber, request.id) for request in requests)
        self._judge_downloads(crowd, requests, segments[0].digest)
        first_s = min(request.deadline_s for request in requests)
        period_s = max((first_s - crowd.began_s) / self._reviews, GATHER_S)
        self._review_by(name, now_s + period_s)
        downloaders, crowd.worths = self._decide(self._progress(crowd, requests, segments))
        within_s = period_s + sum(segment.size_bytes for segment in segments) / SLOWEST_BYTES_PER_S
        for device in downloaders:
            crowd.asked.add(device)
            crowd.downloading[device] = now_s + within_s
            view.fleet.devices[device].send(FetchEarly(name, segments, within_s))
        view.review(segment.digest for segment in segments)

    def _progress(self, crowd: _Crowd, requests: list[OpenRequest], segments: list[Segment]) -> Progress:
        view, size_bytes = self._view, sum(segment.size_bytes for segment in segments)
        holders = [
            device
            for device in view.inventory.holders(segments[0].digest)
            if all(segment.digest in view.inventory.of(device) for segment in segments)
        ]
        members = view.fleet.members()
        holders += [one.id for one in members if one.capacity.kind == "access-point"]
        sources = {device: None for device in holders if not view.trust.is_doubted(device)} | dict.fromkeys(
            crowd.downloading
        )
        waiting = {one.subscriber: one.deadline_s for one in requests if one.subscriber not in sources}
        willing = {one.subscriber for one in requests if not one.refuses_early}
        able = [
            device
            for device in members
            if device.connection
            and device.capacity.allows_early
            and (
                device.id in willing
                or (device.capacity.fills and view.trust.may_carry(device) and device.id not in waiting)
            )
            and device.capacity.free_bytes >= size_bytes
            and device.id not in sources
            and device.id not in crowd.asked
            and view.trust.downloads_when_asked(device.id)
            and not view.trust.is_doubted(device.id)
        ]
        return Progress(
            waiting, len(crowd.requests) - len(waiting), list(sources), able, crowd.began_s, size_bytes
        )
