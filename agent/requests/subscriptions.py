"""Standing orders: get whatever is published under a prefix."""

import asyncio
import logging
import math
from collections.abc import Mapping
from contextlib import suppress

from msgspec import Struct, field

from agent.journal_table import JournalTable
from agent.ports import Ports
from agent.requests.pushes import Pushes
from agent.requests.request import Request, State, Terms
from agent.requests.resolver import Resolver
from agent.requests.subscriber import Subscriber
from agent.uplink.control_link import ControlLink
from machine.tasks import Tasks
from protocol.errors import BadInput, DiskFault, SidehopError
from protocol.messages.control import MAX_PREFIXES, Entry, Subscribe
from protocol.messages.list_hashes import listing_hash
from protocol.names import MAX_NAME_BYTES
from protocol.units import HOUR_S

log = logging.getLogger(__name__)

RETRY_S = HOUR_S


class Subscription(Struct):
    """A prefix of the catalogue that is mirrored in a folder."""

    prefix: str
    folder: str
    patience_s: float
    versions: dict[str, int] = field(default_factory=dict)
    """Of the files that have been requested, or passed over."""
    error: str | None = None
    pushed: bool = False
    """By the organiser. All pushes share one folder, which mirrors the whole catalogue."""
    refuses_early: bool = False

    @property
    def root(self) -> str:
        """The published folder that `folder` mirrors."""
        return "" if self.pushed else self.prefix.rpartition("/")[0]


