"""What two agents that run a forwarding policy say to each other.

The holder offers a copy, the taker pulls its segment as it would any other, and only then does the holder
grant it. So a transfer that breaks off costs the holder's copy nothing, and no state is given twice.
"""

from typing import Annotated

from msgspec import Meta, field

from protocol.letters.letter import Sender
from protocol.manifest import Digest, SegmentBytes
from protocol.messages.control import MAX_PATIENCE_S
from protocol.messages.report_entries import Count, Note, Record, RequestId

MAX_TOLD_BYTES = 200_000
MAX_STATE_BYTES = 2000
MAX_OFFERS = 64

CopyId = Annotated[str, Meta(max_length=400)]
Told = Annotated[bytes, Meta(max_length=MAX_TOLD_BYTES)]
CopyState = Annotated[bytes, Meta(max_length=MAX_STATE_BYTES)]


def copy_id(subscriber: Sender, request: RequestId, digest: Digest) -> CopyId:
    return f"{subscriber}/{request}/{digest[:8].hex()}"


class Label(Record, frozen=True, gc=False):
    """All of a copy but its bytes. It names no origin, so no peer can have a device download anything."""

    subscriber: Sender
    request: RequestId
    digest: Digest
    size_bytes: SegmentBytes
    patience_s: Annotated[float, Meta(ge=0, le=MAX_PATIENCE_S)]
    """What is left of it."""
    hops: Count
    state: CopyState

    @property
    def id(self) -> CopyId:
        return copy_id(self.subscriber, self.request, self.digest)


class Handover(Record, frozen=True):
    """One step of a contact. The first has the policy's name and what that tells."""

    policy: Note = ""
    told: Told | None = None
    offers: Annotated[list[Label], Meta(max_length=MAX_OFFERS)] = field(default_factory=list)
    pulled: CopyId | None = None
    """An offer whose segment the caller now has."""
    delivered: Annotated[list[CopyId], Meta(max_length=MAX_OFFERS)] = field(default_factory=list)
    """Offers for the caller's own requests, which need them no more."""


class HandoverAnswer(Record, frozen=True):
    """What the peer's policy tells in return, and the state of a pulled copy if that is granted."""

    told: Told | None = None
    granted: CopyState | None = None
