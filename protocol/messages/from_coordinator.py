"""Control messages from the coordinator. `control.py` says how they may change."""

from typing import Annotated

from msgspec import Meta, Struct

from protocol.identity import DeviceId
from protocol.listings.bulletin import BeaconSecret
from protocol.listings.listing import SignedListing
from protocol.listings.page import PageKey
from protocol.manifest import Digest, Manifest, Segment, SignedManifest
from protocol.messages.control import (
    MAX_PUSHES,
    DeviceKind,
    InventoryRequest,
    Message,
    Worth,
)
from protocol.messages.off_grid import NewBulletin, OffGridAnswer
from protocol.messages.report_entries import (
    Count,
    Duration,
    Moment,
    Note,
    Record,
    RequestId,
)
from protocol.messages.report_entries import Missing as Missing
from protocol.units import HOUR_S


class RelayOrder(Message, frozen=True):
    """Carry these segments too, for this request."""

    subscriber: DeviceId
    request: RequestId
    segments: list[Segment]
    patience_s: Duration
    feeds: DeviceId | None = None
    """Another relay, nearer to the subscriber, that may have them too."""
    worth: Worth | None = None
    """With a worth no slot is reserved, and a copy serves anyone and outlasts the request."""


class Worths(Message, frozen=True, tag="Appraisal"):
    """What these copies are worth here, requests aside. A seed that has a worth may be evicted."""

    worths: dict[Digest, Worth]


class FetchEarly(Message, frozen=True):
    """Get these from the origin now, so that they spread. For others, only as the fill budget allows."""

    name: str
    segments: list[Segment]
    within_s: Duration
    """After this the coordinator counts on another device."""


class Release(Message, frozen=True):
    """Ends a relay order for these segments."""

    subscriber: DeviceId
    request: RequestId
    digests: list[Digest]


class Rules(Record, frozen=True):
    """What the policy and the organiser ask of a device. They hold offline too."""

    keeps: bool = False
    """The store may keep what the device fetched for itself."""
    report_s: Duration = 6 * HOUR_S
    """The longest that news should wait to be reported."""
    logs: bool = False
    """Report transfers, placements and health too."""
    kind: DeviceKind | None = None
    """In place of its owner's word."""
    sends_worths: bool = False
    """A seed waits for its `Worths` before it evicts anything."""
    shares_downloads: bool = False
    """Peers in range come before the origin and split its bytes, and a free uplink does not wait."""
    metered_report_s: Duration | None = None
    """In place of `report_s` while the uplink is metered."""


class Welcome(Message, frozen=True):
    """Answers `Hello`, and comes again when the rules change. Relay orders that are not listed have ended."""

    segment_bytes: Annotated[int, Meta(gt=0)]
    last_report: Count
    relaying: list[RelayOrder]
    now_s: Moment
    """The coordinator's clock, by which reports that outlast a restart are dated."""
    rules: Rules = Rules()
    inventory: InventoryRequest = "none"
    """Which `InventoryChange` to send. Changes follow the whole."""


class SeedOrder(Record, frozen=True):
    """The segments of one file that a device should seed."""

    manifest: SignedManifest
    indexes: list[Count]


class Seeding(Message, frozen=True):
    """A change to the segments that a device seeds, file by file, or with `replace` the whole list."""

    replace: bool
    orders: list[SeedOrder]
    dropped: list[str]


class Found(Message, frozen=True):
    """Answers a `Lookup`. With no manifests, it may suggest a similar name."""

    ref: int
    manifests: list[SignedManifest]
    similar: str | None = None
    listing: SignedListing | None = None
    """In place of the manifests of a folder or a large file, for an agent that knows pages."""


class PageData(Message, frozen=True):
    """Answers a `PageRequest`. It is empty if there is no such page."""

    ref: int
    data: bytes


class UnknownPages(Message, frozen=True):
    """The agent is to drop these pages, which are outdated or newer than a restored backup."""

    keys: list[PageKey]


class Entry(Struct, frozen=True, gc=False):
    """One published file, as `sidehop catalogue` lists it."""

    name: str
    size_bytes: int
    segments: int
    version: int

    @classmethod
    def of(cls, manifest: Manifest) -> "Entry":
        return cls(manifest.name, manifest.size_bytes, len(manifest.digests), manifest.version)


class Listing(Message, frozen=True):
    """Answers a `Browse`."""

    ref: int
    entries: list[Entry]


class Ack(Message, frozen=True):
    """The reports up to this serial are saved, and need not be sent again."""

    serial: int


class Revoked(Message, frozen=True):
    """These devices are shut out, and must no longer be served."""

    devices: list[DeviceId]


class Withdrawn(Message, frozen=True):
    """These names up to these versions, and the segments that nothing else in the catalogue holds."""

    serial: Count
    versions: dict[str, int]
    digests: list[Digest]


class News(Message, frozen=True):
    """What is published under this prefix has changed."""

    prefix: str


class Pushed(Message, frozen=True):
    """All the prefixes that the organiser would have this device subscribe to, each with its patience."""

    patiences_s: Annotated[dict[Note, Duration], Meta(max_length=MAX_PUSHES)]


class Poll(Message, frozen=True):
    """Report now."""

    watched_s: Duration = 0.0
    """For this long the organiser is looking, so news should not wait for a batch."""


class Probe(Message, frozen=True):
    """Asks whether an agent is still at the end of this connection."""


class Cloned(Message, frozen=True):
    """Whether another agent runs with this device's key. The one that is not served stays connected."""

    is_cloned: bool
    is_served: bool


class TrialRequest(Record, frozen=True):
    """One synthetic request of a `TrialSchedule`."""

    number: Count
    in_s: Duration
    name: str


class TrialSchedule(Message, frozen=True, tag="Script"):
    """A device's part in a trial, in order. It replaces any other."""

    trial: str
    patience_s: Duration
    tasks: list[TrialRequest]
    manifests: list[SignedManifest]


class Roster(Message, frozen=True):
    """The beacon keys by generation, and the devices whose beacon numbers count up from `start`."""

    keys: list[tuple[Count, BeaconSecret]]
    start: Count
    members: list[DeviceId]


FromCoordinator = (
    Welcome
    | Seeding
    | RelayOrder
    | FetchEarly
    | Release
    | Found
    | Listing
    | PageData
    | UnknownPages
    | Ack
    | Revoked
    | Roster
    | Worths
    | Withdrawn
    | News
    | Pushed
    | Poll
    | TrialSchedule
    | Probe
    | Cloned
    | NewBulletin
    | OffGridAnswer
)
