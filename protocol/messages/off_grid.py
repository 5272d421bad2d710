"""Control messages by which a device with an uplink serves those without one.

The coordinator sends `NewBulletin` only to an agent whose `Hello` allows it, and the rest follow that.
"""

from typing import Annotated

from msgspec import Meta

from protocol.letters.letter import Certificate, Letter, SealedReports, Sender
from protocol.listings.bulletin import SignedBulletin
from protocol.listings.page import PageKey
from protocol.messages.control import Message
from protocol.messages.report_entries import Count, Duration, Record

MAX_PARTS_ASKED = 256
MAX_OFFERED = 512
MAX_HANDED_IN = 100


class NewBulletin(Message, frozen=True):
    """Follows each `Welcome`, and each change."""

    serial: Count


class BulletinRequest(Message, frozen=True):
    """Asks for some parts by the starts of their digests, or with none for the head."""

    ref: int
    parts: Annotated[list[PageKey], Meta(max_length=MAX_PARTS_ASKED)]
    later: SignedBulletin | None = None
    """One with a higher serial than the coordinator's, which has then been restored from a backup."""


class BulletinData(Message, frozen=True):
    """Answers a `BulletinRequest`, with as many of the parts as make a short message."""

    ref: int
    head: SignedBulletin | None
    parts: list[bytes]


class DownloadOffer(Message, frozen=True):
    """This device would download these segments for a request in transit, or has done so."""

    ref: int
    subscriber: Sender
    segments: Annotated[list[PageKey], Meta(max_length=MAX_OFFERED)]
    """By the starts of their digests."""
    hold_s: Duration
    """For how long no other device should pay for them."""
    is_free: bool = False
    is_last_resort: bool = False
    """The subscriber is in range, and its patience has ended."""


class DownloadTurns(Message, frozen=True):
    """Answers a `DownloadOffer`: how long each segment is still another's. Zero is this device's turn."""

    ref: int
    waits_s: list[Duration]


class CarriedBundles(Record, frozen=True):
    """Reports of one device."""

    sender: Sender
    certificate: Certificate
    bundles: list[SealedReports]


class CarriedReports(Message, frozen=True):
    """Hands in other devices' reports, and asks how far the coordinator has those of some senders."""

    ref: int
    senders: Annotated[list[Sender], Meta(max_length=MAX_HANDED_IN)]
    carried: Annotated[list[CarriedBundles], Meta(max_length=MAX_HANDED_IN)]
    wants_acks: bool
    later: Letter | None = None
    """Acknowledgements with a higher serial than the coordinator's, whose clock has then been set back."""


class ReportsTaken(Message, frozen=True):
    """Answers `CarriedReports`, with the last report of each of its senders."""

    ref: int
    last_reports: list[Count]
    acks: Letter | None


OffGridQuestion = BulletinRequest | DownloadOffer | CarriedReports
OffGridAnswer = BulletinData | DownloadTurns | ReportsTaken
