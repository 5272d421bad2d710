"""Getting a segment, or a batch of small ones: resume it, verify it, hand it over, and account for its bytes.

Segments are gathered in memory, so nothing unverified touches the disk or the quota.
"""

import asyncio
from collections.abc import Awaitable, Callable, Container
from dataclasses import dataclass

from agent.events import TransferBroke, Transferred
from agent.ports import Payload, Ports, Sink
from agent.requests.subscriber import Subscriber
from agent.storage.store import Store
from agent.uplink.reports import Reports
from protocol.accounting import Ledger, Source, SourceBytes
from protocol.batch import Load, load_of
from protocol.errors import JobFailed, ProtocolError, Unreachable
from protocol.identity import DeviceId
from protocol.manifest import Digest, Segment
from protocol.messages.report_entries import Arrival, Use

MAX_BROKEN = 8

Pull = Callable[[Load, int, Sink], Awaitable[None]]


class BadBytes(ProtocolError):
    """One holder sent all of a segment, or more than all, and it was wrong."""


class _Part:
    __slots__ = ("chunks", "holders", "segment", "sources")

    def __init__(self, segment: Segment) -> None:
        self.segment = segment
        self.chunks: list[Payload] = []
        self.sources = SourceBytes()
        self.holders: dict[DeviceId | None, None] = {}

    @property
    def lacking_bytes(self) -> int:
        return self.segment.size_bytes - self.sources.total


class _Transfer:
    def __init__(self, parts: list[_Part], source: Source, holder: DeviceId | None) -> None:
        self.parts, self.source, self.holder = parts, source, holder
        self.scope: asyncio.Timeout | None = None
        self.let_go = asyncio.Event()

    def interrupt(self) -> None:
        if self.scope and not self.scope.expired():
            self.scope.reschedule(asyncio.get_running_loop().time())


