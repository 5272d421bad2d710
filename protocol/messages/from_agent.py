"""Control messages from an agent. `control.py` says how they may change."""

from typing import Annotated

from msgspec import Meta, field

from protocol.identity import DeviceId
from protocol.listings.page import PageKey
from protocol.manifest import Digest
from protocol.messages.control import (
    MAX_FRIENDS,
    MAX_PAGES,
    MAX_PREFIXES,
    MAX_PUSHES,
    DeviceKind,
    Message,
    PushAnswer,
)
from protocol.messages.off_grid import OffGridQuestion
from protocol.messages.report_entries import (
    Contact,
    Count,
    Duration,
    Health,
    LogEntry,
    Note,
    Outcome,
    RequestId,
    Version,
)
from protocol.messages.report_entries import Missing as Missing


class Hello(Message, frozen=True):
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


class Alive(Message, frozen=True):
    """Answers a `Probe`."""


class Capacity(Message, frozen=True):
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


class InventoryChange(Message, frozen=True, tag="Stock"):
    """A change to the segments in the store, or with `replace` all of them."""

    replace: bool
    gained: list[Digest]
    lost: list[Digest]


class Lookup(Message, frozen=True):
    """Asks for the manifest of a file, or of each file in a folder."""

    ref: int
    name: str
    version: Count = 0
    """Of one file, in place of its current version."""
    is_prefix: bool = False
    """For every file whose name starts so."""


class Browse(Message, frozen=True):
    """Asks for the `Listing` of everything under a prefix."""

    ref: int
    prefix: str


class PageRequest(Message, frozen=True):
    """Asks for a page that no peer in range has."""

    ref: int
    digest: Digest


class PagesChange(Message, frozen=True):
    """A change to the pages that the agent has."""

    gained: Annotated[list[PageKey], Meta(max_length=MAX_PAGES)]
    lost: Annotated[list[PageKey], Meta(max_length=MAX_PAGES)]


class Want(Message, frozen=True):
    """What a request still lacks, and how much longer it waits."""

    request: RequestId
    files: list[Missing]
    patience_s: Duration
    refuses_early: bool = False
    """The request is not to turn to the origin before its patience ends."""


class Received(Message, frozen=True, tag="Got"):
    """A waiting request has one more segment, so its relays can be released."""

    request: RequestId
    digest: Digest


class DeclineEarly(Message, frozen=True):
    """Answers a `FetchEarly` that the owner's limits do not allow, so that another device is asked."""

    name: str


class Report(Message, frozen=True):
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


class Subscribe(Message, frozen=True, tag="Follow"):
    """All the prefixes that it subscribes to, each with the `listing_hash` of what it knows there."""

    hashes: Annotated[dict[Note, bytes], Meta(max_length=MAX_PREFIXES)]
    pushes: Annotated[dict[Note, PushAnswer], Meta(max_length=MAX_PUSHES)] = field(default_factory=dict)
    """What it makes of each prefix in the latest `Pushed`."""


class RosterRequest(Message, frozen=True, tag="Roll"):
    """Asks for a beacon number and the `Roster`, of which this many members are known already."""

    known: Count
    list_hash: bytes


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


def kind_of(capacity: Capacity, given: DeviceKind | None) -> DeviceKind:
    """The organiser's word goes before the owner's, but makes no access point of a metered device."""
    return capacity.kind if given is None or (given == "access-point" and not capacity.unmetered) else given
