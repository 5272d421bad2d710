"""Control messages between an agent and its coordinator.

Each is safe to repeat, and gives times as durations, so the two clocks need not agree.
Fields may be added at the end, with defaults; any other change needs new routes beside `/v1`.
"""

import hashlib
from collections.abc import Iterable
from typing import Annotated, Literal

from msgspec import Meta, Struct

from protocol import wire
from protocol.accounting import SourceBytes
from protocol.identity import DeviceId
from protocol.manifest import Digest, Segment, SignedManifest
from protocol.units import DAY_S

MAX_PATIENCE_S = 366 * DAY_S

MAX_FRIENDS = 100

RequestId = str
DeviceKind = Literal["person", "bus", "station", "access-point", "seed-only"]
Count = Annotated[int, Meta(ge=0, le=2**62)]
Duration = Annotated[float, Meta(ge=0, le=1e10)]
Worth = Annotated[float, Meta(ge=0, le=1e15)]
"""The segments that a copy is expected to spare the origin."""
StockTaking = Literal["none", "changes", "all"]


class _Record(Struct, frozen=True, array_like=True):
    pass


class _Message(_Record, frozen=True, tag=True):
    pass


# From the agent.


class Hello(_Message, frozen=True):
    """Opens every connection. Requests that are not listed have ended."""

    seeding_mark: bytes
    waiting: list[RequestId]
    stock_mark: bytes = b""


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


class Stock(_Message, frozen=True):
    """A change to the segments in the store, or with `replace` all of them."""

    replace: bool
    gained: list[Digest]
    lost: list[Digest]


class Lookup(_Message, frozen=True):
    """Asks for the manifest of a file, or of each file in a folder."""

    ref: int
    name: str


class Browse(_Message, frozen=True):
    ref: int
    prefix: str


class Missing(_Record, frozen=True):
    name: str
    version: int
    indexes: list[Count]


class Want(_Message, frozen=True):
    """What a request still lacks, and how much longer it waits."""

    request: RequestId
    files: list[Missing]
    patience_s: Duration


class Got(_Message, frozen=True):
    request: RequestId
    digest: Digest


class Contact(_Record, frozen=True, gc=False):
    peer: DeviceId
    start_s: float
    """From the `Report`'s making, so negative."""
    duration_s: Duration


class Outcome(_Record, frozen=True):
    request: RequestId
    names: list[str]
    state: str
    bytes: SourceBytes


class Report(_Message, frozen=True):
    """Kept by the agent, and sent again, until its `Ack` arrives."""

    serial: Count
    age_s: Duration
    contacts: list[Contact]
    outcomes: list[Outcome]
    liars: list[DeviceId]


class Roll(_Message, frozen=True):
    """Asks for a beacon number and the `Roster`, of which this many members are known already."""

    known: Count
    mark: bytes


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
    """Makes it a watch: no slot is reserved, and a copy serves anyone and outlasts the request."""


class Appraisal(_Message, frozen=True):
    """What these copies are worth here, requests aside. A seed that has been appraised may be evicted."""

    worths: dict[Digest, Worth]


class Release(_Message, frozen=True):
    subscriber: DeviceId
    request: RequestId
    digests: list[Digest]


class Welcome(_Message, frozen=True):
    """Answers `Hello`. Relay orders that are not listed have ended."""

    segment_bytes: Annotated[int, Meta(gt=0)]
    last_report: Count
    relaying: list[RelayOrder]
    keeps: bool = False
    """The store may keep what the device fetched for itself."""
    stock: StockTaking = "none"
    """Which `Stock` to send. Changes follow the whole."""
    report_s: Duration | None = None
    """The longest that a contact should wait to be reported."""


class SeedOrder(_Record, frozen=True):
    manifest: SignedManifest
    indexes: list[Count]


class Seeding(_Message, frozen=True):
    """A change to the segments that a device seeds, file by file, or with `replace` the whole list."""

    replace: bool
    orders: list[SeedOrder]
    dropped: list[str]


class Found(_Message, frozen=True):
    ref: int
    manifests: list[SignedManifest]
    similar: str | None = None


class Entry(Struct, frozen=True):
    name: str
    size_bytes: int
    segments: int
    version: int


class Listing(_Message, frozen=True):
    ref: int
    entries: list[Entry]


class Ack(_Message, frozen=True):
    serial: int


class Revoked(_Message, frozen=True):
    devices: list[DeviceId]


class Roster(_Message, frozen=True):
    """The beacon keys by generation, and the devices whose beacon numbers count up from `start`."""

    keys: list[tuple[Count, Annotated[bytes, Meta(min_length=16, max_length=16)]]]
    start: Count
    members: list[DeviceId]


FromAgent = Hello | Capacity | Lookup | Browse | Want | Got | Report | Roll | Stock
FromCoordinator = (
    Welcome | Seeding | RelayOrder | Release | Found | Listing | Ack | Revoked | Roster | Appraisal
)


def roster_mark(members: list[DeviceId]) -> bytes:
    return hashlib.sha256(wire.encode(members)).digest()[:12]


def stock_mark(digests: Iterable[Digest]) -> bytes:
    return hashlib.sha256(b"".join(sorted(digests))).digest()[:12]


def seeding_mark(orders: Iterable[tuple[str, int, list[int]]]) -> bytes:
    """Sums up (name, version, indexes) triples, so that a reconnection need not resend them."""
    return hashlib.sha256(wire.encode(sorted(orders))).digest()[:12]
