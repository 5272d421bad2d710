"""What agents say to each other."""

from typing import Annotated, Literal

from msgspec import Meta, Struct

from protocol.manifest import Digest

MAX_ASK = 2048

Role = Literal["seed", "relay"]
Offers = dict[Digest, Role]


class Ask(Struct, frozen=True):
    """Which of these may I pull? Answered with `Offers`."""

    digests: Annotated[list[Digest], Meta(max_length=MAX_ASK)]
