"""The subscriber role: accept a request, take in its segments, and end it."""

from collections import defaultdict
from collections.abc import Awaitable, Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial

from msgspec.structs import replace

from agent.events import Delivered
from agent.outputs.mounts import Blocked
from agent.outputs.outputs import Outputs
from agent.ports import Payload, Ports
from agent.requests.assembly import Assembly
from agent.requests.blocked import Block, BlockedRequests
from agent.requests.deadlines import Deadlines
from agent.requests.journal import RequestJournal
from agent.requests.request import Request, State, Step, Target, Terms, place_of
from agent.storage.store import Store
from agent.uplink.control_link import ControlLink
from agent.uplink.reports import Reports
from machine.signal import Signal
from machine.tasks import Tasks, report_bug, sleep, wait_for
from protocol.accounting import Ledger, Source, SourceBytes
from protocol.batch import in_batches
from protocol.errors import BadInput, DiskFault, unexpected
from protocol.manifest import Digest, Segment, SignedManifest
from protocol.messages.control import MAX_OPEN_REQUESTS, Received, Want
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
        """A request has begun to wait, has been given a segment, or has ended."""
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

    def writing(self, name: str, target: str, terms: Terms) -> Assembly | None:
        """The open request that writes where this one would."""
        return self._by_place.get(place_of(name, target, terms.within))

    def join(self, name: str, target: str, terms: Terms) -> Request | None:
        """The open request that this one repeats, brought forward if this one is less patient."""
        assembly = self.writing(name, target, terms)
        if assembly is None or assembly.request.name != name:
            return None
        self._deadlines.bring_forward(request := assembly.request, terms)
        if terms.refuses_early and not request.refuses_early:
            request.refuses_early = True
            self._ask_for_relays(assembly)
        if self.blocked.is_waiting(assembly) and not self.blocked.blocks[assembly].is_in_use:
            request.mount = terms.mount  # The owner may have given that disk up.
        self._journal.save(request)
        if assembly in self.active:
            self._deadlines.schedule(assembly)
        return request

    async def open(self, name: str, manifests: list[SignedManifest], target: str, terms: Terms) -> Request:
        """Accept a request for good, unless its output is seen to be unable to take it."""
        if joined := self._join_or_admit(name, target, terms):
            return joined
        assembly = self._draft(name, manifests, target, terms)
        await assembly.output.check()
        return self._join_or_admit(name, target, terms) or self._accept(assembly, terms)

    def open_unresolved(self, name: str, target: Target, terms: Terms) -> Request:
        """Accept a request for good by its name alone."""
        if joined := self._join_or_admit(name, target.path, terms):
            return joined
        request = Request.of(self._new_id(), name, [], target.path, terms, self._ports.clock.now())
        request.is_unresolved, request.path_if_file = True, target.path_if_file
        self._journal.add(request, terms.patience_s)
        self.changed.emit()
        return request

    async def with_mount(self, target: Target, terms: Terms) -> Terms:
        """The disk may be away by the time that an unresolved request comes to look for it."""
        return replace(terms, mount=await self._outputs.mounts.locate(target.path))

    def repeat_unresolved(self, request: Request, terms: Terms) -> None:
        terms.check()
        self._deadlines.bring_forward(request, terms)
        self._journal.save(request)

    async def resolve(self, request: Request, manifests: list[SignedManifest]) -> None:
        """Go on with an unresolved request. Raises as `open` does, and it then stays unresolved."""
        target = Target(request.target, request.path_if_file, request.replace)
        path = target.path_of(is_file=manifests[0].read().name == request.name)
        terms = Terms(0.0, replace=request.replace, is_named=request.is_named, mount=request.mount)
        draft = self._draft(request.name, manifests, path, terms)
        await draft.output.check()
        if request.is_open:
            if other := self.writing(request.name, path, terms):
                raise BadInput(f"request {other.request.id} is already writing to {path}")
            request.take_files(draft.request)
            assembly = Assembly(self._ports, self._outputs, request)
            try:
                self._journal.add(request, max(0.0, request.deadline_s - self._ports.clock.now()))
            except DiskFault:
                request.drop_files()
                request.target, request.path_if_file = target.path, target.path_if_file
                raise
            self._begin(assembly)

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

    def open_scratch(self, name: str, manifests: list[SignedManifest], target: str, terms: Terms) -> Request:
        """Accept a request whose files are never kept."""
        joined = self._join_or_admit(name, target, terms)
        return joined or self._accept(self._draft(name, manifests, target, terms), terms)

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

    def _join_or_admit(self, name: str, target: str, terms: Terms) -> Request | None:
        terms.check()
        if joined := self.join(name, target, terms):
            return joined
        if len(self.assemblies) >= MAX_OPEN_REQUESTS:
            raise BadInput(
                f"{MAX_OPEN_REQUESTS:,} requests are open; wait for some, or get their folder as one"
            )
        if other := self.writing(name, target, terms):
            raise BadInput(
                f"request {other.request.id} is already writing {other.request.name!r} to {target}; "
                "cancel it, or choose another -o"
            )
        return None

    def _new_id(self) -> RequestId:
        return f"{self._ports.random.getrandbits(40):010x}"

    def _draft(self, name: str, manifests: list[SignedManifest], target: str, terms: Terms) -> Assembly:
        request = Request.of(self._new_id(), name, manifests, target, terms, self._ports.clock.now())
        request.resumes = self._outputs.leftovers.find(request.place, manifests)
        return Assembly(self._ports, self._outputs, request)

    def _accept(self, assembly: Assembly, terms: Terms) -> Request:
        self._journal.add(assembly.request, terms.patience_s)
        self._begin(assembly)
        return assembly.request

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
