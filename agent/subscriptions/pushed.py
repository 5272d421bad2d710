"""Keeping a subscription for each push that the device takes."""

import logging
import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass

from agent.requests.request import Request, Terms
from agent.requests.subscriber import Subscriber
from agent.subscriptions.pushes import Pushes
from agent.subscriptions.subscription import Subscription, SubscriptionList
from machine.clock import Clock
from machine.tasks import Tasks
from protocol.errors import BadInput, DiskFault
from protocol.messages.from_coordinator import Entry

log = logging.getLogger(__name__)


@dataclass(eq=False)
class PushedSubscriptions:
    """The owner's own subscriptions come first, and a push that ends takes its requests with it."""

    _clock: Clock
    _tasks: Tasks
    _subscriber: Subscriber
    _pushes: Pushes
    _list: SubscriptionList

    def follow(self, fetched: Subscription | None = None) -> None:
        """What `fetched` got is not requested again."""
        folder, answers = self._pushes.folder, self._pushes.answers(self._list.own_prefixes)
        taken = {prefix: self._pushes.offered[prefix] for prefix in answers if answers[prefix] == "takes"}
        pushed = [one for one in self._list.all.values() if one.pushed]
        known = {
            name: version for one in pushed if one.folder == folder for name, version in one.versions.items()
        } | (fetched.versions if fetched else {})
        for one in pushed:
            if one.prefix not in taken or one.folder != folder:
                self._list.remove(one)
        for prefix, patience_s in taken.items():
            assert folder
            if not (subscription := self._list.all.get(prefix)):
                log.info("the organiser has pushed %r, which lands in %s", prefix, folder)
                versions = {name: version for name, version in known.items() if name.startswith(prefix)}
                subscription = Subscription(prefix, folder, patience_s, versions, pushed=True)
            subscription.patience_s = patience_s
            self._list.add(subscription)
        for one in pushed:
            self.cancel_requests(one)
        self._bring_forward(taken)

    def _is_owners_matter(self, name: str) -> bool:
        """The owner has subscribed to this file, or has ended a push of it, so no push fetches it."""
        return name.startswith(self._list.own_prefixes) or self._pushes.is_ended(name)

    def is_passed_over(self, entry: Entry) -> bool:
        """Whether a push leaves this file to the owner, or to another push that has requested it."""
        return self._is_owners_matter(entry.name) or any(
            one.versions.get(entry.name) == entry.version for one in self._list.all.values() if one.pushed
        )

    def _bring_forward(self, pushes: Mapping[str, float]) -> None:
        """A file that is waiting takes the shortest wait of the pushes that cover it."""
        for assembly in list(self._subscriber.assemblies.values()) if pushes else ():
            request = assembly.request
            covering = (key for key in pushes if any(one.name.startswith(key) for one in assembly.manifests))
            wait_s = min(map(pushes.__getitem__, covering), default=math.inf)
            if request.target == self._pushes.folder and self._clock.now() + wait_s < request.deadline_s:
                with suppress(DiskFault):
                    self._subscriber.acceptance.join(request.name, request.target, Terms(wait_s, within=""))

    def cancel_requests(self, pushed: Subscription) -> None:
        """The requests of a pushed subscription that no push still stands behind."""
        standing = tuple(
            key for key, one in self._list.all.items() if one.pushed and one.folder == pushed.folder
        )
        for assembly in self._subscriber.assemblies.values():
            request, names = assembly.request, [one.name for one in assembly.manifests]
            is_its = (
                request.purpose == "subscription" and request.target == pushed.folder and request.within == ""
            )
            backed = {
                name for name in names if name.startswith(standing) and not self._is_owners_matter(name)
            }
            if is_its and any(name.startswith(pushed.prefix) and name not in backed for name in names):
                # The rest of a batch is requested again, since the coordinator then sees that it is lacking.
                for one in self._list.all.values():
                    if one.pushed and (own := sorted(name for name in backed if name in one.versions)):
                        self._list.forget(one, own)
                self._tasks.spawn(self._cancel(request, keeps=bool(backed)))

    async def _cancel(self, request: Request, *, keeps: bool) -> None:
        with suppress(BadInput):  # It has ended meanwhile.
            await self._subscriber.cancel(request.id, keeps=keeps)
