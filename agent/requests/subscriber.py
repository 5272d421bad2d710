"""The subscriber role: take in an accepted request's segments, and end it."""

from collections import defaultdict
from collections.abc import Awaitable, Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial

from agent.events import Delivered
from agent.outputs.mounts import Blocked
from agent.outputs.outputs import Outputs
from agent.ports import Payload, Ports
from agent.requests.acceptance import Acceptance
from agent.requests.assembly import Assembly
from agent.requests.blocked import Block, BlockedRequests
from agent.requests.deadlines import Deadlines
from agent.requests.journal import RequestJournal
from agent.requests.request import Request, State, Step
from agent.storage.store import Store
from agent.uplink.control_link import ControlLink
from agent.uplink.reports import Reports
from machine.signal import Signal
from machine.tasks import Tasks, report_bug, sleep, wait_for
from protocol.accounting import Ledger, Source, SourceBytes
from protocol.batch import in_batches
from protocol.errors import BadInput, DiskFault, unexpected
from protocol.manifest import Digest, Segment
from protocol.messages.from_agent import Received, Want
from protocol.messages.report_entries import RequestId


@dataclass(eq=False)
class Subscriber:
    """Owns the open requests, from their acceptance to their last segment."""

    _ports: Ports
    _tasks: Tasks
    _store: Store
    _outputs: Outputs
    _control: ControlLink
    _reports: Reports
    _ledger: Ledger
    _deadlines: Deadlines
    _on_wants_more: Callable[[], None]

    def __post_init__(self) -> None:
        self.closed: Signal[[Assembly]] = Signal()
        self.wants_less: Signal[[]] = Signal()
        self.changed: Signal[[]] = Signal()
        """A request has begun to wait, has been repeated, has been given a segment, or has ended."""
        self.active = self._deadlines.active
        self._deadlines.found_time.connect(self._ask_for_relays)
        self._journal = RequestJournal(self._ports, self._reports)
        self.requests: Mapping[RequestId, Request] = self._journal.requests
        self.assemblies: dict[RequestId, Assembly] = {}
        """One for each open request."""
        self.starting: set[Assembly] = set()
        """Those that do not know yet what they lack."""
        self._by_place: dict[tuple[str, str], Assembly] = {}
        self.blocked = BlockedRequests(self._ports.clock, self._outputs.mounts, self._try_again)
        self.acceptance = Acceptance(
            *(self._ports, self._outputs, self._journal, self._deadlines, self.blocked, self._by_place),
            *(self._begin, self._ask_for_relays, self.changed.emit),
        )

    @property
    def is_busy(self) -> bool:
        return bool(self.assemblies)

    def resume(self) -> None:
        """Take up the requests that were open when the agent last ran."""
        self._outputs.leftovers.resume()
        for request in [
            request for request in self.requests.values() if request.is_open and not request.is_unresolved
        ]:
            if older := self._by_place.get(request.place):  # It had ended, but a full disk lost that.
                self._end(older, "cancel", keeps=True)
            self._begin(assembly := Assembly(self._ports, self._outputs, request))
            if request.purpose == "stream":
                self._end(assembly, "cancel")

    async def unresolve(self, assembly: Assembly) -> None:
        """Its name is to be looked up again. The bytes that it has are kept for then."""
        async with assembly.lock:
            if assembly.is_open:
                self._take_down(assembly, keeps=True)
                assembly.request.drop_files()
                assembly.ended.set()
                self.wants_less.emit()
                with suppress(DiskFault):  # After a restart it would only be found outdated again.
                    self._journal.save(assembly.request)

    def end_unresolved(self, request: Request, step: Step, error: str | None = None) -> None:
        if request.is_open and request.id not in self.assemblies:
            self._journal.end(request, step, error, [], 0)
            self.changed.emit()

    async def deliver(
        self, payloads: Mapping[Digest, Payload], sources: Mapping[Digest, SourceBytes], source: Source
    ) -> None:
        """Give verified segments to each request that lacks them."""
        shares: defaultdict[Assembly, dict[Digest, Payload]] = defaultdict(dict)
        for digest, payload in payloads.items():
            for assembly in self.active.lacking(digest):
                shares[assembly][digest] = payload
        for assembly in self.active.in_order(shares):
            await self._add(assembly, shares[assembly], sources, source)
            if assembly.missing and assembly.request.state is State.WAITING:
                for digest in shares[assembly]:
                    self._control.send(Received(assembly.request.id, digest))
            await self._finish_if_whole(assembly)
        self._deadlines.schedule()
        self.changed.emit()

    async def give_up(self, segment: Segment, reason: str) -> None:
        """This segment's origin cannot supply it, so the requests that have come to rely on that one fail."""
        for assembly in self.active.in_order(self.active.lacking(segment.digest)):
            async with assembly.lock:
                relies_on_it = assembly.missing.get(segment.digest) == segment
                if relies_on_it and (
                    assembly.request.state is State.FETCHING or segment.digest in assembly.due
                ):
                    self._end(assembly, "fault", reason, keeps=True)

    async def fail(self, assembly: Assembly, reason: str, *, keeps: bool = True) -> None:
        async with assembly.lock:
            if assembly.is_open:
                self._end(assembly, "fault", reason, keeps=keeps)

    async def forgo_synthetic(self) -> None:
        """A trial's request that is out of patience has its result. Nobody needs the bytes."""
        for assembly in list(self.active.pressing):
            async with assembly.lock:
                request = assembly.request
                if request.purpose == "trial" and request.state is State.FETCHING:
                    request.from_origin += sum(
                        len(assembly.output.spots[digest]) for digest in assembly.missing
                    )
                    self._end(assembly, "files are whole")

    def is_whole_stream(self, assembly: Assembly) -> bool:
        """It stays open only so that its file can be read again."""
        holdings = self._outputs.holdings
        return assembly.request.purpose == "stream" and all(key in holdings for key in assembly.missing)

    async def end_stream(self, assembly: Assembly) -> None:
        async with assembly.lock:
            if assembly.is_open:
                self._end(assembly, "files are whole" if self.is_whole_stream(assembly) else "cancel")

    async def cancel(self, request_id: RequestId, *, keeps: bool = False) -> Request:
        request = self._journal.find(request_id)
        if assembly := self.assemblies.get(request_id):
            async with assembly.lock:
                if assembly.is_open:
                    self._end(assembly, "cancel", keeps=keeps)
        self.end_unresolved(request, "cancel")
        if request.state is not State.CANCELLED:
            raise BadInput(f"request {request_id} has already ended ({request.state}); nothing to cancel")
        return request

    async def wait(self, request_id: RequestId, limit_s: float) -> Request:
        request = self._journal.find(request_id)
        if assembly := self.assemblies.get(request_id):
            await wait_for(assembly.ended, self._ports.clock, limit_s)
        elif request.is_open:
            await sleep(self._ports.clock, limit_s)
        return request

    async def read_local(self, segment: Segment) -> Payload | None:
        """From the store or the owner's files."""
        payload = await self._store.read(segment.digest) if segment.digest in self._store.held else None
        return await self._outputs.holdings.read(segment) if payload is None else payload

    async def read_outputs(self, segment: Segment) -> Payload | None:
        """From the owner's files, or from one that was put at a request's destination while it waited."""
        payload = await self._outputs.holdings.read(segment)
        assembly = next(iter(self.active.lacking(segment.digest)), None)
        if payload is None and assembly and assembly.request.deadline_s > assembly.request.opened_s:
            return await assembly.output.read_old(segment)
        return payload

    def wants(self, digest: Digest) -> bool:
        return bool(self.active.lacking(digest))

    def waiting(self) -> list[RequestId]:
        return [key for key, assembly in self.assemblies.items() if assembly.request.state is State.WAITING]

    def repeat_wants(self) -> None:
        for assembly in self.active:
            self._ask_for_relays(assembly)

    def _begin(self, assembly: Assembly) -> None:
        self.assemblies[assembly.request.id] = self._by_place[assembly.place] = assembly
        assembly.output.claim()
        self.starting.add(assembly)
        self._tasks.spawn(self._go_on(assembly, self._start_with_what_is_here))

    def _try_again(self, assembly: Assembly, block: Block) -> None:
        step = self._finish_if_whole if block.is_in_use else self._start_with_what_is_here
        self._tasks.spawn(self._go_on(assembly, step))

    async def _go_on(self, assembly: Assembly, step: Callable[[Assembly], Awaitable[None]]) -> None:
        try:
            await step(assembly)
        except Exception as error:
            report_bug(error)  # It has no timer now, so nothing else would ever end it.
            await self.fail(assembly, unexpected(error))
        if assembly in self.starting:
            self.starting.remove(assembly)
            self.changed.emit()

    async def _start_with_what_is_here(self, assembly: Assembly) -> None:
        async with assembly.lock:
            with self._using_output(assembly):
                for digest in await assembly.recover() if assembly.is_open else ():
                    self._ledger.local += assembly.output.segments[digest].size_bytes
                    self._note_delivery(assembly, digest, Source.LOCAL)
                self.blocked.remove(assembly)
        if assembly.output.replaces_files:
            await self._take_local(assembly, list(assembly.missing), assembly.output.read_old)
        # A stream reads the owner's files where they are, and needs no copy of them.
        holdings = () if assembly.request.purpose == "stream" else self._outputs.holdings
        tried: set[Digest] = set()
        while here := [
            key
            for key in assembly.missing
            if (key in self._store.held or key in holdings) and key not in tried
        ]:
            tried.update(here)
            await self._take_local(assembly, here, self.read_local)
        if assembly.missing and not self.blocked.is_waiting(assembly):
            self.active.add(assembly)
            self._deadlines.schedule(assembly)
            self._ask_for_relays(assembly)
            self._on_wants_more()
            self.changed.emit()
            if assembly.due:
                self._deadlines.hurry(assembly, *assembly.due)
        await self._finish_if_whole(assembly)

    async def _take_local(
        self, assembly: Assembly, digests: list[Digest], read: Callable[[Segment], Awaitable[Payload | None]]
    ) -> None:
        held = self._store.held
        for batch in in_batches(assembly.output.segments[digest] for digest in digests):
            if self.blocked.is_waiting(assembly):
                return
            stored = [one.digest for one in batch if one.digest in assembly.missing and one.digest in held]
            payloads = dict(zip(stored, await self._store.read_batch(stored), strict=False))
            for segment in batch:
                is_wanted = segment.digest in assembly.missing and segment.digest not in payloads
                if is_wanted and (payload := await read(segment)) is not None:
                    payloads[segment.digest] = payload
            sources = {digest: assembly.local_sources(digest) for digest in payloads}
            self._ledger.local += sum(one.local for one in sources.values())
            await self._add(assembly, payloads, sources, Source.LOCAL)

    def _ask_for_relays(self, assembly: Assembly) -> None:
        request = assembly.request
        patience_s = (request.finish_by_s or request.deadline_s) - self._ports.clock.now()
        # A request with no patience is sent too, where the answer says whether to keep what comes.
        is_told = patience_s > 0 or (self._control.rules.sends_worths and request.state is State.WAITING)
        if is_told and request.purpose != "stream":
            self._reports.flush()  # Relays are chosen by contacts, so the latest go first.
            files = assembly.missing_files()
            self._control.send(Want(request.id, files, max(0.0, patience_s), request.refuses_early))

    async def _add(
        self,
        assembly: Assembly,
        payloads: Mapping[Digest, Payload],
        sources: Mapping[Digest, SourceBytes],
        source: Source,
    ) -> None:
        async with assembly.lock:
            if self.blocked.is_waiting(assembly):
                self._outputs.holdings.add_unwritten(payloads)
            elif lacked := {key: payload for key, payload in payloads.items() if key in assembly.missing}:
                with self._using_output(assembly):
                    await assembly.add(lacked, sources)
                    self.active.note_received(assembly, lacked)
                    for digest in lacked:
                        self._note_delivery(assembly, digest, source)

    def _note_delivery(self, assembly: Assembly, digest: Digest, source: Source) -> None:
        self._ports.observe(
            Delivered(assembly.request.id, digest, source, len(assembly.output.spots[digest]))
        )

    async def _finish_if_whole(self, assembly: Assembly) -> None:
        async with assembly.lock:
            is_whole = assembly.is_open and not assembly.missing
            if is_whole and assembly.request.purpose != "stream" and not self.blocked.is_waiting(assembly):
                with self._using_output(assembly):
                    await assembly.output.finish(partial(self._journal.save, assembly.request))
                    self._end(assembly, "files are whole")

    @contextmanager
    def _using_output(self, assembly: Assembly) -> Iterator[None]:
        try:
            yield
        except Blocked as error:
            self._set_aside(assembly)
            self.blocked.add(assembly, error)
            self.wants_less.emit()
        except (DiskFault, BadInput) as fault:
            self._end(assembly, "fault", str(fault), keeps=True)

    def _set_aside(self, assembly: Assembly) -> None:
        self.active.remove(assembly)
        if assembly.timer:
            assembly.timer.cancel()
        assembly.output.release_room()

    def _take_down(self, assembly: Assembly, *, keeps: bool) -> None:
        del self.assemblies[assembly.request.id], self._by_place[assembly.place]
        self._set_aside(assembly)
        self.blocked.remove(assembly)
        assembly.clear_away(keeps=keeps)

    def _end(self, assembly: Assembly, step: Step, error: str | None = None, *, keeps: bool = False) -> None:
        # First, since after a crash only an open request is cleared away.
        self._take_down(assembly, keeps=keeps)
        names = [manifest.name for manifest in assembly.manifests]
        self._journal.end(assembly.request, step, error, names, assembly.in_place_bytes)
        assembly.ended.set()
        self.wants_less.emit()
        self.closed.emit(assembly)
        self.changed.emit()
