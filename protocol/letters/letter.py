"""A letter, and what each kind says.

A sender has one letter of each kind, and a higher serial replaces it. So a device's letters are bounded,
are safe to repeat, and tell of a delivery by no longer asking. Times are durations, and no clock is trusted.
"""

from functools import lru_cache
from typing import Annotated, Literal, Self

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey
from msgspec import Meta
from msgspec.structs import replace

from protocol import wire
from protocol.identity import DeviceId, certified_key
from protocol.manifest import check_signature, signature_of
from protocol.messages.report_entries import Count, Duration, Missing, Note, Record, RequestId
from protocol.units import DAY_S

MAX_BODY_BYTES = 64_000
MAX_INFLATED_BYTES = 2 * 2**20
MAX_LIFE_S = 30 * DAY_S
MAX_REQUESTS = 100
MAX_SEGMENTS = 8192
"""In all of a letter's requests. The rest are asked for as these arrive."""

COORDINATOR = ""
"""As a sender."""

Kind = Literal["requests", "reports", "acks"]
Sender = Annotated[DeviceId, Meta(max_length=256)]
Certificate = Annotated[bytes, Meta(max_length=2000)]


class Letter(Record, frozen=True):
    """Its body is the deflated `RequestsBody`, `ReportsBody` or `AcksBody`."""

    sender: Sender
    kind: Kind
    serial: Count
    life_s: Annotated[float, Meta(ge=0, le=MAX_LIFE_S)]
    body: Annotated[bytes, Meta(max_length=MAX_BODY_BYTES)]
    certificate: Certificate = b""
    signature: Annotated[bytes, Meta(max_length=64)] = b""

    @property
    def key(self) -> str:
        return key_of(self.sender, self.kind)

    def signed(self, key: Ed25519PrivateKey) -> Self:
        return replace(self, signature=signature_of("letter", wire.encode(self), key))

    def verify(self, fleet_key: Ed25519PublicKey) -> None:
        _verify(self, fleet_key.public_bytes_raw())


@lru_cache(maxsize=256)
def _verify(letter: Letter, fleet_key: bytes) -> None:
    key = Ed25519PublicKey.from_public_bytes(fleet_key)
    if letter.kind != "acks":
        key = certified_key(letter.certificate, letter.sender, key)
    check_signature("letter", wire.encode(replace(letter, signature=b"")), letter.signature, key)


def key_of(sender: DeviceId, kind: Kind) -> str:
    return f"{kind} {sender}"


class AgedLetter(Record, frozen=True):
    """A letter as it travels. Each carrier adds the time for which it has held it."""

    letter: Letter
    age_s: Duration


class TransitRequest(Record, frozen=True):
    """One request of a letter."""

    request: RequestId
    patience_s: Duration
    """What was left of it when the letter was signed."""
    files: list[Missing]
    name: Note = ""
    """In place of the files, of a file or a folder that the sender knows no more of."""


class RequestsBody(Record, frozen=True):
    """All that the sender is waiting for."""

    requests: Annotated[list[TransitRequest], Meta(max_length=MAX_REQUESTS)]
    has_uplink: bool
    """It is back online, so nobody need pay for these."""


class SealedReports(Record, frozen=True):
    """Some of a device's reports, which `sealing.py` opens."""

    last: Count
    """The serial of the last of them."""
    age_s: Duration
    """Since they were sealed."""
    sealed: bytes


class ReportsBody(Record, frozen=True):
    """The oldest reports that the coordinator has not acknowledged, in order."""

    bundles: Annotated[list[SealedReports], Meta(min_length=1)]


class AcksBody(Record, frozen=True):
    """The last report that the coordinator has saved, for each device that sends them by hand."""

    last_reports: dict[DeviceId, Count]
