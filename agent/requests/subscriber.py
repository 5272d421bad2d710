"""The subscriber role: accept a request, take in its segments, and end it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

from agent.events import Delivered
from agent.ports import SCRATCH, Payload, Ports
from agent.requests.assembly import Assembly
from agent.requests.deadlines import Deadlines
from agent.requests.journal import RequestJournal
from agent.requests.request import Request, State, Step, Terms, below
from agent.storage.store import Store
from agent.uplink.control_link import ControlLink
from agent.uplink.reports import Reports
from machine.signal import Signal
from machine.tasks import Tasks, report_bug, wait_for
from protocol.accounting import Ledger, Source, SourceBytes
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
    _control: ControlLink
    _reports: Reports
    _ledger: Ledger
    _deadlines: Deadlines
    _on_wants_more: Callable[[], None]

    def __post_init__(self) -> None:
        self.closed: Signal[[Request]] = Signal()
        self.active: list[Assembly] = []
        """Open requests that have had what was already here, earliest deadline first."""
        self._journal = RequestJournal(self._ports, self._reports)
        self.requests: Mapping[RequestId, Request] = self._journal.requests
        self.assemblies: dict[RequestId, Assembly] = {}
        """One for each open request."""

    @property
    def is_busy(self) -> bool:
        return bool(self.assemblies)

    def resume(self) -> None:
        """Take up the requests that were open when the agent last ran."""
        for request in [request for request in self.requests.values() if request.is_open]:
            try:
                assembly = self.assemblies[request.id] = Assembly(self._ports, request)
            except BadInput as error:
                self._journal.end(request, "fault", str(error))
            else:
                if request.purpose == "stream":
                    self._end(assembly, "cancel")
                else:
                    self._begin(assembly)

    def writing(self, name: str, target: str, terms: Terms) -> Assembly | None:
        """The open request that writes where this one would."""
        place = target, "" if terms.within is None else below(name, terms.within)
        return next((one for one in self.assemblies.values() if one.request.place == place), None)

    def join(self, name: str, target: str, terms: Terms) -> Request | None:
        """The open request that this one repeats, brought forward if this one is less patient."""
        assembly = self.writing(name, target, terms)
        if assembly is None or assembly.request.name != name:
            return None
        self._deadlines.bring_forward(request := assembly.request, terms, self.active)
        if terms.refuses_early and not request.refuses_early:
            request.refuses_early = True
            self._ask_for_relays(assembly)
        self._journal.save(request)
        if assembly in self.active:
            self._schedule(assembly)
        return request

    def open(self, name: str, manifests: list[SignedManifest], target: str, terms: Terms) -> Request:
        """Accept a request for good."""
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
        now_s = self._ports.clock.now()
        request = Request(
            id=f"{self._ports.random.getrandbits(40):010x}",
            name=name,
            target=target,
            manifests=manifests,
            size_bytes=sum(signed.read().size_bytes for signed in manifests),
            opened_s=now_s,
            deadline_s=now_s + terms.patience_s,
            replace=terms.replace,
            finish_by_s=now_s + terms.patience_s if terms.includes_origin else None,
            purpose=terms.purpose,
            within=terms.within,
            refuses_early=terms.refuses_early,
        )
        assembly = Assembly(self._ports, request)
        try:
            self._journal.add(request, terms.patience_s)
        except DiskFault:
            assembly.output.discard()
            raise
        self._begin(assembly)
        return request

    async def deliver(self, digest: Digest, payload: Payload, sources: SourceBytes, source: Source) -> None:
        """Give a verified segment to each request that lacks it."""
        for assembly in [assembly for assembly in self.active if digest in assembly.missing]:
            await self._add(assembly, digest, payload, sources, source)
            if assembly.missing and assembly.request.state is State.WAITING:
                self._control.send(Received(assembly.request.id, digest))
            await self._finish_if_whole(assembly)
        self._schedule()

    async def give_up(self, segment: Segment, reason: str) -> None:
        """This segment's origin cannot supply it, so the requests that have come to rely on that one fail."""
        for assembly in list(self.active):
            async with assembly.lock:
                relies_on_it = assembly.missing.get(segment.digest) == segment
                if relies_on_it and (
                    assembly.request.state is State.FETCHING or segment.digest in assembly.due
                ):
                    self._end(assembly, "fault", reason)

    async def fail(self, assembly: Assembly, reason: str) -> None:
        async with assembly.lock:
            if assembly.request.is_open:
                self._end(assembly, "fault", reason)

    async def forgo_synthetic(self) -> None:
        """A trial's request that is out of patience has its result. Nobody needs the bytes."""
        for assembly in list(self.active):
            async with assembly.lock:
                request = assembly.request
                if request.purpose == "trial" and request.state is State.FETCHING:
                    request.from_origin += sum(len(assembly.places[digest]) for digest in assembly.missing)
                    self._end(assembly, "files are whole")

    async def end_stream(self, assembly: Assembly) -> None:
        async with assembly.lock:
            if assembly.request.is_open:
                self._end(assembly, "cancel" if assembly.missing else "files are whole")

    async def cancel(self, request_id: RequestId) -> Request:
        request = self._journal.find(request_id)
        if assembly := self.assemblies.get(request_id):
            async with assembly.lock:
                if request.is_open:
                    self._end(assembly, "cancel")
        if request.state is not State.CANCELLED:
            raise BadInput(f"request {request_id} has already ended ({request.state}); nothing to cancel")
        return request

    async def wait(self, request_id: RequestId, limit_s: float) -> Request:
        request = self._journal.find(request_id)
        if assembly := self.assemblies.get(request_id):
            await wait_for(assembly.ended, self._ports.clock, limit_s)
        return request

    def wants(self, digest: Digest) -> bool:
        return any(digest in assembly.missing for assembly in self.active)

    def waiting(self) -> list[RequestId]:
        return [key for key, assembly in self.assemblies.items() if assembly.request.state is State.WAITING]

    def repeat_wants(self) -> None:
        for assembly in self.active:
            self._ask_for_relays(assembly)

    def _begin(self, assembly: Assembly) -> None:
        self.assemblies[assembly.request.id] = assembly
        self._tasks.spawn(self._start_or_fail(assembly))

    async def _start_or_fail(self, assembly: Assembly) -> None:
        try:
            await self._start_with_what_is_here(assembly)
        except Exception as error:
            report_bug(error)  # It has no timer yet, so nothing else would ever end it.
            await self.fail(assembly, unexpected(error))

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
            self._on_wants_more()
            if assembly.due:
                self._deadlines.hurry(assembly, *assembly.due)
        await self._finish_if_whole(assembly)

    def _schedule(self, changed: Assembly | None = None) -> None:
        for assembly in self._deadlines.schedule(self.active, changed):
            self._ask_for_relays(assembly)
        self.active.sort(key=lambda other: other.request.deadline_s)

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
            if assembly.request.is_open and not assembly.missing and assembly.request.purpose != "stream":
                try:
                    if not assembly.request.target.startswith(SCRATCH):
                        assembly.request.target = await assembly.output.finish()
                except DiskFault as fault:
                    self._end(assembly, "fault", str(fault))
                else:
                    self._end(assembly, "files are whole")

    def _end(self, assembly: Assembly, step: Step, error: str | None = None) -> None:
        del self.assemblies[assembly.request.id]
        if assembly in self.active:
            self.active.remove(assembly)
        assembly.clear_away()  # First, since after a crash only an open request is cleared away.
        self._journal.end(assembly.request, step, error)
        assembly.ended.set()
        self.closed.emit(assembly.request)
