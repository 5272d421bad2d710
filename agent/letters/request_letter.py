"""This device's letter of requests, which it writes while the coordinator is out of reach."""

import logging
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from msgspec.structs import replace

from agent.letters.mailbag import Mailbag
from agent.ports import Ports
from agent.requests.request import State
from agent.requests.subscriber import Subscriber
from agent.requests.unresolved import UnresolvedRequests
from agent.storage.seed import Seed
from agent.storage.store import Store
from agent.subscriptions.subscriptions import Subscriptions
from agent.uplink.control_link import ControlLink
from machine.tasks import Alarm
from protocol import wire
from protocol.errors import DiskFault
from protocol.letters.letter import (
    MAX_BODY_BYTES,
    MAX_INFLATED_BYTES,
    MAX_REQUESTS,
    MAX_SEGMENTS,
    RequestsBody,
    TransitRequest,
)
from protocol.messages.report_entries import Missing
from protocol.units import DAY_S, MINUTE_S

log = logging.getLogger(__name__)

HICCUP_S = MINUTE_S
"""Requests that the coordinator knows of wait so long for it to come back."""
OVERTIME_S = 2 * DAY_S
LONGEST_S = 14 * DAY_S
"""A letter outlives its requests' patience a while, but lives no longer than this. It is renewed halfway."""
SOONER_S = 5 * MINUTE_S
"""A deadline that comes forward by less is not worth a new letter."""
REST_S = 1.0
REST_PER_SEGMENT_S = 0.001
_PINS = "pins"
_SUBSCRIPTION = "s"


