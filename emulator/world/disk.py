"""The virtual disk: segment storage and the journal, in memory.

By default segments are stand-ins, so that a fleet's gigabytes take no memory and no hashing.
"""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import cast

from agent.bulletin.kept_bulletin import PARTS_TABLE
from agent.ports import Payload
from protocol.manifest import Digest


@dataclass(frozen=True, slots=True)
class StandIn:
    """Bytes `start` to `stop` of the segment that has this digest and size."""

    digest: Digest
    size_bytes: int
    start: int
    stop: int

    @classmethod
    def whole(cls, digest: Digest, size_bytes: int) -> "StandIn":
        return cls(digest, size_bytes, 0, size_bytes)

    def __len__(self) -> int:
        return self.stop - self.start

    def __getitem__(self, part: slice, /) -> "StandIn":
        start, stop, _ = part.indices(len(self))
        return StandIn(self.digest, self.size_bytes, self.start + start, self.start + stop)


class MemoryStorage:
    """An agent's segments in memory, as stand-ins that have a size but no bytes."""

    depth = 0

    def __init__(self) -> None:
        self.segments: dict[Digest, Payload] = {}

    def scan(self) -> dict[Digest, int]:
        return {digest: len(payload) for digest, payload in self.segments.items()}

    async def verify(self, digest: Digest, chunks: Sequence[Payload]) -> Payload | None:
        """Passes what a hash would: every byte of the right segment, once and in order."""
        position = 0
        parts = cast(Sequence[StandIn], chunks)
        for part in parts:
            if part.digest != digest or part.start != position:
                return None
            position = part.stop
        return StandIn.whole(digest, position) if parts and position == parts[0].size_bytes else None

    async def write(self, payloads: Mapping[Digest, Payload]) -> None:
        self.segments.update(payloads)

    async def read(self, digest: Digest) -> Payload | None:
        return await self.verify(digest, [self.segments[digest]]) if digest in self.segments else None

    async def read_batch(self, digests: Sequence[Digest]) -> list[Payload]:
        found = []
        for digest in digests:
            if (payload := await self.read(digest)) is None:
                break
            found.append(payload)
        return found

    def delete(self, digest: Digest) -> None:
        self.segments.pop(digest, None)


class HashingStorage(MemoryStorage):
    """An agent's segments in memory, as real bytes that are really hashed."""

    def __init__(self, published: Mapping[Digest, Payload], hashes: Mapping[Digest, bytes]) -> None:
        super().__init__()
        self._hashes = hashes
        self._published = published

    async def verify(self, digest: Digest, chunks: Sequence[Payload]) -> Payload | None:
        data = b"".join(cast(Sequence[bytes], chunks))
        # Once the data is known to be the published segment, all the nodes can share one copy.
        return self._published[digest] if hashlib.sha256(data).digest() == self._hashes[digest] else None


class MemoryJournal:
    """An agent's journal in memory. It outlives the agent's crashes, as a file would."""

    def __init__(self, shared: dict[bytes, bytes] | None = None) -> None:
        """Every agent saves the same bulletin, so a fleet's journals keep its parts once, in `shared`."""
        self._tables: dict[str, dict[str, bytes]] = {}
        self._shared = {} if shared is None else shared

    def load(self, table: str) -> Mapping[str, bytes]:
        return dict(self._tables.get(table, {}))

    def save(self, table: str, changes: Mapping[str, bytes | None], *, durable: bool) -> None:
        if (records := self._tables.get(table)) is None:
            records = self._tables[table] = {}
        for key, value in changes.items():
            if value is None:
                records.pop(key, None)
            elif table == PARTS_TABLE:
                records[key] = self._shared.setdefault(value, value)
            else:
                records[key] = value
        if not records:
            del self._tables[table]
