"""Cutting what a member says down to what can be true, before any of it is kept."""

from collections.abc import Iterable

import msgspec
from msgspec.structs import replace

from coordinator.content.catalogue import Catalogue
from coordinator.estimates.contact_rates import Span
from coordinator.estimates.known_segments import KnownSegments
from coordinator.fleet.devices import MAX_LABEL, Fleet
from coordinator.scheduling import Steps, batched
from protocol import wire
from protocol.identity import DeviceId
from protocol.messages.control import MAX_PATIENCE_S
from protocol.messages.from_agent import Capacity, HealthReport, Report, Want
from protocol.messages.report_entries import Arrival, Contact, Missing

SPARE_FRAME_BYTES = 2**20
"""Room for all that a message holds beside lists of the catalogue."""
SPARE_INVENTORY_BYTES = 8 * 2**20
"""After a backup is restored, a store may hold much that the catalogue does not."""
_DIGEST_BYTES = 34
_INVENTORY_TAGS = "Stock", "InventoryIn"


class _Tagged(msgspec.Struct, array_like=True):
    tag: str


def longest_frame_bytes(known: KnownSegments) -> int:
    return max(_longest_inventory_bytes(known), SPARE_FRAME_BYTES + known.listing_bytes)


def is_too_long(frame: bytes, known: KnownSegments) -> bool:
    """Whether no honest agent could have so much to say. Decoding takes up to 30 times a frame's length."""
    if len(frame) <= SPARE_FRAME_BYTES + known.listing_bytes:
        return False
    return (
        len(frame) > _longest_inventory_bytes(known) or wire.decode(frame, _Tagged).tag not in _INVENTORY_TAGS
    )


def plausible_want(want: Want, catalogue: Catalogue) -> Steps[Want]:
    """Each published file once, with each of its segments once."""
    files: dict[str, Missing] = {}
    for some in batched(want.files):
        files |= {
            file.name: Missing(file.name, file.version, list(dict.fromkeys(file.indexes)))
            for file in some
            if file.name in catalogue.contents
        }
        yield None
    return replace(want, files=list(files.values()), patience_s=min(want.patience_s, MAX_PATIENCE_S))


def plausible_capacity(capacity: Capacity, catalogue: Catalogue) -> Steps[Capacity]:
    """A friend may have yet to join, so any id will do that is no longer than one can be."""
    pins: dict[str, tuple[str, int]] = {}
    for some in batched(capacity.pins):
        pins |= {pin[0]: pin for pin in some if pin[0] in catalogue.contents}
        yield None
    friends = tuple(friend for friend in capacity.friends if len(friend) <= MAX_LABEL)
    return replace(capacity, pins=list(pins.values()), friends=friends)


def plausible_health(health: HealthReport, device: DeviceId, fleet: Fleet) -> HealthReport:
    """Its words end up on the organiser's terminal."""
    if not (health.peers or health.holding_back or health.problems):
        return health
    return replace(
        health,
        peers=others(health.peers, device, fleet),
        holding_back=health.holding_back and _printable(health.holding_back),
        problems=list(map(_printable, health.problems)),
    )


def plausible_contacts(report: Report, made_s: float, device: DeviceId, fleet: Fleet) -> list[Span]:
    """With other members, and over by the time of the report. One in the future would never be forgotten.

    A segment from a peer shows a contact too, with one that can only scan and so is never heard.
    """
    contacts = report.contacts
    if report.entries:
        heard = {one.peer for one in contacts}
        unheard = {
            entry.giver: Contact(entry.giver, entry.at_s, 0.0)
            for entry in report.entries
            if isinstance(entry, Arrival) and entry.giver and entry.giver not in heard
        }
        contacts = [*contacts, *unheard.values()]
    return [
        (
            one.peer,
            made_s + one.start_s,
            made_s + (end_s if (end_s := one.start_s + one.duration_s) < 0 else 0),
        )
        for one in contacts
        if one.start_s <= 0 and one.peer != device and fleet.is_on_record(one.peer)
    ]


def others(named: Iterable[DeviceId], device: DeviceId, fleet: Fleet) -> list[DeviceId]:
    """Each once, if it is on record and is not the device that named it."""
    return [one for one in dict.fromkeys(named) if one != device and fleet.is_on_record(one)]


def _longest_inventory_bytes(known: KnownSegments) -> int:
    return SPARE_INVENTORY_BYTES + _DIGEST_BYTES * len(known.digests)


def _printable(text: str) -> str:
    return "".join(letter if letter.isprintable() else " " for letter in text)
