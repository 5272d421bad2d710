"""Segment storage on disk."""

import asyncio
import hashlib
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import cast

from agent.ports import Payload
from machine.segment_files import SegmentFiles
from protocol.batch import SMALL_BYTES
from protocol.errors import DiskFault
from protocol.manifest import MAX_SEGMENT_BYTES, Digest


class DiskStorage:
    """Keeps each segment as a file, and hashes, reads and writes off the event loop."""

    depth = 3

    def __init__(self, folder: Path) -> None:
        self._files = SegmentFiles(folder)
        # glibc keeps free memory up to twice the largest block that it has unmapped (see mallopt(3)).
        # Without this one, it returns each segment's pages to the system, and faults them in for the next.
        bytes(2 * self.depth * MAX_SEGMENT_BYTES)

    def scan(self) -> dict[Digest, int]:
        return self._files.scan()

    async def verify(self, digest: Digest, chunks: Sequence[Payload]) -> Payload | None:
        # Joined here, since malloc would keep room for a few segments in each thread that ever joined one.
        data = b"".join(cast(Sequence[bytes], chunks))
        is_quicker_here = len(data) <= SMALL_BYTES
        found = hashlib.sha256(data) if is_quicker_here else await asyncio.to_thread(hashlib.sha256, data)
        return data if found.digest() == digest else None

    async def write(self, payloads: Mapping[Digest, Payload]) -> None:
        await asyncio.to_thread(self._write, cast(Mapping[Digest, bytes], payloads))

    def _write(self, segments: Mapping[Digest, bytes]) -> None:
        try:
            self._files.write_batch(segments)
        except DiskFault:
            for digest in segments:  # The store would not count them against its quota.
                with suppress(DiskFault):
                    self._files.delete(digest)
            raise

    async def read(self, digest: Digest) -> Payload | None:
        return await asyncio.to_thread(self._files.read, digest)

    async def read_batch(self, digests: Sequence[Digest]) -> list[Payload]:
        return list(await asyncio.to_thread(self._files.read_batch, digests))

    def delete(self, digest: Digest) -> None:
        self._files.delete(digest)
