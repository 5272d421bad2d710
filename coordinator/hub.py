"""The coordinator: its parts wired together, and the times at which it plans."""

import sqlite3
from random import Random

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from coordinator.catalogue import Catalogue
from coordinator.contact_rates import ContactRates
from coordinator.demand import Demand
from coordinator.fleet import Fleet
from coordinator.relaying import Relays
from coordinator.roster import RosterKeeper
from coordinator.schemes import Parts, scheme_of
from coordinator.seeding import Seeds
from coordinator.settings import CoordinatorSettings
from coordinator.watching import Watches
from machine.clock import Clock, Timer
from protocol.identity import DeviceId
from protocol.units import DAY_S, MINUTE_S

GATHER_S = 0.25
"""Joins and publications come in bunches, and one plan serves a bunch."""
TIDY_S = 7 * DAY_S


class Coordinator:
    def __init__(
        self,
        settings: CoordinatorSettings,
        database: sqlite3.Connection,
        clock: Clock,
        random: Random,
        key: Ed25519PrivateKey,
    ) -> None:
        self.settings = settings
        self.database = database
        self.clock = clock
        self.fleet = Fleet(database, clock, self._plan_soon)
        self.roster = RosterKeeper(database, self.fleet)
        self.catalogue = Catalogue(database, clock, key, settings.segment_bytes, self._plan_soon)
        self.demand = Demand(database, clock, self.catalogue, settings)
        self.contacts = ContactRates(database, clock, settings.patience_s)
        self.seeds = Seeds(database, self.fleet, self.catalogue)
        parts = Parts(
            database, clock, random, self.fleet, self.catalogue, self.demand, self.contacts, self.seeds
        )
        self.scheme = scheme_of(settings, parts)
        self._started_s = self._tidy_at_s = clock.now()
        self._timer: Timer | None = None
        self._is_outdated = True
        self.replan()

    @property
    def relays(self) -> Relays | Watches:
        return self.scheme.relays

    def replan(self) -> None:
        self._cancel_timer()
        must_adopt, self._is_outdated = self._is_outdated, False
        self.scheme.renew(must_adopt=must_adopt)
        self.relays.follow_plan()
        if self.clock.now() >= self._tidy_at_s:
            self._tidy_at_s = self.clock.now() + TIDY_S
            self.demand.forget_old()
            self.contacts.forget_old()

    def estimates_changed(self) -> None:
        """Estimates move fast in a young fleet and slowly in an old one, and the plan follows suit."""
        if not self._timer:
            now_s = self.clock.now()
            delay_s = min(max((now_s - self._started_s) / 2, MINUTE_S), DAY_S)
            self._timer = self.clock.call_at(now_s + delay_s, self.replan)

    def revoke(self, device: DeviceId) -> None:
        self.fleet.revoke(device)
        self.roster.change_key()
        self.relays.close_all(device)

    def stop(self) -> None:
        self._cancel_timer()
        self.scheme.stop()
        self.fleet.hang_up()

    def _cancel_timer(self) -> None:
        if self._timer:
            self._timer.cancel()
            self._timer = None

    def _plan_soon(self) -> None:
        if not self._is_outdated:
            self._cancel_timer()
            self._is_outdated = True
            self._timer = self.clock.call_at(self.clock.now() + GATHER_S, self.replan)
