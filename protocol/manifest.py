"""Segments, and the signed manifests that list them."""

from typing import Annotated, Self

from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey
from msgspec import Meta, Struct

from protocol import wire
from protocol.errors import ProtocolError
from protocol.names import clean_name

MIN_SEGMENT_BYTES = 1_000_000
DEFAULT_SEGMENT_BYTES = 2_000_000
MAX_SEGMENT_BYTES = 2 * 2**20

Digest = Annotated[bytes, Meta(min_length=32, max_length=32)]
SegmentBytes = Annotated[int, Meta(gt=0, le=MAX_SEGMENT_BYTES)]


def signature_of(kind: str, body: bytes, key: Ed25519PrivateKey) -> bytes:
    """The fleet key signs several things; the prefix keeps one kind of signature from passing as another."""
    return key.sign(f"sidehop {kind} 1\0".encode() + body)


def check_signature(kind: str, body: bytes, signature: bytes, key: Ed25519PublicKey) -> None:
    try:
        key.verify(signature, f"sidehop {kind} 1\0".encode() + body)
    except InvalidSignature:
        raise ProtocolError(f"a {kind} does not carry this fleet's signature") from None


class Segment(Struct, frozen=True, array_like=True, omit_defaults=True, gc=False):
    """A segment's SHA-256 and size, and where an outside origin has it."""

    digest: Digest
    size_bytes: SegmentBytes
    url: str | None = None
    start_bytes: int = 0


class Manifest(Struct, frozen=True, array_like=True, gc=False):
    """One version of one file. With no `url`, its origin is the coordinator."""

    name: str
    version: int
    size_bytes: Annotated[int, Meta(ge=0)]
    segment_bytes: SegmentBytes
    digests: tuple[Digest, ...]
    url: str | None = None
    executable: bool = False
    modified_s: int | None = None
    """When the publisher's file was last changed, in seconds since 1970."""

    def __post_init__(self) -> None:
        if clean_name(self.name) != self.name:
            raise ValueError(f"the name {self.name!r} is not canonical")
        if len(self.digests) != -(-self.size_bytes // self.segment_bytes):
            raise ValueError(f"{len(self.digests)} segments cannot make {self.size_bytes} bytes")

    def segment(self, index: int) -> Segment:
        start_bytes = index * self.segment_bytes
        size_bytes = min(self.segment_bytes, self.size_bytes - start_bytes)
        return Segment(self.digests[index], size_bytes, self.url, start_bytes if self.url else 0)

    def segments(self) -> list[Segment]:
        return [self.segment(index) for index in range(len(self.digests))]


class SignedManifest(Struct, frozen=True, array_like=True, eq=False, gc=False):
    """A manifest as it travels. The signature lets peers pass it on while the coordinator is down."""

    body: bytes
    signature: bytes
    """Empty for a small file's from a page, and for one from the bulletin: a digest vouches for those."""

    def __eq__(self, other: object) -> bool:
        return isinstance(other, SignedManifest) and self.body == other.body

    def __hash__(self) -> int:
        return hash(self.body)

    @classmethod
    def sign(cls, manifest: Manifest, key: Ed25519PrivateKey) -> Self:
        body = wire.encode(manifest)
        return cls(body, signature_of("manifest", body, key))

    def verify(self, key: Ed25519PublicKey) -> Manifest:
        check_signature("manifest", self.body, self.signature, key)
        return self.read()

    def read(self) -> Manifest:
        """The manifest, unverified: only for one from the coordinator's own link or this device's disk."""
        return wire.decode(self.body, Manifest)