@dataclass(eq=False)
class Transfers:
    """The segments on their way in, each from one holder at a time, and those that broke off."""

    _ports: Ports
    _store: Store
    _subscriber: Subscriber
    _ledger: Ledger
    _reports: Reports
    _on_broke: Callable[[DeviceId | None], None]
    """Is told which holder let a segment go unfinished, so that another may try."""

    def __post_init__(self) -> None:
        self._transfers: dict[_Transfer, None] = {}
        self._running: dict[Digest, _Transfer] = {}
        self._broken: dict[Digest, _Part] = {}

    def is_wanted(self, digest: Digest) -> bool:
        return self._store.wants(digest) or self._subscriber.wants(digest)

    def is_running(self, digest: Digest) -> bool:
        return digest in self._running

    @property
    def partial_bytes(self) -> int:
        running = (part for transfer in self._transfers for part in transfer.parts)
        return sum(part.sources.total for part in (*running, *self._broken.values()))

    async def fetch(
        self,
        segments: list[Segment],
        source: Source,
        holder: DeviceId | None,
        pull: Pull,
        *,
        is_early: bool = False,
    ) -> dict[Digest, Payload]:
        """Take what is missing of these from one holder. Raises what `pull` raises, or `BadBytes`.

        The segments that came whole before the fault have been handed over by then.
        """
        parts = [
            self._broken.pop(one.digest) if one.digest in self._broken else _Part(one) for one in segments
        ]
        transfer, began_s = _Transfer(parts, source, holder), self._ports.clock.now()
        self._transfers[transfer] = None
        for segment in segments:
            assert segment.digest not in self._running
            self._running[segment.digest] = transfer
        payloads: dict[Digest, Payload] = {}
        try:
            try:
                await self._complete(transfer, pull, payloads)
            except JobFailed:
                self._set_aside(transfer, payloads)
                await self._hand_over(transfer, payloads, began_s, is_early=is_early)
                raise
            await self._hand_over(transfer, payloads, began_s, is_early=is_early)
            return payloads
        finally:
            del self._transfers[transfer]
            for part in transfer.parts:
                del self._running[part.segment.digest]
                self._waste(part)  # Nothing, unless the agent is stopping.
            transfer.let_go.set()

    async def take_local(self, segments: list[Segment]) -> list[Segment]:
        """Take these from the owner's files, where one holds them. Returns the others."""
        payloads = {
            one.digest: payload
            for one in segments
            if (payload := await self._subscriber.read_outputs(one)) is not None
        }
        if not payloads:
            return segments
        own = {digest: payload for digest, payload in payloads.items() if self._subscriber.wants(digest)}
        self._ledger.local += sum(map(len, own.values()))
        sources = {digest: SourceBytes(local=len(payload)) for digest, payload in own.items()}
        await self._subscriber.deliver(own, sources, Source.LOCAL)
        await self._store.keep(payloads, own=own)
        self.drop_unwanted()
        return [one for one in segments if self.is_wanted(one.digest)]

    async def seize(self, digest: Digest) -> None:
        """Take a segment from whichever peer is sending it, keeping its bytes. Another origin may finish."""
        while transfer := self._running.get(digest):
            if transfer.holder is not None:
                transfer.interrupt()
            await transfer.let_go.wait()

    def interrupt(self, holder: DeviceId | None) -> None:
        """None is the origin."""
        for transfer in self._transfers:
            if transfer.holder == holder:
                transfer.interrupt()

    def drop_unwanted(self) -> None:
        for transfer in self._transfers:
            if transfer.scope and not any(self.is_wanted(part.segment.digest) for part in transfer.parts):
                transfer.interrupt()
        for digest in list(self._broken):
            if not self.is_wanted(digest):
                self._waste(self._broken.pop(digest))

    async def _complete(self, transfer: _Transfer, pull: Pull, payloads: dict[Digest, Payload]) -> None:
        """Fills `payloads`. A segment that is resumed goes alone, since a batch has no gaps."""
        while parts := [part for part in transfer.parts if part.segment.digest not in payloads]:
            parts = next(([part] for part in parts if part.chunks), parts)
            fault = await self._receive(transfer, parts, pull)
            for part in (part for part in parts if not part.lacking_bytes):
                payload = await self._ports.storage.verify(part.segment.digest, part.chunks)
                if payload is not None:
                    part.chunks, payloads[part.segment.digest] = [], payload
                    continue
                # Nobody can be blamed for bytes from several holders, so this one is asked for them all.
                if len(part.holders) == 1:
                    fault = BadBytes("its bytes do not match the manifest")
                self._waste(part)
            if fault:
                raise fault

    async def _receive(self, transfer: _Transfer, parts: list[_Part], pull: Pull) -> JobFailed | None:
        """Returns why some are not whole."""
        filling, last = iter(parts), parts[-1]
        part = next(filling)

        def sink(chunk: Payload) -> None:
            nonlocal part
            start, size_bytes = 0, len(chunk)
            while start < size_bytes:
                if part is not last and not part.lacking_bytes:
                    part = next(filling)
                stop = size_bytes if part is last else min(size_bytes, start + part.lacking_bytes)
                part.chunks.append(chunk if stop - start == size_bytes else chunk[start:stop])
                part.sources.add(transfer.source, stop - start)
                part.holders[transfer.holder], start = None, stop
            if last.lacking_bytes < 0:
                self._waste(last)
                raise BadBytes("it sent more bytes than the manifest lists")

        cause = Unreachable("the transfer was cut short")
        try:
            # The scope has no deadline. It lets `interrupt` cancel the wait for bytes, and nothing else.
            async with asyncio.timeout(None) as transfer.scope:
                await pull(load_of([one.segment for one in parts]), part.sources.total, sink)
        except TimeoutError:
            pass
        except Unreachable as error:
            cause = error
        except JobFailed as error:
            return error
        finally:
            transfer.scope = None
        return cause if last.lacking_bytes else None

    async def _hand_over(
        self, transfer: _Transfer, payloads: dict[Digest, Payload], began_s: float, *, is_early: bool
    ) -> None:
        source, holder, store, subscriber = transfer.source, transfer.holder, self._store, self._subscriber
        for digest in payloads:
            self._ports.observe(Transferred(digest, source, holder))
        now_s, is_metered = self._ports.clock.now(), holder is None and self._ports.origin.metered
        sources = {part.segment.digest: part.sources for part in transfer.parts}
        relayed = set(filter(store.claims.is_relayed, payloads))
        wanted = {digest: payload for digest, payload in payloads.items() if store.wants(digest)}
        kept = await store.keep(wanted) if wanted else ()
        size_bytes = sum(map(len, payloads.values()))
        arrivals = []
        for part in transfer.parts:
            digest, own_bytes = part.segment.digest, part.segment.size_bytes
            use = self._account(part, is_kept=digest in kept, is_relayed=digest in relayed)
            took_s = (now_s - began_s) * (own_bytes / size_bytes)
            arrivals.append(
                Arrival(now_s, took_s, digest, own_bytes, holder, source, use, is_metered, is_early)
            )
        # Before the request ends, so that these go in the report of its outcome.
        self._reports.log(*arrivals)
        # Requests and relay orders for them may arrive during the writes, and no peer is asked meanwhile.
        while own := {digest: payload for digest, payload in payloads.items() if subscriber.wants(digest)}:
            await subscriber.deliver(own, sources, source)
            await store.keep(own, own=own)

    def _account(self, part: _Part, *, is_kept: bool, is_relayed: bool) -> Use:
        """Book a segment's bytes by what they were for."""
        sources, ledger, part.sources = part.sources, self._ledger, SourceBytes()
        if self._subscriber.wants(part.segment.digest):
            ledger.merge(sources)
            return "request"
        if not is_kept:
            ledger.wasted += sources.total
            return "wasted"
        ledger.seed_fill_origin += sources.origin
        if is_relayed:
            ledger.relay_fill += sources.total - sources.origin
            return "relay"
        ledger.seed_fill_peers += sources.total - sources.origin
        return "seed"

    def _set_aside(self, transfer: _Transfer, whole: Container[Digest]) -> None:
        unfinished = [part for part in transfer.parts if part.segment.digest not in whole]
        transfer.parts = [part for part in transfer.parts if part.segment.digest in whole]
        for part in unfinished:
            digest = part.segment.digest
            del self._running[digest]
            if part.chunks or part is unfinished[0]:
                self._ports.observe(TransferBroke(digest, transfer.holder, part.sources.total))
            if part.chunks:
                self._broken[digest] = part
                if len(self._broken) > MAX_BROKEN:
                    self._waste(self._broken.pop(next(iter(self._broken))))
                self.drop_unwanted()
        self._on_broke(transfer.holder)

    def _waste(self, part: _Part) -> None:
        self._ledger.wasted += part.sources.total
        part.chunks, part.sources, part.holders = [], SourceBytes(), {}
