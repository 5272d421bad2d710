"""Control messages between an agent and its coordinator.

Each is safe to repeat, and gives times as durations, so the two clocks need not agree.
Fields may be added at the end, with defaults; any other change needs new routes beside `/v1`.
A message's tag is its class name, or its `tag=`, and never changes.
"""

from typing import Annotated, Literal

from msgspec import Meta, Struct, field

from protocol.identity import DeviceId
from protocol.listings.bulletin import BeaconSecret
from protocol.listings.listing import SignedListing
from protocol.listings.page import PageKey
from protocol.manifest import Digest, Manifest, Segment, SignedManifest
from protocol.messages.off_grid import NewBulletin, OffGridAnswer, OffGridQuestion
from protocol.messages.report_entries import (
    Contact,
    Count,
    Duration,
    Health,
    LogEntry,
    Moment,
    Note,
    Outcome,
    Record,
    RequestId,
    Version,
)
from protocol.messages.report_entries import Missing as Missing
from protocol.units import DAY_S, HOUR_S

MAX_PATIENCE_S = 366 * DAY_S

MAX_FRIENDS = 100

MAX_PREFIXES = 100
MAX_PUSHES = 50
MAX_OPEN_REQUESTS = 10_000
MAX_PAGES = 20_000

CLONE_REMEDY = "on all but one of them, run `sidehop leave --here-only`, and join with a new invite"

DeviceKind = Literal["person", "bus", "station", "access-point", "seed-only"]
Worth = Annotated[float, Meta(ge=0, le=1e15)]
"""The segments that a copy is expected to spare the origin."""
NEXT_TO_NOTHING = 1e-9
"""The worth of a seed that is better than an empty slot, and is not worth metered bytes."""
InventoryRequest = Literal["none", "changes", "all"]
PushAnswer = Literal["takes", "own", "ended", "full"]
"""Unless a device takes a push, its owner subscribes to those files, has ended it, or has left no room."""


class _Message(Record, frozen=True, tag=True):
    pass


# From the agent.


class Hello(_Message, frozen=True):
    """Opens every connection. Requests that are not listed have ended."""

    seeding_hash: bytes
    waiting: list[RequestId]
    inventory_hash: bytes = b""
    withdrawal: Count = 0
    """The serial of the last that it carried out."""
    trial: str | None = None
    pushes_hash: bytes | None = None
    """Of the pushes that it knows. With None it accepts none, and must not be sent `Pushed`."""
    unpacks: bool = False
    """It may be sent packed frames, and packs its own once it has had one."""
    answers_probes: bool = False
    """It may be sent `Probe` and `Cloned`."""
    pages: Annotated[list[PageKey], Meta(max_length=MAX_PAGES)] | None = None
    """Those that it has. With None it knows nothing of pages, and must be sent no listing and no ranges."""
    takes_bulletins: bool = False
    version: Version = "0.1.0"
    """The agent's release. Only the first did not say."""


class Alive(_Message, frozen=True):
    """Answers a `Probe`."""


class Capacity(_Message, frozen=True):
    """The storage that pins leave to the plan, the pins by name and version, and the owner's word."""

    free_bytes: Count
    relay_only: bool
    pins: list[tuple[str, int]]
    kind: DeviceKind = "person"
    friends: Annotated[tuple[DeviceId, ...], Meta(max_length=MAX_FRIENDS)] = ()
    """To be asked first, to relay for it."""
    fills: bool = False
    """It may fill its seeds from the origin."""
    unmetered: bool = False
    allows_early: bool = False
    """It may be sent a `FetchEarly`."""


class InventoryChange(_Message, frozen=True, tag="Stock"):
    """A change to the segments in the store, or with `replace` all of them."""

    replace: bool
    gained: list[Digest]
    lost: list[Digest]


class Lookup(_Message, frozen=True):
    """Asks for the manifest of a file, or of each file in a folder."""

    ref: int
    name: str
    version: Count = 0
    """Of one file, in place of its current version."""
    is_prefix: bool = False
    """For every file whose name starts so."""


class Browse(_Message, frozen=True):
    """Asks for the `Listing` of everything under a prefix."""

    ref: int
    prefix: str


class PageRequest(_Message, frozen=True):
    """Asks for a page that no peer in range has."""

    ref: int
    digest: Digest


class PagesChange(_Message, frozen=True):
    """A change to the pages that the agent has."""

    gained: Annotated[list[PageKey], Meta(max_length=MAX_PAGES)]
    lost: Annotated[list[PageKey], Meta(max_length=MAX_PAGES)]


class Want(_Message, frozen=True):
    """What a request still lacks, and how much longer it waits."""

    request: RequestId
    files: list[Missing]
    patience_s: Duration
    refuses_early: bool = False
    """The request is not to turn to the origin before its patience ends."""


class Received(_Message, frozen=True, tag="Got"):
    """A waiting request has one more segment, so its relays can be released."""

    request: RequestId
    digest: Digest


class DeclineEarly(_Message, frozen=True):
    """Answers a `FetchEarly` that the owner's limits do not allow, so that another device is asked."""

    name: str


