"""Opening a request for each new file or version under a subscribed prefix, or each batch of small ones."""

import asyncio
import logging
import operator
from collections import Counter, deque
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass

from agent.outputs.deliveries import Delivery
from agent.outputs.outputs import Outputs
from agent.outputs.placement import MAX_NOTES
from agent.requests.assembly import Assembly
from agent.requests.request import Request, State, Terms
from agent.requests.resolver import Resolver
from agent.requests.subscriber import Subscriber
from agent.subscriptions.pushed import PushedSubscriptions
from agent.subscriptions.subscription import Subscription, SubscriptionList
from agent.uplink.control_link import ControlLink
from machine.clock import Clock
from machine.signal import Signal
from machine.tasks import Tasks
from protocol.batch import MAX_BATCH_BYTES, SMALL_BYTES
from protocol.errors import BadInput, SidehopError
from protocol.manifest import SignedManifest
from protocol.messages.from_coordinator import Entry
from protocol.units import HOUR_S

log = logging.getLogger(__name__)

RETRY_S = HOUR_S
FEW_FILES = 32
"""So many are looked up and requested one by one."""
MAX_BATCH_FILES = 500


@dataclass(eq=False)
class CatchUp:
    """Works in the background, on one subscription at a time. What fails is tried again hourly."""

    _clock: Clock
    _tasks: Tasks
    _outputs: Outputs
    _resolver: Resolver
    _subscriber: Subscriber
    _list: SubscriptionList
    _pushed: PushedSubscriptions
    _control: ControlLink
    _declare: Callable[[], None]

    def __post_init__(self) -> None:
        self.unopened: Counter[str] = Counter()
        """By prefix, the files that have been listed and are yet to be requested."""
        self.unresolved: dict[str, list[Entry]] = {}
        """By prefix, the files that an offline device cannot request until a peer brings their pages."""
        self.unresolved_changed: Signal[[]] = Signal()
        self._lock = asyncio.Lock()
        self._news: set[str] = set()
        """Prefixes that are yet to be listed again. One listing covers any amount of news."""
        self._alone: set[str] = set()
        """Files of batches that have failed, until they have come."""
        self._is_retry_set = False
        self._subscriber.closed.connect(self._note_end)

    @property
    def is_listing(self) -> bool:
        return bool(self._news) or self._lock.locked()

    def begin(self, subscription: Subscription, entries: list[Entry]) -> None:
        """With the listing that a new subscription was made from."""
        self.unopened[subscription.prefix] = len(self._due(subscription, entries))
        self._tasks.spawn(self._begin(subscription, entries))

    def hear_all(self) -> None:
        """The bulletin is all that an offline device hears."""
        for prefix in () if self._control.is_online else self._list.all:
            self.hear(prefix)

    def hear(self, prefix: str) -> None:
        if prefix in self._list.all and prefix not in self._news:
            self._news.add(prefix)
            self._tasks.spawn(self._list_again(prefix))

    async def _begin(self, subscription: Subscription, entries: list[Entry]) -> None:
        async with self._lock:
            await self._request_all(subscription, entries)
        self._declare()

    async def _list_again(self, prefix: str) -> None:
        async with self._lock:
            self._news.discard(prefix)
            if subscription := self._list.all.get(prefix):
                subscription.error = None
                try:
                    entries = await self._resolver.browse(prefix)
                except SidehopError as error:
                    self._fail(subscription, str(error))
                else:
                    await self._request_all(subscription, entries)

    async def _request_all(self, subscription: Subscription, entries: list[Entry]) -> None:
        if self._control.is_online:  # A bulletin may be older than what has been requested.
            listed = {entry.name for entry in entries}
            subscription.versions = {name: at for name, at in subscription.versions.items() if name in listed}
        try:
            await self._request_due(subscription, entries)
        except SidehopError as error:
            self._fail(subscription, str(error))
        if self._list.stands(subscription) or subscription.prefix not in self._list.all:
            del self.unopened[subscription.prefix]
            self._note_unresolved(subscription, entries)
        self._list.save(subscription)

    def _note_unresolved(self, subscription: Subscription, entries: list[Entry]) -> None:
        before = self.unresolved.pop(subscription.prefix, None)
        if not self._control.is_online and (left := self._due(subscription, entries)):
            self.unresolved[subscription.prefix] = left
        if self.unresolved.get(subscription.prefix) != before:
            self.unresolved_changed.emit()

    def _due(self, subscription: Subscription, entries: list[Entry]) -> list[Entry]:
        """Only the coordinator itself can take a file back a version, after a backup has been restored."""
        is_due = operator.ne if self._control.is_online else operator.gt
        return [entry for entry in entries if is_due(entry.version, subscription.versions.get(entry.name, 0))]

    async def _request_due(self, subscription: Subscription, entries: list[Entry]) -> None:
        due = []
        for entry in self._due(subscription, entries):
            if subscription.pushed and self._pushed.is_passed_over(entry):
                subscription.versions[entry.name] = entry.version
            else:
                due.append(entry)
        if not (due and self._list.stands(subscription)):
            return
        self.unopened[subscription.prefix] = len(due)
        subscription.mount = subscription.mount or await self._outputs.mounts.locate(subscription.folder)
        names = await self._beside_open_batches(subscription, due, entries)
        known: dict[str, SignedManifest] = {}
        if len(names) > FEW_FILES:
            known = {
                one.read().name: one for one in await self._resolver.resolve_all(subscription.prefix, names)
            }
            names = [name for name in names if name in known]
        groups, left = deque(self._groups(subscription, names, known)), len(names)
        while groups and self._list.stands(subscription):
            self.unopened[subscription.prefix], group = left, groups.popleft()
            try:
                await self._request(subscription, group, known)
            except SidehopError as error:
                if len(group) > 1:
                    groups.extendleft([name] for name in reversed(group))
                    continue
                self._fail(subscription, str(error))
            left -= len(group)

    async def _beside_open_batches(
        self, subscription: Subscription, due: list[Entry], entries: list[Entry]
    ) -> list[str]:
        """The files to request. A batch with an outdated file gives way, and its others are asked anew."""
        names, listed = {entry.name: None for entry in due}, {entry.name: entry.version for entry in entries}
        for assembly in list(self._subscriber.assemblies.values()):
            request, files = assembly.request, assembly.manifests
            if not (
                _is_for(subscription, request) and len(files) > 1 and any(one.name in names for one in files)
            ):
                continue
            if all(listed.get(one.name, one.version) == one.version for one in files):
                self._subscriber.acceptance.join(request.name, request.target, _terms(subscription))
                for one in files:
                    if one.name in names:
                        del names[one.name]
                        subscription.versions[one.name] = one.version
            elif request.is_open:
                for other in self._list.all.values():
                    if _is_for(other, request) and (
                        own := [one.name for one in files if one.name in other.versions]
                    ):
                        self._list.forget(other, own)
                        if other is not subscription:
                            self.hear(other.prefix)
                names |= {one.name: None for one in files if one.name in listed}
                await self._subscriber.cancel(request.id, keeps=True)
        return sorted(names)

    def _groups(
        self, subscription: Subscription, names: list[str], known: Mapping[str, SignedManifest]
    ) -> Iterator[list[str]]:
        """The files of each request. Offline, those that have come must not wait for a later publication."""
        for some in [names] if self._control.is_online else self._resolver.by_publication(names):
            yield from self._batches(subscription, some, known)

    def _batches(
        self, subscription: Subscription, names: list[str], known: Mapping[str, SignedManifest]
    ) -> Iterator[list[str]]:
        """An outside origin may refuse one file, so its files go alone."""
        batch: list[str] = []
        size_bytes, terms = 0, _terms(subscription)
        for name in names:
            manifest = known[name].read() if known else None
            is_alone = name in self._alone or self._subscriber.acceptance.writing(
                name, subscription.folder, terms
            )
            if is_alone or not manifest or manifest.url or manifest.size_bytes > SMALL_BYTES:
                yield [name]
                continue
            batch.append(name)
            size_bytes += manifest.size_bytes
            if len(batch) == MAX_BATCH_FILES or size_bytes >= MAX_BATCH_BYTES:
                yield batch
                batch, size_bytes = [], 0
        if batch:
            yield batch

    async def _request(
        self, subscription: Subscription, names: list[str], known: Mapping[str, SignedManifest]
    ) -> None:
        terms = _terms(subscription)
        manifests = [known[name] for name in names] if known else await self._resolver.resolve(names[0], ())
        for name in names:
            await self._recall_earlier(subscription, name)
        title = names[0] if len(names) == 1 else f"{names[0]} and {len(names) - 1} more"
        older = self._subscriber.acceptance.writing(title, subscription.folder, terms)
        if older and older.request.manifests != manifests:
            await self._subscriber.cancel(older.request.id, keeps=True)
        if subscription.pushed and not self._list.stands(subscription):
            return  # It has been ended meanwhile.
        files = [signed.read() for signed in manifests]
        if any(map(self._resolver.is_barred, files)):
            raise BadInput(f"{title!r} has been withdrawn; `sidehop catalogue` lists what is published")
        await self._subscriber.acceptance.open(title, manifests, subscription.folder, terms)
        subscription.versions |= {name: one.version for name, one in zip(names, files, strict=False)}
        if subscription.pushed and not self._list.stands(subscription):
            self._pushed.cancel_requests(subscription)

    async def _recall_earlier(self, subscription: Subscription, name: str) -> None:
        """Release 0.1.0 kept no record of its files, which would all be taken for the owner's work."""
        if not (version := subscription.versions.get(name)):
            return
        path, deliveries = subscription.path_of(name), self._outputs.deliveries
        is_unrecorded = not deliveries.get(path) and not deliveries.alike(path)
        if is_unrecorded and (earlier := await self._resolver.earlier(name, version)):
            deliveries.record({path: Delivery(path, earlier, subscription.mount)})

    def _note_end(self, assembly: Assembly) -> None:
        request = assembly.request
        has_failed = request.state is State.FAILED
        if request.purpose != "subscription":
            return
        is_batch, names = len(assembly.manifests) > 1, [one.name for one in assembly.manifests]
        if request.state is State.DONE:
            self._alone.difference_update(names)
        for subscription in self._list.all.values() if has_failed or request.notes else ():
            own = [name for name in names if name in subscription.versions]
            if subscription.folder == request.target and own:
                if has_failed:
                    self._list.forget(subscription, own)
                    self._fail(subscription, request.error or "")
                    if is_batch:
                        # One file that cannot be had must not keep the others away. A withdrawn one is gone.
                        if not any(map(self._resolver.is_barred, assembly.manifests)):
                            self._alone.update(own)
                        self.hear(subscription.prefix)
                elif request.state is State.DONE:
                    notes = [note for note in subscription.notes if note not in request.notes]
                    subscription.notes = [*notes, *request.notes][-MAX_NOTES:]
                self._list.save_soon(subscription)

    def _fail(self, subscription: Subscription, cause: str) -> None:
        if cause != subscription.error:
            log.warning("subscription to %r: %s", subscription.prefix, cause)
        subscription.error = cause
        if not self._is_retry_set:
            self._is_retry_set = True
            self._clock.call_at(self._clock.now() + RETRY_S, self._retry)

    def _retry(self) -> None:
        self._is_retry_set = False
        self._declare()
        self.hear_all()


def _is_for(subscription: Subscription, request: Request) -> bool:
    place = request.purpose, request.target, request.within
    return place == ("subscription", subscription.folder, subscription.root)


def _terms(subscription: Subscription) -> Terms:
    return Terms(
        subscription.patience_s,
        purpose="subscription",
        within=subscription.root,
        refuses_early=subscription.refuses_early,
        mount=subscription.mount,
    )
