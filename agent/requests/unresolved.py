"""Requests that wait for their name to become known, since the coordinator is out of reach."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass

from agent.bulletin.known_catalogue import KnownCatalogue
from agent.listings.page_fetcher import PageFetcher
from agent.ports import Ports
from agent.requests.assembly import Assembly
from agent.requests.request import Request, Target, Terms
from agent.requests.resolver import Resolver
from agent.requests.subscriber import Subscriber
from agent.uplink.control_link import ControlLink
from machine.tasks import Alarm, Chore, Tasks
from protocol.errors import BadInput, DiskFault, JobFailed, Unreachable
from protocol.identity import DeviceId
from protocol.letters.letter import MAX_REQUESTS
from protocol.units import MINUTE_S


@dataclass(eq=False)
class UnresolvedRequests:
    """Each is tried again as news comes. Only the coordinator itself can say that a name does not exist."""

    _ports: Ports
    _tasks: Tasks
    _control: ControlLink
    _subscriber: Subscriber
    _resolver: Resolver
    _catalogue: KnownCatalogue
    _page_fetcher: PageFetcher
    _in_range: Collection[DeviceId]

    def __post_init__(self) -> None:
        self._waiting = {key: one for key, one in self._subscriber.requests.items() if one.is_unresolved}
        self._chore = Chore(self._tasks, self._resolve_all)
        self._alarm = Alarm(self._ports.clock, self.review)

    def waiting(self) -> list[Request]:
        self._waiting = {key: one for key, one in self._waiting.items() if one.is_open and one.is_unresolved}
        return list(self._waiting.values())

    def join(self, name: str, target: Target, terms: Terms) -> Request | None:
        """The one that this repeats, brought forward if this is less patient."""
        for request in self.waiting():
            if request.name == name and request.target in (target.path, target.path_if_file):
                self._subscriber.acceptance.repeat_unresolved(request, terms)
                return request
        return None

    async def add(self, name: str, target: Target, terms: Terms) -> Request:
        terms = await self._subscriber.acceptance.with_mount(target, terms)
        if request := self.join(name, target, terms):
            return request
        if len(self._waiting) >= MAX_REQUESTS:
            raise BadInput(
                f"{MAX_REQUESTS} requests wait for their names already; cancel some, or wait for news"
            )
        request = self._subscriber.acceptance.open_unresolved(name, target, terms)
        self._waiting[request.id] = request
        self.review()  # The news may have come while the name was being looked up.
        return request

    def review(self, *_: object) -> None:
        if self._waiting:
            self._chore.begin()

    def follow_catalogue(self) -> None:
        self.renew_outdated(self._subscriber.active)
        self.review()

    def renew_outdated(self, assemblies: Iterable[Assembly]) -> None:
        """Nobody carries a version that has been replaced, so a request for one changes to the new one."""
        if not self._control.is_online:
            for assembly in filter(self._is_outdated, assemblies):
                self._tasks.spawn(self._start_over(assembly))

    def _is_outdated(self, assembly: Assembly) -> bool:
        return assembly.request.purpose == "get" and any(
            (entry := self._catalogue.entry(one.name))
            and entry.version > one.version
            and not assembly.missing.keys().isdisjoint(one.digests)
            for one in assembly.manifests
        )

    async def _start_over(self, assembly: Assembly) -> None:
        await self._subscriber.unresolve(assembly)
        self._waiting[assembly.request.id] = assembly.request
        self.review()

    async def _resolve_all(self) -> None:
        for request in self.waiting():
            if self._control.is_online or self._catalogue.lookup(request.name):
                await self._resolve(request)
        names = (entry.name for one in self.waiting() for entry in self._catalogue.lookup(one.name))
        self._page_fetcher.seek("requests", self._catalogue.pages(names))

    async def _resolve(self, request: Request) -> None:
        try:
            await self._subscriber.acceptance.resolve(
                request, await self._resolver.resolve(request.name, self._in_range)
            )
        except Unreachable:
            if self._control.is_online:
                self._alarm.by(self._ports.clock.now() + MINUTE_S)
        except DiskFault:
            self._alarm.by(self._ports.clock.now() + MINUTE_S)
        except (BadInput, JobFailed) as error:
            self._subscriber.end_unresolved(request, "fault", str(error))