class Report(_Message, frozen=True):
    """Kept by the agent, and sent again, until its `Ack` arrives."""

    serial: Count
    age_s: Duration
    contacts: list[Contact]
    outcomes: list[Outcome]
    liars: list[DeviceId]
    entries: list[LogEntry] = field(default_factory=list)
    is_dated: bool = True
    """Otherwise the agent restarted before it could compare clocks, and the age is its best guess."""


class HealthReport(Health, frozen=True, array_like=True, tag="Vitals"):
    """A device's battery, storage and problems. Sent when they change, and in answer to a `Poll`."""


class Subscribe(_Message, frozen=True, tag="Follow"):
    """All the prefixes that it subscribes to, each with the `listing_hash` of what it knows there."""

    hashes: Annotated[dict[Note, bytes], Meta(max_length=MAX_PREFIXES)]
    pushes: Annotated[dict[Note, PushAnswer], Meta(max_length=MAX_PUSHES)] = field(default_factory=dict)
    """What it makes of each prefix in the latest `Pushed`."""


class RosterRequest(_Message, frozen=True, tag="Roll"):
    """Asks for a beacon number and the `Roster`, of which this many members are known already."""

    known: Count
    list_hash: bytes


# From the coordinator.


class RelayOrder(_Message, frozen=True):
    """Carry these segments too, for this request."""

    subscriber: DeviceId
    request: RequestId
    segments: list[Segment]
    patience_s: Duration
    feeds: DeviceId | None = None
    """Another relay, nearer to the subscriber, that may have them too."""
    worth: Worth | None = None
    """With a worth no slot is reserved, and a copy serves anyone and outlasts the request."""


class Worths(_Message, frozen=True, tag="Appraisal"):
    """What these copies are worth here, requests aside. A seed that has a worth may be evicted."""

    worths: dict[Digest, Worth]


class FetchEarly(_Message, frozen=True):
    """Get these from the origin now, so that they spread. For others, only as the fill budget allows."""

    name: str
    segments: list[Segment]
    within_s: Duration
    """After this the coordinator counts on another device."""


class Release(_Message, frozen=True):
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


class Welcome(_Message, frozen=True):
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


class Seeding(_Message, frozen=True):
    """A change to the segments that a device seeds, file by file, or with `replace` the whole list."""

    replace: bool
    orders: list[SeedOrder]
    dropped: list[str]


class Found(_Message, frozen=True):
    """Answers a `Lookup`. With no manifests, it may suggest a similar name."""

    ref: int
    manifests: list[SignedManifest]
    similar: str | None = None
    listing: SignedListing | None = None
    """In place of the manifests of a folder or a large file, for an agent that knows pages."""


class PageData(_Message, frozen=True):
    """Answers a `PageRequest`. It is empty if there is no such page."""

    ref: int
    data: bytes


class UnknownPages(_Message, frozen=True):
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


class Listing(_Message, frozen=True):
    """Answers a `Browse`."""

    ref: int
    entries: list[Entry]


class Ack(_Message, frozen=True):
    """The reports up to this serial are saved, and need not be sent again."""

    serial: int


class Revoked(_Message, frozen=True):
    """These devices are shut out, and must no longer be served."""

    devices: list[DeviceId]


class Withdrawn(_Message, frozen=True):
    """These names up to these versions, and the segments that nothing else in the catalogue holds."""

    serial: Count
    versions: dict[str, int]
    digests: list[Digest]


class News(_Message, frozen=True):
    """What is published under this prefix has changed."""

    prefix: str


class Pushed(_Message, frozen=True):
    """All the prefixes that the organiser would have this device subscribe to, each with its patience."""

    patiences_s: Annotated[dict[Note, Duration], Meta(max_length=MAX_PUSHES)]


class Poll(_Message, frozen=True):
    """Report now."""

    watched_s: Duration = 0.0
    """For this long the organiser is looking, so news should not wait for a batch."""


class Probe(_Message, frozen=True):
    """Asks whether an agent is still at the end of this connection."""


class Cloned(_Message, frozen=True):
    """Whether another agent runs with this device's key. The one that is not served stays connected."""

    is_cloned: bool
    is_served: bool


class TrialRequest(Record, frozen=True):
    """One synthetic request of a `TrialSchedule`."""

    number: Count
    in_s: Duration
    name: str


class TrialSchedule(_Message, frozen=True, tag="Script"):
    """A device's part in a trial, in order. It replaces any other."""

    trial: str
    patience_s: Duration
    tasks: list[TrialRequest]
    manifests: list[SignedManifest]


class Roster(_Message, frozen=True):
    """The beacon keys by generation, and the devices whose beacon numbers count up from `start`."""

    keys: list[tuple[Count, BeaconSecret]]
    start: Count
    members: list[DeviceId]


FromAgent = (
    Hello
    | DeclineEarly
    | Capacity
    | Lookup
    | Browse
    | PageRequest
    | PagesChange
    | Want
    | Received
    | Report
    | RosterRequest
    | InventoryChange
    | HealthReport
    | Subscribe
    | Alive
    | OffGridQuestion
)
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


def kind_of(capacity: Capacity, given: DeviceKind | None) -> DeviceKind:
    """The organiser's word goes before the owner's, but makes no access point of a metered device."""
    return capacity.kind if given is None or (given == "access-point" and not capacity.unmetered) else given
