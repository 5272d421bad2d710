"""A page: the manifests of one large file, or of many files that were published together.

It never changes, so its digest names it, and any peer can pass it on. Its segments are numbered from 0
through all its files, and an empty file takes one number too. These numbers are its positions.
"""

import hashlib
from bisect import bisect_right
from collections.abc import Iterable, Iterator, Sequence
from itertools import accumulate, groupby
from typing import Annotated, Self

from msgspec import Meta, Struct

from protocol import wire
from protocol.manifest import Digest, Segment, SignedManifest

MAX_PAGE_BYTES = 2 * 2**20
SIGNED_FROM_BYTES = 64_000
"""A smaller file's own signature would be more than a thousandth of it."""

PageKey = Annotated[bytes, Meta(min_length=8, max_length=8)]
"""The start of a page's digest."""
Runs = list[Annotated[int, Meta(ge=0, le=MAX_PAGE_BYTES)]]
"""Positions in one page: how many to pass over, how many to take, and so on by turns."""


class _Body(Struct, array_like=True):
    """The digests are set apart, since all the rest deflates well."""

    deflated: bytes
    digests: bytes


class _File(Struct, array_like=True):
    before_digests: bytes
    segments: int
    after_digests: bytes
    signature: bytes


class Page:
    """Made only from bytes whose digest the coordinator has named, in a listing, an order or the bulletin."""

    def __init__(self, data: bytes) -> None:
        self.data, self.digest = data, hashlib.sha256(data).digest()
        self.key = key_of(self.digest)
        self.files = list(_read(data))
        self.manifests = [signed.read() for signed in self.files]
        self.content_bytes = sum(one.size_bytes for one in self.manifests)
        self.starts = list(accumulate((len(one.digests) or 1 for one in self.manifests), initial=0))
        """The first position of each file, and then the number of positions."""
        self.digests: list[Digest | None] = [key for one in self.manifests for key in one.digests or [None]]
        """By position."""

    @classmethod
    def of(cls, files: Sequence[SignedManifest]) -> Self:
        entries, digests = [], list[Digest]()
        for signed in files:
            manifest = signed.read()
            before, _, after = signed.body.partition(wire.encode(manifest.digests))
            signature = signed.signature if manifest.size_bytes >= SIGNED_FROM_BYTES else b""
            entries.append(_File(before, len(manifest.digests), after, signature))
            digests += manifest.digests
        return cls(wire.encode(_Body(wire.deflate(entries), b"".join(digests))))

    def positions(self, runs: Runs) -> list[int]:
        """Any past its end are left out."""
        edges = [min(edge, len(self.digests)) for edge in accumulate(runs)]
        return [at for start, stop in zip(edges[::2], edges[1::2], strict=False) for at in range(start, stop)]

    def by_file(self, runs: Runs) -> dict[int, list[int]]:
        """For each file that these touch, by its number here, the indexes of those segments."""
        return {
            file: [at - self.starts[file] for at in some if self.digests[at]]
            for file, some in groupby(self.positions(runs), self._file_at)
        }

    def segment(self, position: int) -> Segment:
        file = self._file_at(position)
        return self.manifests[file].segment(position - self.starts[file])

    def _file_at(self, position: int) -> int:
        return bisect_right(self.starts, position) - 1


def key_of(digest: Digest) -> PageKey:
    return digest[:8]


def runs_of(positions: Iterable[int]) -> Runs:
    runs, end = list[int](), 0
    for position in sorted(set(positions)):
        if runs and position == end:
            runs[-1] += 1
        else:
            runs += position - end, 1
        end = position + 1
    return runs


def _read(body: bytes) -> Iterator[SignedManifest]:
    parts, start = wire.decode(body, _Body), 0
    for file in wire.inflate(parts.deflated, list[_File]):
        digests = [parts.digests[32 * at : 32 * at + 32] for at in range(start, start + file.segments)]
        yield SignedManifest(file.before_digests + wire.encode(digests) + file.after_digests, file.signature)
        start += file.segments
