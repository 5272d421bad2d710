"""Control messages with their lists of digests and names put as ranges of pages.

Each holds the plain message with whatever is in no page. The ends of the link convert them, so that
the logic on either side sees only plain messages.
"""

from typing import Annotated

from msgspec import Meta

from protocol.listings.page import Runs
from protocol.listings.page_index import Ranges
from protocol.manifest import Digest
from protocol.messages.control import Worth
from protocol.messages.from_agent import Capacity, FromAgent, InventoryChange, Report, Want
from protocol.messages.from_coordinator import (
    FetchEarly,
    FromCoordinator,
    RelayOrder,
    Release,
    Seeding,
    Withdrawn,
    Worths,
)
from protocol.messages.report_entries import Arrival, Record, RequestId, StoreChange

MOST_OUTCOMES = 16
MOST_ENTRIES = 20_000


class _InRanges(Record, frozen=True, tag=True):
    pass


class WantIn(_InRanges, frozen=True):
    """With more that the request lacks."""

    want: Want
    missing: Ranges


class ReceivedIn(_InRanges, frozen=True):
    """In place of a `Received` for each of these."""

    request: RequestId
    received: Ranges


class InventoryIn(_InRanges, frozen=True):
    """With more that the store has gained and lost."""

    change: InventoryChange
    gained: Ranges
    lost: Ranges


class CapacityIn(_InRanges, frozen=True):
    """With more pins."""

    capacity: Capacity
    pins: Ranges


class ReportIn(_InRanges, frozen=True):
    """With more names for its first outcomes, and entries that each stand for many alike."""

    report: Report
    names: Annotated[list[Ranges], Meta(max_length=MOST_OUTCOMES)]
    entries: Annotated[list[tuple[Arrival | StoreChange, Ranges]], Meta(max_length=MOST_ENTRIES)]


class OrderIn(_InRanges, frozen=True):
    """With more segments."""

    order: RelayOrder | FetchEarly | Release
    segments: Ranges


class WorthsIn(_InRanges, frozen=True):
    """With more worths. Those in a page that the agent lacks wait for that page."""

    worths: Worths
    ranges: list[tuple[Worth, Ranges]]


class SeedingIn(_InRanges, frozen=True):
    """With all that the device should seed of each page where that has changed. It stays in this form."""

    seeding: Seeding
    paged: dict[Digest, Runs]
    at_once: list[Digest]
    """The pages to ask the coordinator for, since those who hold their segments may not have them."""


class WithdrawnIn(_InRanges, frozen=True):
    """With more files, each up to its version in the page, and more segments."""

    withdrawn: Withdrawn
    files: Ranges
    segments: Ranges


SentByAgent = FromAgent | WantIn | ReceivedIn | InventoryIn | CapacityIn | ReportIn
SentByCoordinator = FromCoordinator | OrderIn | WorthsIn | SeedingIn | WithdrawnIn
