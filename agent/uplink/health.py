"""Telling the coordinator how the device is doing, for the organiser's dashboard."""

import math
from dataclasses import dataclass

from agent.limits.owner_limits import OwnerLimits
from agent.peers.encounters import Encounters
from agent.ports import Ports
from agent.storage.slots import slots_of
from agent.storage.store import Store
from agent.storage.withdrawals import Withdrawals
from agent.uplink.control_link import ControlLink
from agent.uplink.reports import Reports
from machine.clock import Timer
from protocol.messages.from_agent import HealthReport


@dataclass(eq=False)
class HealthReporter:
    """Sends the battery, the storage and any problems when they change, in a fleet that keeps records.

    While reports go in batches, so does a change that the organiser need not act on.
    """

    _ports: Ports
    _control: ControlLink
    _reports: Reports
    _store: Store
    _limits: OwnerLimits
    _encounters: Encounters
    _withdrawals: Withdrawals

    def __post_init__(self) -> None:
        self._radio_health = self._ports.radio_health
        self._told: HealthReport | None = None
        self._told_s = -math.inf
        self._timer: Timer | None = None

    def tell(self, *, even_if_same: bool = False) -> None:
        if self._control.rules.logs and self._control.is_online:
            health = self.current()
            if health == self._told and not even_if_same:
                return
            clock, due_s = self._ports.clock, self._told_s + self._reports.batch_s
            if self._timer:
                self._timer.cancel()
            is_routine = self._told and _urgent_part(health) == _urgent_part(self._told) and not even_if_same
            if is_routine and self._told_s <= clock.now() < due_s:
                self._timer = clock.call_at(due_s, self.tell)
            else:
                self._told, self._told_s = health, clock.now()
                self._control.send(health)

    def current(self) -> HealthReport:
        store, limits, radio = self._store, self._limits, self._radio_health()
        seed, relay, _ = slots_of(store, self._control.segment_bytes)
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


def _urgent_part(health: HealthReport) -> tuple[object, ...]:
    return health.problems, health.holding_back, health.withdrawal
