"""Putting one request's files together, segment by segment."""

import asyncio
import math
from collections import OrderedDict
from collections.abc import Container, Iterable, Mapping
from contextlib import suppress
from urllib.parse import urlsplit

from agent.journal_table import JournalTable
from agent.outputs.output import Output
from agent.outputs.outputs import Outputs
from agent.ports import Payload, Ports
from agent.requests.request import Request
from machine.clock import Timer
from protocol.accounting import SourceBytes
from protocol.errors import DiskFault
from protocol.manifest import Digest, Segment
from protocol.messages.report_entries import Missing


def host_of(url: str | None) -> str | None:
    """None is the coordinator."""
    return url and urlsplit(url).netloc


class Assembly:
    """An open request's unfinished files, and the segments that they still lack."""

    def __init__(self, ports: Ports, outputs: Outputs, request: Request) -> None:
        self.request, self.place = request, request.place
        self.manifests = [signed.read() for signed in request.manifests]
        self.output = Output(outputs, request, self.manifests)
        self.missing = OrderedDict(self.output.segments)
        """A plain dict would take ever longer to find its first, as those before it are deleted."""
        self.hosts = {host_of(manifest.url) for manifest in self.manifests}
        request.size_bytes = sum(manifest.size_bytes for manifest in self.manifests)
        request.segments = sum(map(len, self.output.spots.values()))
        self.first: dict[Digest, Segment] = {}
        """Missing segments that someone is reading."""
        self.due: dict[Digest, Segment] = {}
        """The segments of `first` that go to the origin now."""
        self.lock = asyncio.Lock()
        """Held around each use of `output`, so that a cancellation never races a write."""
        self.ended = asyncio.Event()
        self.progressed = asyncio.Event()
        """Set, and replaced, as each of `first` comes, and at the end."""
        self.timer: Timer | None = None
        self.looks_around_until_s = -math.inf
        """Although overdue, it gives discovery until then to find the peers that are in range."""
        self.in_place_bytes = 0
        """Of the request's local bytes, those that its output held before it began."""
        self._found_before: set[Digest] = set()
        """By an earlier `recover`: a request that was blocked starts over."""
        self._earlier: dict[Digest, SourceBytes] = {}
        self._progress = JournalTable(ports.journal, f"progress/{request.id}", SourceBytes)

    @property
    def is_open(self) -> bool:
        """A request may outlive its assembly, to go on with a later version."""
        return self.request.is_open and not self.ended.is_set()

    async def add(self, payloads: Mapping[Digest, Payload], sources: Mapping[Digest, SourceBytes]) -> None:
        # First, so that a segment which the disk refuses still counts for the source that sent it.
        self._progress.note({digest.hex(): sources[digest] for digest in payloads})
        await self.output.write(payloads)
        for digest in payloads:
            self._count(digest, sources[digest])

    def put_first(self, digest: Digest) -> None:
        self.first[digest] = self.missing[digest]

    def make_due(self, digests: Iterable[Digest]) -> bool:
        """Returns whether any of them is still being read."""
        self.due |= (due := {digest: self.missing[digest] for digest in digests if digest in self.first})
        return bool(due)

    async def recover(self) -> list[Digest]:
        """Start over from what the output holds. Returns the segments there that had not been counted."""
        written = await self.output.survey()
        self._earlier = {bytes.fromhex(key): sources for key, sources in self._noted().items()}
        self.missing = OrderedDict(self.output.segments)
        self.request.bytes, self.request.from_origin = SourceBytes(), 0
        found = [digest for digest in self.missing if digest in written]
        for digest in found:
            self._count(digest, self.local_sources(digest))
        in_place = [digest for digest in found if digest not in self._earlier]
        segments, spots = self.output.segments, self.output.spots
        self.in_place_bytes = sum(segments[digest].size_bytes * len(spots[digest]) for digest in in_place)
        uncounted = [digest for digest in in_place if digest not in self._found_before]
        self._found_before.update(uncounted)
        return uncounted

    def local_sources(self, digest: Digest) -> SourceBytes:
        """A segment that is found on this device counts as local, unless this very request had fetched it."""
        return self._earlier.get(digest) or SourceBytes(local=self.output.segments[digest].size_bytes)

    def clear_away(self, *, keeps: bool) -> None:
        self.missing.clear()
        self.progressed.set()
        self.output.close(keeps=keeps)
        self._progress.erase(self._noted())

    def missing_files(self, among: Container[Digest] | None = None) -> list[Missing]:
        return [Missing.of(manifest, among or self.missing) for manifest in self.manifests]

    def _noted(self) -> dict[str, SourceBytes]:
        """Progress that cannot be read only costs a download."""
        with suppress(DiskFault):
            return self._progress.load()
        return {}

    def _count(self, digest: Digest, sources: SourceBytes) -> None:
        del self.missing[digest]
        self.request.bytes.merge(sources, times=len(self.output.spots[digest]))
        self.request.from_origin += len(self.output.spots[digest]) * bool(sources.origin)
        if self.first.pop(digest, None):
            self.due.pop(digest, None)
            self.progressed.set()
            self.progressed = asyncio.Event()
