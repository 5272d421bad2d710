"""A folder's listing: the fleet's word on which files, in which versions, make up the whole of it."""

from typing import Self

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey
from msgspec import Struct

from protocol import wire
from protocol.listings.page import Runs
from protocol.manifest import Digest, SignedManifest, check_signature, signature_of


class FolderListing(Struct, frozen=True, array_like=True):
    """Every file whose name starts with `prefix`."""

    prefix: str
    version: int
    """It rises with each file that is published or withdrawn there."""
    paged: dict[Digest, Runs]
    """By the digest of each page that holds some of its manifests."""
    unpaged: list[SignedManifest]


class SignedListing(Struct, frozen=True, array_like=True):
    """A listing as it travels. While the coordinator is out of reach, the bulletin takes its place."""

    body: bytes
    signature: bytes

    @classmethod
    def sign(cls, listing: FolderListing, key: Ed25519PrivateKey) -> Self:
        body = wire.encode(listing)
        return cls(body, signature_of("listing", body, key))

    def verify(self, key: Ed25519PublicKey) -> FolderListing:
        check_signature("listing", self.body, self.signature, key)
        return self.read()

    def read(self) -> FolderListing:
        """Unverified: only for the coordinator, which signed it."""
        return wire.decode(self.body, FolderListing)
