"""What agents say to each other."""

from typing import Annotated, Literal

from msgspec import Meta, Struct, field

from protocol.letters.letter import AgedLetter
from protocol.listings.bulletin import SignedBulletin
from protocol.manifest import Digest
from protocol.messages.report_entries import Count, Duration, Record

MAX_ASK = 2048
MAX_LETTERS = 1000
MAX_NEWS_BYTES = 500_000

Role = Literal["seed", "relay"]
Offers = dict[Digest, Role]


class Ask(Struct, frozen=True):
    """Which of these may I pull? Answered with `Offers`."""

    digests: Annotated[list[Digest], Meta(max_length=MAX_ASK)]


class Greeting(Record, frozen=True):
    """How much a device has heard. Two that agree need say no more."""

    bulletin: Count
    """The serial of its latest."""
    lacking: Count
    """How many parts of that it lacks."""
    age_s: Duration | None
    """Since that was last known to be the coordinator's latest. None if it is not known."""
    letters_hash: int
    is_online: bool


class NewsQuery(Record, frozen=True):
    """A greeting, with what the asker would have of the peer."""

    greeting: Greeting
    parts: Annotated[list[Digest], Meta(max_length=MAX_ASK)] = field(default_factory=list)
    letters: Annotated[dict[str, Count], Meta(max_length=2 * MAX_LETTERS)] | None = None
    """The serials that it knows, by key. It asks for all that are newer."""


class NewsAnswer(Record, frozen=True):
    """Up to about `MAX_NEWS_BYTES` of what was asked for. The asker repeats its query for the rest."""

    greeting: Greeting
    head: SignedBulletin | None = None
    """If it is later than the asker's."""
    parts: list[bytes] = field(default_factory=list)
    letters: Annotated[list[AgedLetter], Meta(max_length=MAX_LETTERS)] = field(default_factory=list)
    has_more: bool = False


class Downloads(Struct, frozen=True):
    """What a device is about to take from the origin. The peer answers alike, about the same segments."""

    due: Annotated[list[Digest], Meta(max_length=MAX_ASK)]
    coming: Annotated[list[Digest], Meta(max_length=MAX_ASK)]
    """Segments that it has, or has begun to download."""
    ticket: Annotated[bytes, Meta(max_length=16)]
    """Random. Of the devices for which a segment is due, the one whose ticket draws highest downloads it."""
    is_free: bool
    """Its uplink is free, so it goes before any that is metered."""
