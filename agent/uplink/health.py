"""Telling the coordinator how the device is doing, for the organiser's dashboard."""

from dataclasses import dataclass

from agent.limits.owner_limits import OwnerLimits
from agent.peers.encounters import Encounters
from agent.ports import Ports
from agent.storage.slots import slots_of
from agent.storage.store import Store
from agent.storage.withdrawals import Withdrawals
from agent.uplink.control_link import ControlLink
from protocol.messages.control import HealthReport


@dataclass(eq=False)
class HealthReporter:
    """Sends the battery, the storage and any problems when they change, in a fleet that keeps records."""

    _ports: Ports
    _control: ControlLink
    _store: Store
    _limits: OwnerLimits
    _encounters: Encounters
    _withdrawals: Withdrawals

    def __post_init__(self) -> None:
        self._radio_health = self._ports.radio_health
        self._told: HealthReport | None = None

    def tell(self, *, even_if_same: bool = False) -> None:
        if self._control.rules.logs and self._control.is_online:
            health = self._health()
            if even_if_same or health != self._told:
                self._told = health
                self._control.send(health)

    def _health(self) -> HealthReport:
        store, limits, radio = self._store, self._limits, self._radio_health()
        seed, relay = slots_of(store, self._control.segment_bytes)
        problems = [*radio.problems, *["its store cannot be written"] * bool(store.fault)]
        return HealthReport(
            *(store.quota_bytes, store.used_bytes, limits.fill.size_bytes or 0),
            *(seed.slots, seed.filled, relay.slots, relay.filled),
            peers=list(self._encounters.in_range),
            holding_back=limits.holding_back,
            battery=None if limits.battery is None else min(100, round(limits.battery)),
            blind_s=round(radio.blind_s),
            problems=[problem[:1000] for problem in problems],
            withdrawal=self._withdrawals.serial,
        )
