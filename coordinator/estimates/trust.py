"""Which devices the plan counts on: those that others have met, and that deliver what they say they hold."""

from collections.abc import Iterable
from itertools import islice
from typing import NamedTuple

from coordinator.estimates.contact_rates import QUARTERS_PER_WINDOW, ContactRates, Span
from coordinator.estimates.inventory import Inventory
from coordinator.fleet.devices import Device, Fleet
from coordinator.orders.open_requests import Need, OpenRequest
from machine.clock import Clock
from protocol.identity import DeviceId

LONG_ENOUGH_S = 30.0
"""A contact this long has time for a segment."""
WITNESSES = 3
"""So many must have gone without, before a holder is doubted for everyone."""
STRIKES = 2
"""Misses in a row, before one subscriber gives up on a holder, or a device is not asked to download."""
MEMORY_PATIENCES = 7
MOST_WITNESSES = 32
MOST_CHECKED = 8
"""Of a subscriber's requests, and of each one's segments, for each report."""


class _Misses(NamedTuple):
    """Since the last delivery."""

    in_a_row: int
    at_s: float


class Trust:
    """Judges each device by what the others report. Nothing that it says of itself is evidence for it."""

    def __init__(self, clock: Clock, fleet: Fleet, contacts: ContactRates) -> None:
        self._clock = clock
        self._fleet = fleet
        self._contacts = contacts
        self._witnesses: dict[DeviceId, dict[DeviceId, _Misses]] = {}
        """By holder, and then by witness, the latest last."""
        self._missed_by: dict[DeviceId, set[DeviceId]] = {}
        """By witness: the holders that have failed it."""
        self._suspects: set[DeviceId] = set()
        self._met_in_need: dict[DeviceId, set[DeviceId]] = {}
        """By device: the first few that met it while they lacked something."""
        self._no_shows: dict[DeviceId, _Misses] = {}

    def counts_on(self, device: DeviceId) -> bool:
        return not self.is_unproven(device) and not self.is_doubted(device)

    def is_unproven(self, device: DeviceId) -> bool:
        """Neither contacts nor a delivery bear it out, although the fleet has had a patience to do so."""
        return (
            not self._contacts.is_borne_out(device)
            and self._contacts.quarters() > QUARTERS_PER_WINDOW
            and not self._has_delivered(device)
        )

    def overclaims(self, device: DeviceId) -> bool:
        """It is unproven, and yet speaks of contacts or friends. So does one that can only scan, at first."""
        speaks = self._contacts.has_reported(device) or self._fleet.devices[device].capacity.friends
        return bool(speaks) and self.is_unproven(device)

    def may_carry(self, device: Device) -> bool:
        """Whether it is worth telling what others want."""
        is_known = self._contacts.has_been_met(device.id) or not self.overclaims(device.id)
        return device.can_relay and is_known and not self.is_doubted(device.id)

    def takes_on_trust(self, subscriber: DeviceId, relay: DeviceId) -> bool:
        """Whether there is only an overclaiming subscriber's word that this relay can reach it."""
        return self.overclaims(subscriber) and not self._contacts.have_met(subscriber, relay)

    def is_doubted(self, holder: DeviceId) -> bool:
        """Several that met it went without what it says it holds, and over twice as many as were served."""
        if holder not in self._suspects:
            return False
        recent = [misses.in_a_row for misses in self._witnesses[holder].values() if self._is_recent(misses)]
        served = recent.count(0)
        return len(recent) - served >= max(WITNESSES, 2 * served + 1)

    def gives_nothing(self, device: DeviceId) -> bool:
        """Several have met it while they lacked something, and lately it has served nobody."""
        return len(self._met_in_need.get(device, ())) >= WITNESSES and not self._has_delivered(device)

    def useless_to(self, subscriber: DeviceId) -> set[DeviceId]:
        """The doubted holders, and those that have failed this subscriber again and again."""
        if not self._suspects and subscriber not in self._missed_by:
            return set()
        return set(filter(self.is_doubted, self._suspects)) | {
            holder
            for holder in self._missed_by.get(subscriber, ())
            if self._has_struck_out(self._witnesses[holder][subscriber])
        }

    def downloads_when_asked(self, device: DeviceId) -> bool:
        return not self._has_struck_out(self._no_shows.get(device))

    def note_download(self, device: DeviceId, *, is_done: bool) -> None:
        """The time for an early download that it did not decline has run out."""
        self._no_shows[device] = self._after(self._no_shows.pop(device, None), is_miss=not is_done)

    def note_deliveries(self, witness: DeviceId, givers: Iterable[DeviceId]) -> None:
        for giver in givers:
            self._note(giver, witness, is_miss=False)

    def note_misses(
        self, witness: DeviceId, contacts: list[Span], requests: Iterable[OpenRequest], inventory: Inventory
    ) -> None:
        """The witness had these contacts, and its requests still lack what they did."""
        lacking = [
            (request.unchanged_since_s, need)
            for request in islice(requests, MOST_CHECKED)
            for need in islice(request.needs.values(), MOST_CHECKED)
        ]
        if not lacking:
            return
        ends_s = {peer: end_s for peer, start_s, end_s in contacts if end_s - start_s >= LONG_ENOUGH_S}
        for peer, end_s in ends_s.items():
            if len(met := self._met_in_need.setdefault(peer, set())) < WITNESSES:
                met.add(witness)
            if _was_due(self._fleet.devices[peer], lacking, inventory, end_s - LONG_ENOUGH_S):
                self._note(peer, witness, is_miss=True)

    def _has_delivered(self, device: DeviceId) -> bool:
        witnesses = self._witnesses.get(device, {}).values()
        return any(self._is_recent(misses) and not misses.in_a_row for misses in witnesses)

    def _note(self, holder: DeviceId, witness: DeviceId, *, is_miss: bool) -> None:
        witnesses = self._witnesses.setdefault(holder, {})
        witnesses[witness] = self._after(witnesses.pop(witness, None), is_miss=is_miss)
        if is_miss:
            self._missed_by.setdefault(witness, set()).add(holder)
        if len(witnesses) > MOST_WITNESSES:
            del witnesses[oldest := next(iter(witnesses))]
            self._missed_by.get(oldest, set()).discard(holder)
        self._suspects.add(holder)
        if not self.is_doubted(holder):
            self._suspects.remove(holder)

    def _after(self, before: _Misses | None, *, is_miss: bool) -> _Misses:
        earlier = before.in_a_row if before and self._is_recent(before) else 0
        return _Misses(earlier + 1 if is_miss else 0, self._clock.now())

    def _has_struck_out(self, misses: _Misses | None) -> bool:
        return misses is not None and misses.in_a_row >= STRIKES and self._is_recent(misses)

    def _is_recent(self, misses: _Misses) -> bool:
        return misses.at_s > self._clock.now() - MEMORY_PATIENCES * self._contacts.patience_s


def _was_due(peer: Device, lacking: list[tuple[float, Need]], inventory: Inventory, by_s: float) -> bool:
    """Whether any need was by then both wanted and, by the peer's word, on offer."""
    held = inventory.of(peer.id)
    for wanted_s, need in lacking:
        if wanted_s <= by_s and (
            peer.capacity.kind == "access-point"
            or (need.unit and need.unit[0] in peer.pinned)
            or (need.segment.digest in held and inventory.held_since_s(peer.id, need.segment.digest) <= by_s)
        ):
            return True
    return False
