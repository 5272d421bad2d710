"""Getting one segment: resume it, verify it, hand it over, and account for its bytes.

A segment is gathered in memory, so nothing unverified touches the disk or the quota.
"""

import asyncio
from collections.abc import Awaitable, Callable
from dataclasses import dataclass

from agent.events import TransferBroke, Transferred
from agent.ports import Payload, Ports, Sink
from agent.requests.subscriber import Subscriber
from agent.storage.store import Store
from agent.uplink.reports import Reports
from protocol.accounting import Ledger, Source, SourceBytes
from protocol.errors import JobFailed, ProtocolError, Unreachable
from protocol.identity import DeviceId
from protocol.manifest import Digest, Segment
from protocol.messages.report_entries import Arrival, Use

MAX_BROKEN = 8

Pull = Callable[[Segment, int, Sink], Awaitable[None]]


class BadBytes(ProtocolError):
    """One holder sent all of a segment, or more than all, and it was wrong."""


class _Part:
    def __init__(self, segment: Segment) -> None:
        self.segment = segment
        self.chunks: list[Payload] = []
        self.sources = SourceBytes()
        self.holders: dict[DeviceId | None, None] = {}
        self.holder: DeviceId | None = None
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
        self._running: dict[Digest, _Part] = {}
        self._broken: dict[Digest, _Part] = {}

    def is_wanted(self, digest: Digest) -> bool:
        return self._store.wants(digest) or self._subscriber.wants(digest)

    def is_running(self, digest: Digest) -> bool:
        return digest in self._running

    @property
    def partial_bytes(self) -> int:
        return sum(part.sources.total for part in (*self._running.values(), *self._broken.values()))

    async def fetch(
        self, segment: Segment, source: Source, holder: DeviceId | None, pull: Pull, *, is_early: bool = False
    ) -> Payload:
        """Take what is missing of a segment from one holder. Raises what `pull` raises, or `BadBytes`."""
        digest = segment.digest
        assert digest not in self._running
        part = self._broken.pop(digest) if digest in self._broken else _Part(segment)
        self._running[digest] = part
        part.holder = holder
        part.let_go.clear()
        began_s = self._ports.clock.now()
        try:
            payload = await self._complete(part, segment, source, pull)
        except JobFailed:
            self._set_aside(part)
            raise
        else:
            self._ports.observe(Transferred(digest, source, holder))
            now_s, is_metered = self._ports.clock.now(), holder is None and self._ports.origin.metered
            sources, use = part.sources, await self._account(part, payload)
            # Before the request ends, so that this goes in the report of its outcome.
            self._reports.log(
                Arrival(
                    now_s, now_s - began_s, digest, len(payload), holder, source, use, is_metered, is_early
                )
            )
            # Requests and relay orders for it may arrive during the writes, and no peer is asked meanwhile.
            while self._subscriber.wants(digest):
                await self._subscriber.deliver(digest, payload, sources, source)
                await self._store.keep(digest, payload, is_own=True)
            return payload
        finally:
            if self._running.pop(digest, None):
                self._waste(part)  # Nothing, unless the agent is stopping.
            part.let_go.set()

    async def take_local(self, segment: Segment) -> bool:
        """Take a segment from the owner's files, if one holds it."""
        digest = segment.digest
        if (payload := await self._subscriber.read_outputs(segment)) is None:
            return False
        is_own = self._subscriber.wants(digest)
        self._ledger.local += len(payload) * is_own
        await self._subscriber.deliver(digest, payload, SourceBytes(local=len(payload)), Source.LOCAL)
        await self._store.keep(digest, payload, is_own=is_own)
        self.drop_unwanted()
        return not self.is_wanted(digest)

    async def seize(self, digest: Digest) -> None:
        """Take a segment from whichever peer is sending it, keeping its bytes. Another origin may finish."""
        while part := self._running.get(digest):
            if part.holder is not None:
                part.interrupt()
            await part.let_go.wait()

    def interrupt(self, holder: DeviceId | None) -> None:
        """None is the origin."""
        for part in self._running.values():
            if part.holder == holder:
                part.interrupt()

    def drop_unwanted(self) -> None:
        for digest, part in self._running.items():
            if not self.is_wanted(digest):
                part.interrupt()
        for digest in [digest for digest in self._broken if not self.is_wanted(digest)]:
            self._waste(self._broken.pop(digest))

    async def _complete(self, part: _Part, segment: Segment, source: Source, pull: Pull) -> Payload:
        while True:
            await self._receive(part, segment, source, pull)
            payload = await self._ports.storage.verify(segment.digest, part.chunks)
            if payload is not None:
                part.chunks = []
                return payload
            # Nobody can be blamed for bytes from several holders, so this one is asked for them all.
            is_shared = len(part.holders) > 1
            self._waste(part)
            if not is_shared:
                raise BadBytes("its bytes do not match the manifest")

    async def _receive(self, part: _Part, segment: Segment, source: Source, pull: Pull) -> None:
        def sink(chunk: Payload) -> None:
            part.chunks.append(chunk)
            part.sources.add(source, len(chunk))
            part.holders[part.holder] = None
            if part.sources.total > segment.size_bytes:
                self._waste(part)
                raise BadBytes("it sent more bytes than the manifest lists")

        cause = Unreachable("the transfer was cut short")
        try:
            # The scope has no deadline. It lets `interrupt` cancel the wait for bytes, and nothing else.
            async with asyncio.timeout(None) as part.scope:
                await pull(segment, part.sources.total, sink)
        except TimeoutError:
            pass
        except Unreachable as error:
            cause = error
        finally:
            part.scope = None
        if part.sources.total < segment.size_bytes:
            raise cause

    async def _account(self, part: _Part, payload: Payload) -> Use:
        """Store the segment if the store wants it, and book its bytes by what they were for."""
        digest, sources, ledger = part.segment.digest, part.sources, self._ledger
        store, subscriber = self._store, self._subscriber
        is_relayed = store.claims.is_relayed(digest)
        kept = store.wants(digest) and await store.keep(digest, payload)
        use: Use = "relay" if is_relayed else "seed"
        if subscriber.wants(digest):
            use = "request"
            ledger.merge(sources)
        elif not kept:
            use = "wasted"
            ledger.wasted += sources.total
        else:
            ledger.seed_fill_origin += sources.origin
            if is_relayed:
                ledger.relay_fill += sources.total - sources.origin
            else:
                ledger.seed_fill_peers += sources.total - sources.origin
        part.sources = SourceBytes()
        return use

    def _set_aside(self, part: _Part) -> None:
        digest = part.segment.digest
        del self._running[digest]
        self._ports.observe(TransferBroke(digest, part.holder, part.sources.total))
        if part.chunks:
            self._broken[digest] = part
            if len(self._broken) > MAX_BROKEN:
                self._waste(self._broken.pop(next(iter(self._broken))))
            self.drop_unwanted()
        self._on_broke(part.holder)

    def _waste(self, part: _Part) -> None:
        self._ledger.wasted += part.sources.total
        part.chunks, part.sources, part.holders = [], SourceBytes(), {}
