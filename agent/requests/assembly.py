"""Putting one request's files together, segment by segment."""

import asyncio
import math
from collections.abc import Iterable
from contextlib import suppress
from typing import NamedTuple

from agent.journal_table import JournalTable
from agent.ports import Payload, Ports
from agent.requests.request import Request, below
from machine.clock import Timer
from protocol.accounting import SourceBytes
from protocol.errors import DiskFault
from protocol.manifest import Digest, Segment
from protocol.messages.control import Missing


class _Place(NamedTuple):
    file: int
    position: int


class Assembly:
    """An open request's unfinished files, and the segments that they still lack."""

    def __init__(self, ports: Ports, request: Request) -> None:
        self.request = request
        self.manifests = [signed.read() for signed in request.manifests]
        self.missing: dict[Digest, Segment] = {}
        self.places: dict[Digest, list[_Place]] = {}
        """Files may hold the same segment many times. It travels once."""
        for file, manifest in enumerate(self.manifests):
            for position, segment in enumerate(manifest.segments()):
                self.missing.setdefault(segment.digest, segment)
                self.places.setdefault(segment.digest, []).append(_Place(file, position))
        request.segments = sum(map(len, self.places.values()))
        self.first: dict[Digest, Segment] = {}
        """Missing segments that someone is reading."""
        self.due: dict[Digest, Segment] = {}
        """The segments of `first` that go to the origin now."""
        folder = request.name if request.within is None else request.within
        files = [below(manifest.name, folder) for manifest in self.manifests]
        self.output = ports.outputs.open(request.id, request.target, files, replace=request.replace)
        self.lock = asyncio.Lock()
        """Held around each use of `output`, so that a cancellation never races a write."""
        self.ended = asyncio.Event()
        self.progressed = asyncio.Event()
        """Set, and replaced, as each of `first` comes, and at the end."""
        self.timer: Timer | None = None
        self.looks_around_until_s = -math.inf
        """Although overdue, it gives discovery until then to find the peers that are in range."""
        self._storage = ports.storage
        self._progress = JournalTable(ports.journal, f"progress/{request.id}", SourceBytes)

    async def add(self, digest: Digest, payload: Payload, sources: SourceBytes) -> None:
        for place in self.places[digest]:
            await self.output.write(place.file, self._start_bytes(place), payload)
        self._progress.note({digest.hex(): sources})
        self._count(digest, sources)

    def put_first(self, digest: Digest) -> None:
        self.first[digest] = self.missing[digest]

    def make_due(self, digests: Iterable[Digest]) -> bool:
        """Returns whether any of them is still missing."""
        self.due |= (due := {digest: self.missing[digest] for digest in digests if digest in self.missing})
        return bool(due)

    async def recover(self) -> None:
        """Count what was written before a restart. It was not synced, so it is verified anew."""
        self.request.bytes, self.request.from_origin = SourceBytes(), 0
        for key, sources in self._noted().items():
            segment = self.missing[bytes.fromhex(key)]
            for place in self.places[segment.digest]:
                payload = await self.output.read(place.file, self._start_bytes(place), segment.size_bytes)
                if payload is None or await self._storage.verify(segment.digest, [payload]) is None:
                    break
            else:
                self._count(segment.digest, sources)

    async def read(self, digest: Digest) -> Payload | None:
        """A segment that has come, verified anew."""
        place = self.places[digest][0]
        size_bytes = self.manifests[place.file].segment(place.position).size_bytes
        payload = await self.output.read(place.file, self._start_bytes(place), size_bytes)
        return None if payload is None else await self._storage.verify(digest, [payload])

    def clear_away(self) -> None:
        if self.timer:
            self.timer.cancel()
        self.missing.clear()
        self.progressed.set()
        self.output.discard()
        self._progress.erase(self._noted())

    def missing_files(self) -> list[Missing]:
        return [
            Missing(
                manifest.name,
                manifest.version,
                [index for index, digest in enumerate(manifest.digests) if digest in self.missing],
            )
            for manifest in self.manifests
        ]

    def _noted(self) -> dict[str, SourceBytes]:
        """Progress that cannot be read only costs a download."""
        with suppress(DiskFault):
            return self._progress.load()
        return {}

    def _start_bytes(self, place: _Place) -> int:
        return place.position * self.manifests[place.file].segment_bytes

    def _count(self, digest: Digest, sources: SourceBytes) -> None:
        del self.missing[digest]
        self.request.bytes.merge(sources, times=len(self.places[digest]))
        self.request.from_origin += len(self.places[digest]) * bool(sources.origin)
        if self.first.pop(digest, None):
            self.due.pop(digest, None)
            self.progressed.set()
            self.progressed = asyncio.Event()
