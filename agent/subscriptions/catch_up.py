"""Opening a request for each new file or version under a subscribed prefix."""

import asyncio
import logging
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass

from agent.outputs.deliveries import Delivery
from agent.outputs.outputs import Outputs
from agent.outputs.placement import MAX_NOTES
from agent.requests.request import Request, State, Terms
from agent.requests.resolver import Resolver
from agent.requests.subscriber import Subscriber
from agent.subscriptions.pushed import PushedSubscriptions
from agent.subscriptions.subscription import Subscription, SubscriptionList
from machine.clock import Clock
from machine.tasks import Tasks
from protocol.errors import SidehopError
from protocol.messages.control import Entry
from protocol.units import HOUR_S

log = logging.getLogger(__name__)

RETRY_S = HOUR_S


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
    _declare: Callable[[], None]

    def __post_init__(self) -> None:
        self.unopened: Counter[str] = Counter()
        """By prefix, the files that have been listed and are yet to be requested."""
        self._lock = asyncio.Lock()
        self._news: set[str] = set()
        """Prefixes that are yet to be listed again. One listing covers any amount of news."""
        self._is_retry_set = False
        self._subscriber.closed.connect(self._note_end)

    def begin(self, subscription: Subscription, entries: list[Entry]) -> None:
        """With the listing that a new subscription was made from."""
        self.unopened[subscription.prefix] = len(_due(subscription, entries))
        self._tasks.spawn(self._begin(subscription, entries))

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
        listed = {entry.name for entry in entries}
        subscription.versions = {name: at for name, at in subscription.versions.items() if name in listed}
        for done, entry in enumerate(due := _due(subscription, entries)):
            if self._list.stands(subscription):
                self.unopened[subscription.prefix] = len(due) - done
                try:
                    await self._request(subscription, entry)
                except SidehopError as error:
                    self._fail(subscription, str(error))
        if self._list.stands(subscription) or subscription.prefix not in self._list.all:
            del self.unopened[subscription.prefix]
        self._list.save(subscription)

    async def _request(self, subscription: Subscription, entry: Entry) -> None:
        if subscription.pushed and self._pushed.is_passed_over(entry):
            subscription.versions[entry.name] = entry.version
            return
        subscription.mount = subscription.mount or await self._outputs.mounts.locate(subscription.folder)
        terms = Terms(
            subscription.patience_s,
            purpose="subscription",
            within=subscription.root,
            refuses_early=subscription.refuses_early,
            mount=subscription.mount,
        )
        manifests = await self._resolver.resolve(entry.name, ())
        await self._recall_earlier(subscription, entry.name)
        older = self._subscriber.writing(entry.name, subscription.folder, terms)
        if older and older.request.manifests != manifests:
            await self._subscriber.cancel(older.request.id, keeps=True)
        if subscription.pushed and not self._list.stands(subscription):
            return  # It has been ended meanwhile.
        await self._subscriber.open(entry.name, manifests, subscription.folder, terms)
        subscription.versions[entry.name] = manifests[0].read().version
        if subscription.pushed and not self._list.stands(subscription):
            self._pushed.cancel_requests(subscription)

    async def _recall_earlier(self, subscription: Subscription, name: str) -> None:
        """Release 0.1.0 kept no record of its files, which would all be taken for the owner's work."""
        path, deliveries = subscription.path_of(name), self._outputs.deliveries
        version = subscription.versions.get(name)
        is_unrecorded = not deliveries.get(path) and not deliveries.alike(path)
        if version and is_unrecorded and (earlier := await self._resolver.earlier(name, version)):
            deliveries.record({path: Delivery(path, earlier, subscription.mount)})

    def _note_end(self, request: Request) -> None:
        has_failed = request.state is State.FAILED
        if request.purpose != "subscription" or not (has_failed or request.notes):
            return
        for subscription in self._list.all.values():
            if subscription.folder == request.target and request.name in subscription.versions:
                if has_failed:
                    del subscription.versions[request.name]
                    self._fail(subscription, request.error or "")
                elif request.state is State.DONE:
                    notes = [note for note in subscription.notes if note not in request.notes]
                    subscription.notes = [*notes, *request.notes][-MAX_NOTES:]
                self._list.save(subscription)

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


def _due(subscription: Subscription, entries: list[Entry]) -> list[Entry]:
    return [entry for entry in entries if subscription.versions.get(entry.name) != entry.version]
