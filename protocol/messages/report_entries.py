"""What an agent puts on record for its organiser. Times count from the report's making, so are negative."""

from collections.abc import Container
from typing import Annotated, Literal, Self

from msgspec import Meta, Struct

from protocol.accounting import Source, SourceBytes
from protocol.identity import DeviceId
from protocol.manifest import Digest, Manifest

MAX_COUNT = 2**48

RequestId = Annotated[str, Meta(max_length=64)]
Count = Annotated[int, Meta(ge=0, le=MAX_COUNT)]
Duration = Annotated[float, Meta(ge=0, le=1e10)]
Moment = Annotated[float, Meta(ge=-2e10, le=1e11)]
Note = Annotated[str, Meta(max_length=2000)]
Version = Annotated[str, Meta(max_length=40)]

Purpose = Literal["get", "subscription", "trial", "stream"]
Use = Literal["request", "relay", "seed", "wasted"]
StoreRole = Literal["pin", "seed", "relay", "spare", "dropped"]
Ending = Literal["done", "failed", "cancelled"]


class Record(Struct, frozen=True, array_like=True):
    """Encoded as an array, so its fields' order is fixed and their names are not sent."""


class Missing(Record, frozen=True, gc=False):
    """The segments of one version of a file that a request lacks."""

    name: str
    version: int
    indexes: list[Count]

    @classmethod
    def of(cls, manifest: Manifest, lacked: Container[Digest]) -> Self:
        indexes = [index for index, digest in enumerate(manifest.digests) if digest in lacked]
        return cls(manifest.name, manifest.version, indexes)


class Contact(Record, frozen=True, gc=False):
    """A time in which a peer was in range."""

    peer: DeviceId
    start_s: Moment
    duration_s: Duration


class Account(Record, frozen=True):
    """How a request went."""

    name: Note
    purpose: Purpose
    took_s: Duration
    patience_s: Duration
    segments: Count
    from_origin: Count
    error: Note | None
    """Only if the origin was at fault."""


class Outcome(Record, frozen=True):
    """How a request ended, and where its bytes came from."""

    request: RequestId
    names: list[str]
    state: Ending
    bytes: SourceBytes
    account: Account | None = None


class Arrival(Record, frozen=True, tag="A"):
    """A segment came whole. `giver` sent its last byte, and None is the origin."""

    at_s: Moment
    took_s: Duration
    digest: Digest
    size_bytes: Annotated[int, Meta(ge=0, le=2**31)]
    giver: DeviceId | None
    source: Source
    use: Use
    is_metered: bool
    is_early: bool = False
    """It came from the origin for the device's own request, before that had run out of patience."""


class StoreChange(Record, frozen=True, tag="S"):
    """A copy entered the store, or left it."""

    at_s: Moment
    digest: Digest
    role: StoreRole


class Gap(Record, frozen=True, tag="G"):
    """A time in which the device could meet nobody, or with a cause in `OUTAGES` had no coordinator."""

    at_s: Moment
    duration_s: Duration
    cause: Note


class Health(Struct, frozen=True):
    """A device's storage, peers, battery and problems, as the database keeps them."""

    quota_bytes: Count
    used_bytes: Count
    fill_budget_bytes: Count
    seed_slots: Count
    seeds_filled: Count
    relay_slots: Count
    relays_filled: Count
    peers: list[DeviceId]
    holding_back: Note | None
    battery: Annotated[int, Meta(ge=0, le=100)] | None
    blind_s: Duration
    problems: Annotated[list[Note], Meta(max_length=16)]
    withdrawal: Count


LogEntry = Arrival | StoreChange | Gap

PAUSED, LOW_BATTERY = "paused", "low battery"
OFFLINE, STILL_OFFLINE = OUTAGES = "offline", "still offline"
"""An outage that has ended, and one that lasts until the device's next `OFFLINE` ends."""
