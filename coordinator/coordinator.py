"""The coordinator: its parts wired together, and the times at which it plans."""

import logging
import sqlite3
from bisect import bisect_left
from dataclasses import replace
from random import Random

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from msgspec import structs

from coordinator.content.catalogue import Catalogue
from coordinator.content.listings import Listings
from coordinator.content.publication_pace import PublicationPace
from coordinator.content.pushes import Pushes
from coordinator.content.withdrawals import Withdrawals
from coordinator.estimates.contact_rates import ContactRates
from coordinator.estimates.demand import Demand
from coordinator.estimates.inventory import Inventory
from coordinator.estimates.known_segments import KnownSegments
from coordinator.estimates.trust import Trust
from coordinator.fleet.beacon_keys import BeaconKeys
from coordinator.fleet.clones import Clones
from coordinator.fleet.devices import Device, Fleet
from coordinator.fleet.invites import Invites
from coordinator.fleet.watch import Watch
from coordinator.off_grid.bulletins import Bulletins
from coordinator.off_grid.carried_reports import ReportsByHand
from coordinator.off_grid.download_turns import Turns
from coordinator.off_grid.sheets import Sheets
from coordinator.orders.open_requests import OpenRequests
from coordinator.orders.relay_orders import RelayOrders
from coordinator.orders.seed_orders import SeedOrders
from coordinator.policies.interface import FleetView, Planner, Policy
from coordinator.record.history import History
from coordinator.record.trials import Trials
from coordinator.scheduling import (
    RETRY_S,
    Offload,
    RetryingClock,
    Stepper,
    Steps,
    batched,
    each,
    finish,
    inline,
)
from coordinator.settings import CoordinatorSettings
from machine.clock import Clock, Timer
from protocol.errors import DiskFault
from protocol.identity import DeviceId
from protocol.manifest import Manifest
from protocol.messages.control import InventoryRequest
from protocol.messages.from_coordinator import News, Rules, Welcome
from protocol.units import DAY_S, MINUTE_S

log = logging.getLogger(__name__)

GATHER_S = 0.25
"""Joins and publications come in bunches, and one plan serves a bunch."""
PROMPT_S = 2.0
"""How soon agents report, in a fleet that keeps records. A metered one waits as the policy allows."""
TIDY_S = 7 * DAY_S


