"""The virtual disk: segment storage, outputs and the journal, in memory.

By default segments are stand-ins, so that a fleet's gigabytes take no memory and no hashing.
"""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import cast

from agent.ports import Output, Payload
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

    async def write(self, digest: Digest, payload: Payload) -> None:
        self.segments[digest] = payload

    async def read(self, digest: Digest) -> Payload | None:
        return await self.verify(digest, [self.segments[digest]]) if digest in self.segments else None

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


class MemoryOutputs:
    """An agent's downloads, which are kept only while they are unfinished."""

    def __init__(self) -> None:
        self.unfinished: dict[str, dict[tuple[int, int], Payload]] = {}

    def open(self, request: str, target: str, files: Sequence[str], *, replace: bool = True) -> Output:
        return _MemoryOutput(self, request, target)


class _MemoryOutput:
    def __init__(self, outputs: MemoryOutputs, request: str, target: str) -> None:
        self._target = target
        self._outputs = outputs
        self._request = request
        self._written = outputs.unfinished.setdefault(request, {})

    async def write(self, file: int, start_bytes: int, payload: Payload) -> None:
        self._written[file, start_bytes] = payload

    async def read(self, file: int, start_bytes: int, size_bytes: int) -> Payload | None:
        return self._written.get((file, start_bytes))

    async def finish(self) -> str:
        self.discard()  # Nobody opens an emulated download.
        return self._target

    def discard(self) -> None:
        self._outputs.unfinished.pop(self._request, None)


class MemoryJournal:
    """An agent's journal in memory. It outlives the agent's crashes, as a file would."""

    def __init__(self) -> None:
        self._tables: dict[str, dict[str, bytes]] = {}

    def load(self, table: str) -> Mapping[str, bytes]:
        return dict(self._tables.get(table, {}))

    def save(self, table: str, changes: Mapping[str, bytes | None], *, durable: bool) -> None:
        records = self._tables.setdefault(table, {})
        for key, value in changes.items():
            if value is None:
                records.pop(key, None)
            else:
                records[key] = value
        if not records:
            del self._tables[table]
