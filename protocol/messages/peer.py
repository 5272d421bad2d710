"""What agents say to each other."""

from typing import Annotated, Literal

from msgspec import Meta, Struct

from protocol.listings.listing import SignedListing
from protocol.manifest import Digest

MAX_ASK = 2048

Role = Literal["seed", "relay"]
Offers = dict[Digest, Role]


class Ask(Struct, frozen=True):
    """Which of these may I pull? Answered with `Offers`."""

    digests: Annotated[list[Digest], Meta(max_length=MAX_ASK)]


class Voucher(Struct, frozen=True):
    """What a device has about a name: the listing of its folder, and the page of that file."""

    listing: SignedListing | None = None
    page: bytes = b""


class Downloads(Struct, frozen=True):
    """What a device is about to take from the origin. The peer answers alike, about the same segments."""

    due: Annotated[list[Digest], Meta(max_length=MAX_ASK)]
    coming: Annotated[list[Digest], Meta(max_length=MAX_ASK)]
    """Segments that it has, or has begun to download."""
    ticket: Annotated[bytes, Meta(max_length=16)]
    """Random. Of the devices for which a segment is due, the one whose ticket draws highest downloads it."""
    is_free: bool
    """Its uplink is free, so it goes before any that is metered."""