class Subscriptions:
    """Opens a request for each new file or version under a subscribed prefix."""

    def __init__(
        self,
        ports: Ports,
        tasks: Tasks,
        control: ControlLink,
        resolver: Resolver,
        subscriber: Subscriber,
        pushes: Pushes,
    ) -> None:
        self._clock = ports.clock
        self._tasks = tasks
        self._control = control
        self._resolver = resolver
        self._subscriber = subscriber
        self._pushes = pushes
        self._table = JournalTable(ports.journal, "subscriptions", Subscription)
        self.all = self._table.load()
        for one in self.all.values():
            if not one.pushed and pushes.owns(one.folder):
                raise BadInput(
                    f"--accept-pushes: your subscription to {one.prefix!r} writes there; choose another"
                )
        self._lock = asyncio.Lock()
        self._news: set[str] = set()
        """Prefixes that are yet to be listed again. One listing covers any amount of news."""
        self._is_retry_set = False
        subscriber.closed.connect(self._note_end)

    async def add(
        self, prefix: str, folder: str, patience_s: float, *, new_only: bool, refuses_early: bool = False
    ) -> Subscription:
        """The name of a published folder means that folder, and not its neighbours that begin alike."""
        Terms(patience_s).check()
        if len(prefix.encode(errors="replace")) > MAX_NAME_BYTES:
            raise BadInput(f"no name is longer than {MAX_NAME_BYTES} bytes; use a shorter prefix")
        if self._pushes.owns(folder):
            raise BadInput(f"{self._pushes.folder} is kept for the organiser's pushes; choose another -o")
        entries = await self._resolver.browse(prefix)
        if prefix and any(entry.name.startswith(prefix + "/") for entry in entries):
            prefix += "/"
        if prefix not in (own := self._own_prefixes()) and len(own) >= MAX_PREFIXES:
            raise BadInput(
                f"a device can have {MAX_PREFIXES} subscriptions; end one, or use a shorter prefix"
            )
        old, subscription = (
            self.all.get(prefix),
            Subscription(prefix, folder, patience_s, refuses_early=refuses_early),
        )
        for other in self.all.values():
            if other.folder == folder and other.root != subscription.root:
                raise BadInput(
                    f"the subscription to {other.prefix!r} writes to {folder}; end it, or choose another -o"
                )
        if new_only:
            subscription.versions = {one.name: one.version for one in entries if one.name.startswith(prefix)}
        elif old and old.folder == folder:
            subscription.versions = old.versions
        self._table.commit({prefix: subscription})
        self.all[prefix] = subscription
        if old and old.pushed:
            self._cancel_requests(old)
        self.follow_pushes()
        await self._catch_up(prefix)
        self.declare()
        return subscription

    def remove(self, prefix: str) -> Subscription:
        """An owner's subscription leaves its requests open. A pushed one ends for good, with its requests."""
        if not (subscription := self.all.get(prefix) or self.all.get(prefix + "/")):
            raise BadInput(f"there is no subscription to {prefix!r}; `sidehop subscriptions` lists them")
        if subscription.pushed:
            self._pushes.end(subscription.prefix)
        else:
            self._table.commit({subscription.prefix: None})
            del self.all[subscription.prefix]
        self.follow_pushes(fetched=subscription)
        self.declare()
        return subscription

    def follow_pushes(self, fetched: Subscription | None = None) -> None:
        """Keep a subscription for each push that is taken. What `fetched` got is not paid for again."""
        folder, answers = self._pushes.folder, self._pushes.answers(self._own_prefixes())
        taken = {prefix: self._pushes.offered[prefix] for prefix in answers if answers[prefix] == "takes"}
        known = {
            name: version
            for one in self.all.values()
            if one.pushed and one.folder == folder
            for name, version in one.versions.items()
        } | (fetched.versions if fetched else {})
        pushed = [one for one in self.all.values() if one.pushed]
        for one in pushed:
            if one.prefix not in taken or one.folder != folder:
                self._table.erase([one.prefix])
                del self.all[one.prefix]
        for prefix, patience_s in taken.items():
            assert folder
            if prefix not in self.all:
                log.info("the organiser has pushed %r, which lands in %s", prefix, folder)
                versions = {name: version for name, version in known.items() if name.startswith(prefix)}
                self.all[prefix] = Subscription(prefix, folder, patience_s, versions, pushed=True)
            self.all[prefix].patience_s = patience_s
            self._save(self.all[prefix])
        for one in pushed:
            self._cancel_requests(one)
        self._bring_forward(taken)

    def declare(self) -> None:
        hashes = {key: listing_hash(one.versions.items()) for key, one in self.all.items()}
        self._control.send(Subscribe(hashes, self._pushes.answers(self._own_prefixes())))

    def hear(self, prefix: str) -> None:
        if prefix in self.all and prefix not in self._news:
            self._news.add(prefix)
            self._tasks.spawn(self._catch_up(prefix))

    async def _catch_up(self, prefix: str) -> None:
        async with self._lock:
            self._news.discard(prefix)
            if not (subscription := self.all.get(prefix)):
                return
            subscription.error = None
            try:
                entries = {entry.name: entry for entry in await self._resolver.browse(prefix)}
            except SidehopError as error:
                self._fail(subscription, str(error))
                return
            subscription.versions = {
                name: at for name, at in subscription.versions.items() if name in entries
            }
            for entry in entries.values():
                if subscription.versions.get(entry.name) != entry.version and self._stands(subscription):
                    await self._request(subscription, entry)
            self._save(subscription)

    async def _request(self, subscription: Subscription, entry: Entry) -> None:
        if subscription.pushed and self._is_passed_over(entry):
            subscription.versions[entry.name] = entry.version
            return
        terms = Terms(
            subscription.patience_s,
            purpose="subscription",
            within=subscription.root,
            refuses_early=subscription.refuses_early,
        )
        try:
            manifests = await self._resolver.resolve(entry.name, ())
            older = self._subscriber.writing(entry.name, subscription.folder, terms)
            if older and older.request.manifests != manifests:
                await self._subscriber.cancel(older.request.id)
            if subscription.pushed and not self._stands(subscription):
                return  # It has been ended meanwhile.
            self._subscriber.open(entry.name, manifests, subscription.folder, terms)
        except SidehopError as error:
            self._fail(subscription, str(error))
        else:
            subscription.versions[entry.name] = manifests[0].read().version

    def _own_prefixes(self) -> tuple[str, ...]:
        return tuple(prefix for prefix, one in self.all.items() if not one.pushed)

    def _is_owners_matter(self, name: str) -> bool:
        """The owner has subscribed to this file, or has ended a push of it, so no push fetches it."""
        return name.startswith(self._own_prefixes()) or self._pushes.is_ended(name)

    def _is_passed_over(self, entry: Entry) -> bool:
        """Whether a push leaves this file to the owner, or to another push that has requested it."""
        return self._is_owners_matter(entry.name) or any(
            one.versions.get(entry.name) == entry.version for one in self.all.values() if one.pushed
        )

    def _bring_forward(self, pushes: Mapping[str, float]) -> None:
        """A file that is waiting takes the shortest wait of the pushes that cover it."""
        for assembly in list(self._subscriber.assemblies.values()) if pushes else ():
            request = assembly.request
            wait_s = min((pushes[key] for key in pushes if request.name.startswith(key)), default=math.inf)
            if request.target == self._pushes.folder and self._clock.now() + wait_s < request.deadline_s:
                with suppress(DiskFault):
                    self._subscriber.join(request.name, request.target, Terms(wait_s, within=""))

    def _cancel_requests(self, pushed: Subscription) -> None:
        """The requests of a pushed subscription that no push still stands behind."""
        standing = tuple(key for key, one in self.all.items() if one.pushed and one.folder == pushed.folder)
        for assembly in self._subscriber.assemblies.values():
            request, name = assembly.request, assembly.request.name
            is_its = (
                request.purpose == "subscription" and request.target == pushed.folder and request.within == ""
            )
            is_backed = name.startswith(standing) and not self._is_owners_matter(name)
            if is_its and name.startswith(pushed.prefix) and not is_backed:
                self._tasks.spawn(self._cancel(request))

    async def _cancel(self, request: Request) -> None:
        with suppress(BadInput):  # It has ended meanwhile.
            await self._subscriber.cancel(request.id)

    def _note_end(self, request: Request) -> None:
        if request.purpose == "subscription" and request.state is State.FAILED:
            for subscription in self.all.values():
                if subscription.folder == request.target and request.name in subscription.versions:
                    del subscription.versions[request.name]
                    self._fail(subscription, request.error or "")
                    self._save(subscription)

    def _fail(self, subscription: Subscription, cause: str) -> None:
        log.warning("subscription to %r: %s", subscription.prefix, cause)
        subscription.error = cause
        if not self._is_retry_set:
            self._is_retry_set = True
            self._clock.call_at(self._clock.now() + RETRY_S, self._retry)

    def _retry(self) -> None:
        self._is_retry_set = False
        self.declare()

    def _stands(self, subscription: Subscription) -> bool:
        return self.all.get(subscription.prefix) is subscription

    def _save(self, subscription: Subscription) -> None:
        if self._stands(subscription):
            self._table.note({subscription.prefix: subscription})
