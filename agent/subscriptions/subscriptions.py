"""Making and ending subscriptions, and telling the coordinator of them."""

from dataclasses import dataclass

from msgspec import structs

from agent.outputs.outputs import Outputs
from agent.ports import Ports
from agent.requests.request import Terms
from agent.requests.resolver import Resolver
from agent.requests.subscriber import Subscriber
from agent.subscriptions.catch_up import CatchUp
from agent.subscriptions.pushed import PushedSubscriptions
from agent.subscriptions.pushes import Pushes
from agent.subscriptions.subscription import Subscription, SubscriptionList
from agent.uplink.control_link import ControlLink
from machine.tasks import Tasks
from protocol.errors import BadInput
from protocol.manifest import Manifest
from protocol.messages.control import MAX_PREFIXES
from protocol.messages.from_agent import Subscribe
from protocol.messages.from_coordinator import Entry
from protocol.messages.list_hashes import listing_hash
from protocol.names import MAX_NAME_BYTES


@dataclass(eq=False)
class Subscriptions:
    """All of a device's subscriptions. `catch_up` requests their files."""

    _ports: Ports
    _tasks: Tasks
    _control: ControlLink
    _outputs: Outputs
    _resolver: Resolver
    _subscriber: Subscriber
    _pushes: Pushes

    def __post_init__(self) -> None:
        clock, tasks, subscriber = self._ports.clock, self._tasks, self._subscriber
        self._list = SubscriptionList(self._ports.journal, clock)
        self.all = self._list.all
        for one in self.all.values():
            if not one.pushed and self._pushes.owns(one.folder):
                raise BadInput(
                    f"--accept-pushes: your subscription to {one.prefix!r} writes there; choose another"
                )
        self.pushed = PushedSubscriptions(clock, tasks, subscriber, self._pushes, self._list)
        self.catch_up = CatchUp(
            clock,
            tasks,
            self._outputs,
            self._resolver,
            subscriber,
            self._list,
            self.pushed,
            self._control,
            self.declare,
        )

    def resume(self) -> None:
        self.pushed.follow()
        if self.all or self._pushes.folder:
            self._tasks.spawn(self._find_disks())

    async def add(
        self, prefix: str, folder: str, patience_s: float, *, new_only: bool, refuses_early: bool = False
    ) -> Subscription:
        """Returns it as it will be once the files that are published now have been requested.

        The name of a published folder means that folder, and not its neighbours that begin alike.
        """
        Terms(patience_s).check()
        if len(prefix.encode(errors="replace")) > MAX_NAME_BYTES:
            raise BadInput(f"no name is longer than {MAX_NAME_BYTES} bytes; use a shorter prefix")
        if self._pushes.owns(folder):
            raise BadInput(f"{self._pushes.folder} is kept for the organiser's pushes; choose another -o")
        entries = await self._resolver.browse(prefix)
        if prefix and any(entry.name.startswith(prefix + "/") for entry in entries):
            prefix += "/"
        entries = [entry for entry in entries if entry.name.startswith(prefix)]
        listed, mount = {one.name: one.version for one in entries}, await self._outputs.mounts.locate(folder)
        subscription = Subscription(prefix, folder, patience_s, refuses_early=refuses_early, mount=mount)
        subscription.versions = dict(listed) if new_only else await self._still_here(subscription, entries)
        obstacle = await self._outputs.obstacle(folder, mount)
        self._check_fits(subscription)
        old = self.all.get(prefix)
        self._list.add(subscription)
        if old and old.pushed:
            self.pushed.cancel_requests(old)
        self.pushed.follow()
        self.catch_up.begin(subscription, entries)
        return structs.replace(subscription, versions=listed, error=obstacle)

    def remove(self, prefix: str) -> Subscription:
        """An owner's subscription leaves its requests open. A pushed one ends for good, with its requests."""
        if not (subscription := self.all.get(prefix) or self.all.get(prefix + "/")):
            raise BadInput(f"there is no subscription to {prefix!r}; `sidehop subscriptions` lists them")
        if subscription.pushed:
            self._pushes.end(subscription.prefix)
        else:
            self._list.remove(subscription)
        self.pushed.follow(fetched=subscription)
        self.declare()
        return subscription

    def covers(self, manifests: list[Manifest]) -> bool:
        """Whether any of these is the version that a subscription knows."""
        return any(
            own.versions.get(one.name) == one.version for own in self.all.values() for one in manifests
        )

    def declare(self) -> None:
        hashes = {key: listing_hash(one.versions.items()) for key, one in self.all.items()}
        self._control.send(Subscribe(hashes, self._pushes.answers(self._list.own_prefixes)))

    def _check_fits(self, subscription: Subscription) -> None:
        if subscription.prefix not in (own := self._list.own_prefixes) and len(own) >= MAX_PREFIXES:
            raise BadInput(
                f"a device can have {MAX_PREFIXES} subscriptions; end one, or use a shorter prefix"
            )
        for other in self.all.values():
            if other.folder == subscription.folder and other.root != subscription.root:
                raise BadInput(
                    f"the subscription to {other.prefix!r} writes to {other.folder}; "
                    "end it, or choose another -o"
                )

    async def _still_here(self, subscription: Subscription, entries: list[Entry]) -> dict[str, int]:
        """The versions that have come to its folder, and have not been deleted. They may have been edited."""
        old = self.all.get(subscription.prefix)
        versions = dict(old.versions) if old and old.folder == subscription.folder else {}
        for entry in entries:
            delivery = self._outputs.deliveries.get(subscription.path_of(entry.name))
            if delivery and delivery.manifest.name == entry.name:
                versions[entry.name] = delivery.manifest.version
        paths = {name: subscription.path_of(name) for name in versions}
        deleted = await self._outputs.deleted(paths.values(), subscription.mount)
        return {name: version for name, version in versions.items() if paths[name] not in deleted}

    async def _find_disks(self) -> None:
        """Now, since a disk that is away when the next file is published could not be told from a folder."""
        if self._pushes.folder:
            await self._outputs.mounts.locate(self._pushes.folder)
        for subscription in [one for one in self.all.values() if not one.mount]:
            subscription.mount = await self._outputs.mounts.locate(subscription.folder)
            self._list.save(subscription)
