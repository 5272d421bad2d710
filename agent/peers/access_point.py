"""An access point: a seed of everything, which fetches from the origin whatever a peer asks of it."""

import asyncio
from collections.abc import Iterable

from agent.ports import Payload, Ports
from agent.uplink.metered_origin import MeteredOrigin
from agent.uplink.reports import Reports
from machine.signal import Signal
from machine.tasks import Tasks
from protocol.accounting import Ledger, Source
from protocol.errors import JobFailed, ProtocolError
from protocol.manifest import Digest, Manifest, Segment
from protocol.messages.report_entries import Arrival

KEPT = 8
"""In memory, for a peer that was cut off or gave up waiting, and for a crowd that wants the same."""


class AccessPoint:
    """Offers the whole catalogue and stores none of it. On other kinds of device it offers nothing."""

    def __init__(
        self, ports: Ports, tasks: Tasks, origin: MeteredOrigin, ledger: Ledger, reports: Reports
    ) -> None:
        self.can_offer: Signal[[Digest]] = Signal()
        self.segments: dict[Digest, Segment] = {}
        self._ports = ports
        self._tasks = tasks
        self._origin = origin
        self._ledger = ledger
        self._reports = reports
        self._recent: dict[Digest, asyncio.Future[Payload | None]] = {}

    def learn(self, catalogue: Iterable[Manifest]) -> None:
        before = self.segments
        self.segments = {segment.digest: segment for manifest in catalogue for segment in manifest.segments()}
        for digest in self.segments:
            if digest not in before:
                self.can_offer.emit(digest)

    async def read(self, digest: Digest) -> Payload | None:
        """Verified, like anything that is served. None if the origin cannot supply it now."""
        if digest not in self._recent:
            self._recent[digest] = asyncio.get_running_loop().create_future()
            self._tasks.spawn(self._fetch(self.segments[digest], self._recent[digest]))
        result = self._recent[digest]
        while len(self._recent) > KEPT:
            del self._recent[next(iter(self._recent))]
        return await asyncio.shield(result)

    async def _fetch(self, segment: Segment, result: "asyncio.Future[Payload | None]") -> None:
        chunks: list[Payload] = []
        payload, size_bytes, began_s = None, 0, self._ports.clock.now()

        def sink(chunk: Payload) -> None:
            nonlocal size_bytes
            chunks.append(chunk)
            if (size_bytes := size_bytes + len(chunk)) > segment.size_bytes:
                raise ProtocolError("the origin sent more bytes than the manifest lists")

        try:
            await self._origin.pull(segment, 0, sink)
            payload = await self._ports.storage.verify(segment.digest, chunks)
        except JobFailed:
            pass
        finally:
            result.set_result(payload)
            if payload is None:
                self._ledger.wasted += size_bytes
                self._recent.pop(segment.digest, None)
            else:
                self._ledger.passed_on += size_bytes
                now_s, is_metered = self._ports.clock.now(), self._ports.origin.metered
                self._reports.log(
                    Arrival(
                        now_s,
                        now_s - began_s,
                        segment.digest,
                        size_bytes,
                        None,
                        Source.ORIGIN,
                        "seed",
                        is_metered,
                    )
                )
