"""Accepting a request, or joining it to the open one that it repeats."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

from msgspec.structs import replace

from agent.outputs.outputs import Outputs
from agent.ports import Ports
from agent.requests.assembly import Assembly
from agent.requests.blocked import BlockedRequests
from agent.requests.deadlines import Deadlines
from agent.requests.journal import RequestJournal
from agent.requests.request import Request, Target, Terms, place_of
from protocol.errors import BadInput, DiskFault
from protocol.manifest import SignedManifest
from protocol.messages.control import MAX_OPEN_REQUESTS
from protocol.messages.report_entries import RequestId


@dataclass(eq=False)
class Acceptance:
    """What it accepts is journalled first, and then handed to the subscriber."""

    _ports: Ports
    _outputs: Outputs
    _journal: RequestJournal
    _deadlines: Deadlines
    _blocked: BlockedRequests
    _by_place: Mapping[tuple[str, str], Assembly]
    """One for each open request."""
    _begin: Callable[[Assembly], None]
    _ask_for_relays: Callable[[Assembly], None]
    _on_change: Callable[[], None]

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
        if self._blocked.is_waiting(assembly) and not self._blocked.blocks[assembly].is_in_use:
            request.mount = terms.mount  # The owner may have given that disk up.
        self._journal.save(request)
        if assembly in self._deadlines.active:
            self._deadlines.schedule(assembly)
        self._on_change()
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
        self._on_change()
        return request

    async def with_mount(self, target: Target, terms: Terms) -> Terms:
        """The disk may be away by the time that an unresolved request comes to look for it."""
        return replace(terms, mount=await self._outputs.mounts.locate(target.path))

    def repeat_unresolved(self, request: Request, terms: Terms) -> None:
        terms.check()
        self._deadlines.bring_forward(request, terms)
        self._journal.save(request)
        self._on_change()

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

    def open_scratch(self, name: str, manifests: list[SignedManifest], target: str, terms: Terms) -> Request:
        """Accept a request whose files are never kept."""
        joined = self._join_or_admit(name, target, terms)
        return joined or self._accept(self._draft(name, manifests, target, terms), terms)

    def _join_or_admit(self, name: str, target: str, terms: Terms) -> Request | None:
        terms.check()
        if joined := self.join(name, target, terms):
            return joined
        if len(self._by_place) >= MAX_OPEN_REQUESTS:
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