class Coordinator:
    """One fleet's coordinator. It is synchronous, and needs only a database and a clock."""

    def __init__(
        self,
        settings: CoordinatorSettings,
        database: sqlite3.Connection,
        clock: Clock,
        random: Random,
        key: Ed25519PrivateKey,
        offload: Offload = inline,
    ) -> None:
        self.database = database
        self.clock = clock = RetryingClock(clock)
        self._stepper = Stepper(clock, offload)
        self._chores = Stepper(clock, offload)
        self._issuing = Stepper(clock, offload)
        self.fleet = fleet = Fleet(database, self.plan_soon)
        self.invites = Invites(database, clock, fleet)
        self.watch = Watch(clock, fleet)
        self.beacon_keys = BeaconKeys(database, fleet, lambda: self.bulletins.renew())
        self.catalogue = catalogue = Catalogue(database, clock, key, settings.segment_bytes, self._published)
        self.listings = Listings(database, catalogue, key)
        self.known_segments = KnownSegments(database)
        self.withdrawals = Withdrawals(database, clock, catalogue, self.listings.index)
        self.pushes = Pushes(database, fleet, catalogue)
        self.demand = Demand(database, clock, catalogue, settings)
        self.contacts = ContactRates(database, clock, settings.patience_s, fleet.is_mute)
        self.trust = Trust(clock, fleet, self.contacts)
        self.seeds = SeedOrders(database, fleet, catalogue, self.listings.index)
        self.trials = Trials(database, clock, fleet, catalogue, self.use)
        self.history = History(
            database, clock, fleet, catalogue, self.trials, self.known_segments, settings.history_s
        )
        self.bulletins: Bulletins = Bulletins(
            *(database, clock, self._issuing, key, fleet, self.beacon_keys, self.listings),
            *(Sheets(catalogue, self.listings.index), self.withdrawals, self._rules),
        )
        self.turns = Turns(clock)
        self.reports_by_hand = ReportsByHand(clock, key, fleet, self.history)
        self._own_policy = settings.policy
        self.settings = replace(settings, policy=self.trials.policy() or settings.policy)
        self._random = random
        self._clones: dict[DeviceId, Clones] = {}
        self._started_s = self._tidy_at_s = clock.now()
        self._timer: Timer | None = None
        self._is_outdated = True
        self._pace = PublicationPace(clock, settings.patience_s, self.plan_soon)
        self.history.add_settings(settings.as_options() | {"segment-size": catalogue.segment_bytes})
        self.inventory, self.requests, self.planner, self.relays = self._start_policy(self.settings)
        self._note_policy()
        finish(self._renew())  # Nobody is connected yet, and the first to come finds a plan.
        self.trials.follow()
        self.bulletins.renew()

    def use(self, policy: Policy | None) -> None:
        """None is the policy that it was started with."""
        if (policy := policy or self._own_policy).name != self.settings.policy.name:
            settings = replace(self.settings, policy=policy)
            started = self._start_policy(settings)  # First, so that a full disk leaves the old one in force.
            self.planner.stop()
            self.relays.stop()
            self.settings = settings
            self.inventory, self.requests, self.planner, self.relays = started
            self.history.predicted = None
            self._note_policy()
            self.replan_now()
            self.bulletins.renew()
            self._chores.enqueue(each(self.fleet.members(), self.welcome))

    def welcome(self, device: Device, inventory_hash: bytes = b"") -> None:
        device.send(self._welcome(device, self.planner.inventory_request(device.id, inventory_hash)))
        self.relays.offer([device.id])

    def clones_of(self, device: Device) -> Clones:
        if device.id not in self._clones:
            self._clones[device.id] = Clones(device, self.clock, lambda one: self._welcome(one, "all"))
        return self._clones[device.id]

    def replan(self) -> None:
        self._cancel_timer()
        if self._stepper.is_busy:
            self._timer = self.clock.call_at(self.clock.now() + GATHER_S, self.replan)
        else:
            self._stepper.start(self._renew())

    def replan_now(self) -> None:
        """After a change that a renewal under way cannot live with: it is given up for a new one."""
        self._cancel_timer()
        self._is_outdated = True
        self._stepper.abandon()
        self._stepper.start(self._renew())

    def plan_soon(self) -> None:
        if not self._is_outdated:
            self._plan_after(GATHER_S)

    def estimates_changed(self) -> None:
        """Estimates move fast in a young fleet and slowly in an old one, and the plan follows suit."""
        if not self._timer:
            now_s = self.clock.now()
            delay_s = min(max((now_s - self._started_s) / 2, MINUTE_S), DAY_S)
            self._timer = self.clock.call_at(now_s + delay_s, self.replan)

    def stop(self) -> None:
        self._cancel_timer()
        self.clock.is_stopped = True
        self._stepper.abandon()
        self._chores.abandon()
        self._issuing.abandon()
        self.trials.stop()
        self.planner.stop()
        self.relays.stop()
        self.fleet.hang_up()

    def _rules(self) -> Rules:
        rules = structs.replace(self.planner.rules, logs=bool(self.history.keep_s))
        return (
            structs.replace(rules, report_s=PROMPT_S, metered_report_s=rules.report_s)
            if rules.logs
            else rules
        )

    def _welcome(self, device: Device, inventory: InventoryRequest) -> Welcome:
        rules = structs.replace(self._rules(), kind=device.given_kind)
        orders, now_s = self.relays.orders_of(device.id), self.clock.now()
        return Welcome(self.catalogue.segment_bytes, device.last_report, orders, now_s, rules, inventory)

    def _start_policy(
        self, settings: CoordinatorSettings
    ) -> tuple[Inventory, OpenRequests, Planner, RelayOrders]:
        """Each policy begins from what is on disk. Agents then repeat their wants and inventories."""
        view = FleetView(
            *(settings, self.clock, self._random, self.fleet, self.catalogue, self.demand, self.contacts),
            *(
                self.trust,
                Inventory(self.clock, self.known_segments.digests),
                self.seeds,
                OpenRequests(self.seeds),
            ),
            review=lambda digests: self.relays.mark_stale(digests),
        )
        planner = settings.policy.start(view)
        return view.inventory, view.requests, planner, RelayOrders(self.database, view, planner.relay_choice)

    def _renew(self) -> Steps[None]:
        must_adopt, self._is_outdated = self._is_outdated, False
        if must_adopt:
            self._pace.planned()
        try:
            yield from self.seeds.settle()
            yield from self.listings.cut_pages()
            yield from self.planner.renew(must_adopt=must_adopt)
            self.history.predicted = self.planner.plan.failure
            self.relays.follow_plan()
            if self.clock.now() >= self._tidy_at_s:
                self._tidy_at_s = self.clock.now() + TIDY_S
                self._chores.enqueue(self._forget_old())
        except DiskFault as fault:
            log.warning("the plan is not renewed: %s", fault)
            self._plan_after(RETRY_S)

    def _forget_old(self) -> Steps[None]:
        try:
            yield from self.demand.forget_old()
            yield from self.contacts.forget_old(self.history.keep_s)
            yield from self.history.forget_old()
        except DiskFault as fault:
            log.warning("old records are not forgotten: %s", fault)

    def _plan_after(self, delay_s: float) -> None:
        self._cancel_timer()
        self._is_outdated = True
        self._timer = self.clock.call_at(self.clock.now() + delay_s, self.replan)

    def _note_policy(self) -> None:
        if self.history.policy_at(self.clock.now()) != self.settings.policy.name:
            self.history.note("policy", name=self.settings.policy.name)

    def _published(self, manifests: list[Manifest]) -> Steps[None]:
        self.listings.add(manifests)
        return self._announce(manifests)

    def _announce(self, manifests: list[Manifest]) -> Steps[None]:
        names: list[str] = []
        for some in batched(manifests):
            self.known_segments.add(some)
            names += [manifest.name for manifest in some]
            yield None
        names.sort()
        yield from self.listings.cut_pages()
        self.bulletins.renew()
        yield from each([self.fleet.devices[one] for one in self.inventory.cut_short], self.welcome)
        for some in batched(manifests):
            self.history.add_publications(self.catalogue.contents[manifest.name] for manifest in some)
            yield None
        for device in self.fleet.members():
            for prefix in device.follows:
                if (at := bisect_left(names, prefix)) < len(names) and names[at].startswith(prefix):
                    device.send(News(prefix))
            yield None
        self._pace.published(len(manifests), len(self.catalogue.contents))

    def _cancel_timer(self) -> None:
        if self._timer:
            self._timer.cancel()
            self._timer = None
