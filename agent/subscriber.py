"""The subscriber role: accept a request, take in its segments, and end it."""

from collections.abc import Iterator
from functools import partial

from agent.assembly import Assembly
from agent.control import Control
from agent.events import Delivered, RequestEnded, RequestOpened
from agent.ports import Payload, Ports
from agent.reports import Reports
from agent.request import Request, State, Step
from agent.signals import Signal, Tasks, wait_for
from agent.store import Store
from agent.table import Table
from protocol.accounting import Ledger, Source, SourceBytes
from protocol.errors import BadInput, DiskFault
from protocol.manifest import Digest, Segment, SignedManifest
from protocol.messages import MAX_PATIENCE_S, Got, Outcome, RequestId, Want
from protocol.units import show_duration

ENDED_KEPT = 100


class Subscriber:
    def __init__(
        self, ports: Ports, tasks: Tasks, store: Store, control: Control, reports: Reports, ledger: Ledger
    ) -> None:
        self.wants_more: Signal[[]] = Signal()
        self.overdue_grew: Signal[[]] = Signal()
        self.ended: Signal[[]] = Signal()
        self.active: list[Assembly] = []
        """Open requests that have had what was already here, earliest deadline first."""
        self._ports = ports
        self._tasks = tasks
        self._store = store
        self._control = control
        self._reports = reports
        self._ledger = ledger
        self._table = Table(ports.journal, "requests", Request)
        self.requests = self._table.load()
        self._open: dict[RequestId, Assembly] = {}

    @property
    def is_busy(self) -> bool:
        return bool(self._open)

    def resume(self) -> None:
        """Take up the requests that were open when the agent last ran."""
        now_s = self._ports.clock.now()
        for request in [request for request in self.requests.values() if request.is_open]:
            # The clock may have been set back since.
            request.deadline_s = min(request.deadline_s, now_s + request.deadline_s - request.opened_s)
            try:
                self._begin(Assembly(self._ports, request))
            except BadInput as error:
                self._record_end(request, "fault", str(error))

    def join(self, name: str, target: str, patience_s: float) -> Request | None:
        """The open request that this one repeats, brought forward if this one is less patient."""
        assembly = self._writing_to(target)
        if assembly is None or assembly.request.name != name:
            return None
        request, deadline_s = assembly.request, self._ports.clock.now() + patience_s
        if deadline_s < request.deadline_s:
            request.deadline_s = deadline_s
            self._table.commit({request.id: request})
            if assembly in self.active:
                self._schedule(assembly)
        return request

    def open(
        self, name: str, manifests: list[SignedManifest], target: str, patience_s: float, *, replace: bool
    ) -> Request:
        """Accept a request for good."""
        if not 0 <= patience_s <= MAX_PATIENCE_S:
            raise BadInput(f"cannot wait {show_duration(patience_s)}; the longest wait is 366d")
        if joined := self.join(name, target, patience_s):
            return joined
        if other := self._writing_to(target):
            raise BadInput(
                f"request {other.request.id} is already writing {other.request.name!r} to {target}; "
                "cancel it, or choose another -o"
            )
        now_s = self._ports.clock.now()
        size_bytes = sum(signed.read().size_bytes for signed in manifests)
        request_id = f"{self._ports.random.getrandbits(40):010x}"
        request = Request(request_id, name, target, manifests, size_bytes, now_s, now_s + patience_s, replace)
        assembly = Assembly(self._ports, request)
        try:
            self._table.commit({request.id: request})
        except DiskFault:
            assembly.output.discard()
            raise
        self.requests[request.id] = request
        segments = sum(map(len, assembly.places.values()))
        self._ports.observe(RequestOpened(request.id, name, segments, patience_s))
        self._begin(assembly)
        return request

    async def deliver(self, digest: Digest, payload: Payload, sources: SourceBytes, source: Source) -> None:
        """Give a verified segment to each request that lacks it."""
        for assembly in [assembly for assembly in self.active if digest in assembly.missing]:
            await self._add(assembly, digest, payload, sources, source)
            if assembly.missing and assembly.request.state is State.WAITING:
                self._control.send(Got(assembly.request.id, digest))
            await self._finish_if_whole(assembly)

    async def give_up(self, segment: Segment, reason: str) -> None:
        """This segment's origin cannot supply it, so the requests that have come to rely on that one fail."""
        for assembly in list(self.active):
            async with assembly.lock:
                relies_on_it = assembly.missing.get(segment.digest) == segment
                if relies_on_it and assembly.request.state is State.FETCHING:
                    self._end(assembly, "fault", reason)

    async def cancel(self, request_id: RequestId) -> Request:
        request = self.find(request_id)
        if assembly := self._open.get(request_id):
            async with assembly.lock:
                if request.is_open:
                    self._end(assembly, "cancel")
        if request.state is not State.CANCELLED:
            raise BadInput(f"request {request_id} has already ended ({request.state}); nothing to cancel")
        return request

    async def wait(self, request_id: RequestId, limit_s: float) -> Request:
        request = self.find(request_id)
        if assembly := self._open.get(request_id):
            await wait_for(assembly.ended, self._ports.clock, limit_s)
        return request

    def find(self, request_id: RequestId) -> Request:
        if request_id not in self.requests:
            raise BadInput(f"there is no request {request_id!r}; `sidehop requests` lists them")
        return self.requests[request_id]

    def wants(self, digest: Digest) -> bool:
        return any(digest in assembly.missing for assembly in self.active)

    def overdue(self) -> Iterator[Segment]:
        for assembly in self.active:
            if assembly.request.state is State.FETCHING:
                yield from assembly.missing.values()

    def waiting(self) -> list[RequestId]:
        return [key for key, assembly in self._open.items() if assembly.request.state is State.WAITING]

    def repeat_wants(self) -> None:
        for assembly in self.active:
            self._ask_for_relays(assembly)

    def _writing_to(self, target: str) -> Assembly | None:
        return next((assembly for assembly in self._open.values() if assembly.request.target == target), None)

    def _begin(self, assembly: Assembly) -> None:
        self._open[assembly.request.id] = assembly
        self._tasks.spawn(self._start_with_what_is_here(assembly))

    async def _start_with_what_is_here(self, assembly: Assembly) -> None:
        async with assembly.lock:
            await assembly.recover()
        tried: set[Digest] = set()
        while here := [key for key in assembly.missing if key in self._store.held and key not in tried]:
            tried.update(here)
            for digest in here:
                if digest in assembly.missing and (payload := await self._store.read(digest)) is not None:
                    self._ledger.local += len(payload)
                    await self._add(assembly, digest, payload, SourceBytes(local=len(payload)), Source.LOCAL)
        if assembly.missing:
            self.active.append(assembly)
            self._schedule(assembly)
            self._ask_for_relays(assembly)
            self.wants_more.emit()
        await self._finish_if_whole(assembly)

    def _schedule(self, assembly: Assembly) -> None:
        self.active.sort(key=lambda other: other.request.deadline_s)
        if assembly.timer:
            assembly.timer.cancel()
        lose_patience = partial(self._lose_patience, assembly.request)
        assembly.timer = self._ports.clock.call_at(assembly.request.deadline_s, lose_patience)

    def _ask_for_relays(self, assembly: Assembly) -> None:
        patience_s = assembly.request.deadline_s - self._ports.clock.now()
        if patience_s > 0:
            self._reports.flush()  # Relays are chosen by contacts, so the latest go first.
            self._control.send(Want(assembly.request.id, assembly.missing_files(), patience_s))

    def _lose_patience(self, request: Request) -> None:
        if request.state is State.WAITING:
            request.take("patience ends")
        self.overdue_grew.emit()

    async def _add(
        self, assembly: Assembly, digest: Digest, payload: Payload, sources: SourceBytes, source: Source
    ) -> None:
        async with assembly.lock:
            if digest in assembly.missing:
                try:
                    await assembly.add(digest, payload, sources)
                except DiskFault as fault:
                    self._end(assembly, "fault", str(fault))
                else:
                    places = len(assembly.places[digest])
                    self._ports.observe(Delivered(assembly.request.id, digest, source, places))

    async def _finish_if_whole(self, assembly: Assembly) -> None:
        async with assembly.lock:
            if assembly.request.is_open and not assembly.missing:
                try:
                    assembly.request.target = await assembly.output.finish()
                except DiskFault as fault:
                    self._end(assembly, "fault", str(fault))
                else:
                    self._end(assembly, "files are whole")

    def _end(self, assembly: Assembly, step: Step, error: str | None = None) -> None:
        del self._open[assembly.request.id]
        if assembly in self.active:
            self.active.remove(assembly)
        self._record_end(assembly.request, step, error)
        assembly.clear_away()
        assembly.ended.set()
        self.ended.emit()

    def _record_end(self, request: Request, step: Step, error: str | None) -> None:
        names = [signed.read().name for signed in request.manifests]
        request.take(step)
        request.error = error
        request.manifests = []
        self._table.note({request.id: request})
        self.requests[request.id] = self.requests.pop(request.id)
        self._reports.add_outcome(Outcome(request.id, names, request.state, request.bytes))
        self._ports.observe(RequestEnded(request.id, request.name, request.state, request.bytes, error))
        if len(self.requests) > ENDED_KEPT:
            forgotten = [key for key, other in self.requests.items() if not other.is_open][:-ENDED_KEPT]
            self._table.erase(forgotten)
            for key in forgotten:
                del self.requests[key]