@dataclass(eq=False)
class RequestLetter:
    """A request that is in the letter stays there until it ends, so that what is on its way still comes."""

    _ports: Ports
    _control: ControlLink
    _mailbag: Mailbag
    _subscriber: Subscriber
    _unresolved: UnresolvedRequests
    _subscriptions: Subscriptions
    _seed: Seed
    _store: Store

    def __post_init__(self) -> None:
        self._clock, self._device = self._ports.clock, self._ports.identity.device
        own = self._mailbag.get(self._device, "requests")
        self._said = wire.inflate(own.letter.body, RequestsBody) if own else RequestsBody([], False)
        self.requests = {one.request for one in self._said.requests}
        """Those that are in transit."""
        self._alarm = Alarm(self._clock, self._look)
        self._rests_until_s = -math.inf
        self._must_write = self._expects_uplink = False

    def review(self, *_: object) -> None:
        """What the device waits for may have changed, or whether it is online."""
        if self.requests or self._control.offline_since_s is not None:
            self._alarm.by(self._rests_until_s)

    def expect_uplink(self, is_expected: bool) -> None:
        """An outage that the device's own hotspot causes ends with that, and is not worth a letter."""
        self._expects_uplink = is_expected
        self.review()

    def write_anew(self) -> None:
        self._must_write = True
        self._alarm.by(self._rests_until_s)

    def _look(self) -> None:
        """A letter that left a request out for a moment would have the carriers clear its copies."""
        if not self._control.is_online and self._control.offline_since_s is None:
            return  # The agent has just started, and its subscriptions wait to see whether it is online.
        if self._subscriptions.catch_up.is_listing and any(
            one.startswith(_SUBSCRIPTION) for one in self.requests
        ):
            self._alarm.by(self._clock.now() + REST_S)
        elif self.requests.isdisjoint(assembly.request.id for assembly in self._subscriber.starting):
            self._write_if_due()
            active = self._subscriber.active
            self._unresolved.renew_outdated(one for one in active if one.request.id in self.requests)

    def _write_if_due(self) -> None:
        if self._expects_uplink and not self._control.is_online:
            return
        body, own = self._body(), self._mailbag.get(self._device, "requests")
        left_s = own.letter.life_s - own.age_s if own else 0.0
        renew_in_s = left_s - own.letter.life_s / 2 if own else 0.0
        is_same = _substance(body) == _substance(self._said) and not self._must_write
        is_same = is_same and not _is_less_patient(body, self._said, own.age_s if own else 0.0)
        if is_same and (renew_in_s >= 1 or not body.requests):
            self._alarm.by(self._clock.now() + renew_in_s if body.requests else math.inf)
            return
        # It must outlive the letter that it replaces, to catch up with every copy of that.
        life_s = max(
            [left_s, OVERTIME_S, *(min(one.patience_s + OVERTIME_S, LONGEST_S) for one in body.requests)]
        )
        try:
            self._mailbag.write("requests", wire.deflate(body), life_s)
        except DiskFault as fault:
            log.warning("%s", fault)
            self._alarm.by(self._clock.now() + HICCUP_S)
            return
        self._said, self.requests, self._must_write = body, {one.request for one in body.requests}, False
        segments = sum(len(file.indexes) for one in body.requests for file in one.files)
        self._rests_until_s = self._clock.now() + REST_S + REST_PER_SEGMENT_S * segments
        self._alarm.by(self._clock.now() + life_s / 2 if body.requests else math.inf)

    def _body(self) -> RequestsBody:
        most = MAX_SEGMENTS
        while True:
            body = RequestsBody(list(_first(self._waiting(), most)), self._control.is_online)
            if len(wire.encode(body)) <= MAX_INFLATED_BYTES and len(wire.deflate(body)) <= MAX_BODY_BYTES:
                return body
            most //= 2

    def _waiting(self) -> Iterator[TransitRequest]:
        """What someone is reading, then names that are not known yet, then the rest by deadline."""
        now_s, active = self._clock.now(), self._subscriber.active
        for stream in active.streams:
            if stream.first and self._travels(stream.request.id, now_s):
                yield TransitRequest(stream.request.id, 0.0, stream.missing_files(stream.first))
        for request in self._unresolved.waiting():
            if self._travels(request.id, request.opened_s):
                yield TransitRequest(request.id, max(0.0, request.deadline_s - now_s), [], request.name)
        for assembly in active:
            request = assembly.request
            is_held_back = request.purpose == "stream" or (
                request.refuses_early and request.state is State.WAITING
            )
            if not is_held_back and self._travels(request.id, request.opened_s):
                yield TransitRequest(
                    request.id, max(0.0, request.deadline_s - now_s), assembly.missing_files()
                )
        for number, (prefix, entries) in enumerate(self._subscriptions.catch_up.unresolved.items()):
            if (subscription := self._subscriptions.all.get(prefix)) and self._travels(
                f"{_SUBSCRIPTION}{number}", now_s
            ):
                files = [Missing(one.name, one.version, list(range(one.segments))) for one in entries]
                yield TransitRequest(f"{_SUBSCRIPTION}{number}", subscription.patience_s, files)
        if self._store.unfilled_seeds and self._travels(_PINS, now_s):
            yield TransitRequest(
                _PINS, 0.0, [Missing.of(pin, self._store.unfilled_seeds) for pin in self._seed.pins]
            )

    def _travels(self, request: str, opened_s: float) -> bool:
        if request in self.requests or (since_s := self._control.offline_since_s) is None:
            return request in self.requests
        if opened_s < since_s and self._clock.now() < since_s + HICCUP_S:
            self._alarm.by(since_s + HICCUP_S)
            return False
        return True


def _first(requests: Iterable[TransitRequest], most_segments: int) -> Iterator[TransitRequest]:
    count = 0
    for request in requests:
        files = []
        for file in request.files:
            if indexes := file.indexes[:most_segments]:
                files.append(replace(file, indexes=indexes))
                most_segments -= len(indexes)
        if files or request.name:
            yield replace(request, files=files)
            count, most_segments = count + 1, most_segments - bool(request.name)
        if count == MAX_REQUESTS or most_segments <= 0:
            return


def _is_less_patient(body: RequestsBody, said: RequestsBody, age_s: float) -> bool:
    """Of two bodies with the same requests, one of which was written so long ago."""
    pairs = zip(body.requests, said.requests, strict=True)
    return any(now.patience_s < then.patience_s - age_s - SOONER_S for now, then in pairs)


def _substance(body: RequestsBody) -> object:
    """Patience runs down by itself."""
    return [(one.request, one.files) for one in body.requests], body.has_uplink and bool(body.requests)
