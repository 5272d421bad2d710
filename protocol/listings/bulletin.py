"""The bulletin: the coordinator's word on the catalogue and the fleet, in a form that peers can pass on.

Only its head is signed. That names each part by its digest, so a new one costs only what changed.
"""

import hashlib
from typing import Annotated, Self

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey
from msgspec import Meta, Struct

from protocol import wire
from protocol.identity import DeviceId
from protocol.manifest import Digest, check_signature, signature_of

BeaconSecret = Annotated[bytes, Meta(min_length=16, max_length=16)]


class Bulletin(Struct, frozen=True, array_like=True):
    """The head. Each part is the deflated encoding of the type that is named here."""

    serial: int
    """It rises with each change."""
    sealing_key: bytes
    """Reports that are sealed with it can be read by the coordinator alone."""
    rules: bytes
    """The encoded `Rules` of a `Welcome`."""
    admission: Digest
    roster: list[Digest]
    """Lists of devices, whose beacon numbers count up through all of them."""
    sheets: list[Digest]
    withdrawal: int
    """The serial of the latest."""
    withdrawals: list[Digest]
    """`Withdrawn` messages, which together hold every withdrawal."""

    @property
    def parts(self) -> list[Digest]:
        """The most urgent first."""
        return [self.admission, *self.roster, *self.sheets, *self.withdrawals]


class Admission(Struct, frozen=True, array_like=True):
    """These share one part, so that whoever can pass on a beacon key knows who must not get it."""

    revoked: list[DeviceId]
    beacon_keys: list[tuple[int, BeaconSecret]]


class Sheet(Struct, frozen=True, array_like=True):
    """Some of the catalogue: the current files of one page, or the manifests of files that are in none."""

    page: Digest | None
    entries: list[tuple[str, int, int, int]]
    """Each with its name, size in bytes, segments and version."""
    manifests: list[bytes]


class SignedBulletin(Struct, frozen=True, array_like=True):
    """A head as it travels."""

    body: bytes
    signature: bytes

    @classmethod
    def sign(cls, bulletin: Bulletin, key: Ed25519PrivateKey) -> Self:
        body = wire.encode(bulletin)
        return cls(body, signature_of("bulletin", body, key))

    def verify(self, key: Ed25519PublicKey) -> Bulletin:
        check_signature("bulletin", self.body, self.signature, key)
        return self.read()

    def read(self) -> Bulletin:
        """Unverified: only for one from the coordinator's own link or this device's disk."""
        return wire.decode(self.body, Bulletin)


def part_digest(part: bytes) -> Digest:
    return hashlib.sha256(part).digest()
