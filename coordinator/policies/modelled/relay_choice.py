"""Whom to ask to relay a segment, and how many. `relaying.py` reserves their slots."""

from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import zip_longest

from coordinator.estimates.contact_rates import ContactRates
from coordinator.estimates.demand import Demand
from coordinator.fleet.devices import Device, Fleet
from coordinator.orders.seed_orders import SeedOrders
from coordinator.policies.interface import Modelled
from coordinator.policies.modelled.placement import Unit
from coordinator.policies.modelled.renewal import Plan
from coordinator.settings import CoordinatorSettings
from protocol.identity import DeviceId
from protocol.manifest import Segment

_CIRCLE = 20
"""How far down a relay's own contacts a feeder is looked for."""


@dataclass(eq=False)
class Need:
    """A segment that a request lacks."""

    segment: Segment
    unit: Unit | None = None
    """Unknown after a restart, until the subscriber repeats its want."""
    share: float = 1.0
    """Of the relays that the plan gives it."""
    luck: float = 0.0
    """Below one. It rounds that share, so that the requests of a surge get the right number between them."""
    relays: dict[DeviceId, DeviceId | None] = field(default_factory=dict)
    """For a friend of a friend, the relay that it feeds."""


class RelayChoice:
    def __init__(
        self,
        settings: CoordinatorSettings,
        policy: Modelled,
        fleet: Fleet,
        seeds: SeedOrders,
        plan: Plan,
        contacts: ContactRates,
        demand: Demand,
    ) -> None:
        self._settings = settings
        self._policy = policy
        self._devices = fleet.devices
        self._seeds = seeds
        self._plan = plan
        self._contacts = contacts
        self._demand = demand

    def share(self, name: str) -> float:
        return self._demand.relay_share(name, self._plan.demand.get(name, 0.0))

    def is_short(self, need: Need) -> bool:
        planned = self._quotas(need)
        return len(need.relays) < sum(planned) + (self._chain(planned[0]) if planned else 0)

    def candidates(
        self, subscriber: DeviceId, needs: Collection[Need]
    ) -> Iterator[tuple[Device, DeviceId | None]]:
        """Best first, each with the relay that it would feed. Later hops build on who has been taken on."""
        for device in self._friends(subscriber):
            yield self._devices[device], None
        fed: set[DeviceId | None] = {None}
        for _ in range(1, self._settings.relay_hops):
            relays = list(
                {relay: None for need in needs for relay, feeds in need.relays.items() if feeds in fed}
            )
            circles = [self._friends(relay)[:_CIRCLE] for relay in relays]
            for row in zip_longest(*circles):
                for relay, friend in zip(relays, row, strict=True):
                    if friend not in (None, subscriber):
                        yield self._devices[friend], relay
            fed = set(relays)

    def could_carry(self, device: Device, feeds: DeviceId | None, needs: Iterable[Need]) -> Iterator[Need]:
        pins, seeded = self._seeds.pins(device), self._seeds.placement.get(device.id, {})
        for need in needs:
            is_new = need.unit and need.unit[0] not in pins and need.unit not in seeded
            if is_new and device.id not in need.relays and self._has_place(need, device, feeds):
                yield need

    def _has_place(self, need: Need, device: Device, feeds: DeviceId | None) -> bool:
        kind, kinds = device.capacity.kind, self._plan.kinds
        if kind not in kinds or (feeds and feeds not in need.relays):
            return False
        quota, settings = self._quotas(need)[kinds.index(kind)], self._settings
        alike = [fed for relay, fed in need.relays.items() if self._devices[relay].capacity.kind == kind]
        if feeds is None:
            return alike.count(None) < min(quota, settings.max_relays)
        further_hops = settings.relay_hops - 1
        while feeds:
            feeds, further_hops = need.relays[feeds], further_hops - 1
        return kind == "person" and len(alike) + further_hops < quota + self._chain(quota)

    def _chain(self, people: int) -> int:
        """The feeders beyond the plan. It knows only mean rates, so one whole chain is always tried."""
        beyond_friends = max(0, people - self._settings.max_relays)
        return max(0, self._settings.relay_hops - 1 - beyond_friends) if people else 0

    def _quotas(self, need: Need) -> Sequence[int]:
        planned = self._plan.relays.get(need.unit, ()) if need.unit else ()
        return planned if need.share == 1 else [int(count * need.share + need.luck) for count in planned]

    def _friends(self, device: DeviceId) -> Sequence[DeviceId]:
        """Those that its owner named, and then those that the policy ranks."""
        policy = self._policy
        named = self._devices[device].capacity.friends if policy.uses_relays else ()
        everyone = dict.fromkeys([*named, *policy.rank_relays(device, self._contacts)])
        return [friend for friend in everyone if friend != device and friend in self._devices]
