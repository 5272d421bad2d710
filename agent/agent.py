"""The agent: its parts wired together, and what its owner can ask of it."""

from dataclasses import replace

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey

from agent.journal_table import JournalTable
from agent.limits.budget import FillBudget
from agent.limits.owner_limits import OwnerLimits
from agent.peers.access_point import AccessPoint
from agent.peers.encounters import Encounters
from agent.peers.serving import Serving
from agent.peers.transfers import Transfers
from agent.peers.wants import Wants
from agent.ports import Ports
from agent.requests.request import Request, Target, Terms
from agent.requests.resolver import Resolver
from agent.requests.streaming import Streaming
from agent.requests.subscriber import Subscriber
from agent.requests.subscriptions import Subscriptions
from agent.requests.trial_requests import TrialRequests
from agent.settings import AgentSettings
from agent.storage.relay import Relay
from agent.storage.seed import Seed
from agent.storage.store import Store
from agent.storage.withdrawals import Withdrawals
from agent.uplink.control_link import ControlLink
from agent.uplink.health import holding_back, slots_of
from agent.uplink.inventory import InventoryReporter
from agent.uplink.metered_origin import MeteredOrigin
from agent.uplink.origin_fetcher import OriginFetcher
from agent.uplink.reports import Reports
from machine.tasks import Tasks
from protocol.accounting import Ledger
from protocol.manifest import DEFAULT_SEGMENT_BYTES, Digest
from protocol.messages.control import (
    Ack,
    FromCoordinator,
    HealthReport,
    Hello,
    News,
    Poll,
    RelayOrder,
    Release,
    Revoked,
    Rules,
    Seeding,
    TrialSchedule,
    Welcome,
    Withdrawn,
    Worths,
    kind_of,
)
from protocol.messages.report_entries import StoreChange
from protocol.names import clean_name

PIN_WAIT_S = 5.0


class Agent:
    def __init__(self, settings: AgentSettings, ports: Ports, fleet_key: Ed25519PublicKey) -> None:
        self.settings = settings
        self.limits = limits = OwnerLimits(ports, settings)
        meter = MeteredOrigin(ports, limits.cellular)
        self.ports = ports = replace(ports, origin=meter)
        self.ledger = ledger = Ledger()
        self._tasks = tasks = Tasks()
        self._fleet_table = JournalTable(ports.journal, "fleet rules", tuple[int, Rules])
        self.segment_bytes, rules = self._fleet_table.load().get("last", (DEFAULT_SEGMENT_BYTES, Rules()))
        self._told_health: HealthReport | None = None

        self.control = control = ControlLink(ports, ledger)
        self.reports = Reports(ports, control, rules)
        self.store = store = Store(ports.storage, ports.clock, settings.quota_bytes)
        store.follow(rules)
        self._inventory = InventoryReporter(ports.clock, control, store)
        self.seed = Seed(ports, store, settings)
        self.relay = Relay(ports, store)
        self.subscriber = subscriber = Subscriber(ports, tasks, store, control, self.reports, ledger, meter)
        self.wants = wants = Wants(subscriber, store, limits)
        self.transfers = Transfers(ports, wants, ledger, self.reports)
        self.access_point = AccessPoint(ports, tasks, ledger)
        self.serving = Serving(ports, store, self.seed, self.relay, self.access_point, limits)
        self.encounters = Encounters(ports, tasks, wants, self.transfers, self.reports, self.serving)
        budget = FillBudget(ports, settings.fill_budget_bytes)
        self.fetcher = OriginFetcher(ports, tasks, wants, self.seed, self.transfers, budget)
        self.resolver = names = Resolver(ports, control, self.seed, fleet_key)
        self.subscriptions = Subscriptions(ports, tasks, control, names, subscriber)
        self.streaming = Streaming(ports, tasks, store, subscriber, self.encounters)
        self.trial_requests = TrialRequests(ports, tasks, subscriber, names, limits)
        self._withdrawals = Withdrawals(ports, wants, self.seed, names, self.transfers)
        self._connect_parts()

    def start(self) -> None:
        self.store.trim_after_start()
        self._open_the_way_to_the_origin()
        self.subscriber.resume()
        self.trial_requests.resume()
        self.ports.discovery.listen(self.encounters)
        self._tasks.spawn(self.control.run())
        self.fetcher.wake()

    async def stop(self) -> None:
        for peer in list(self.encounters.in_range):
            self.encounters.lost(peer)
        self.limits.log_pause()
        self.reports.flush()
        await self.halt()

    async def halt(self) -> None:
        """Stop, with nothing more said or saved."""
        await self._tasks.stop()

    async def get(
        self, name: str, target: Target, patience_s: float, *, includes_origin: bool = False
    ) -> Request:
        """Accept a request. It goes on in the background."""
        name, terms = clean_name(name), Terms(patience_s, includes_origin, target.replace)
        # Following a request again must not need the coordinator.
        for path in filter(None, (target.path_if_file, target.path)):
            if request := self.subscriber.join(name, path, terms):
                return request
        manifests = await self.resolver.resolve(name, self.encounters.in_range)
        is_file = manifests[0].read().name == name
        path = (is_file and target.path_if_file) or target.path
        return self.subscriber.open(name, manifests, path, terms)

    async def pin(self, name: str, wait_s: float | None = None) -> None:
        """Accept a pin. Its segments are stored in the background."""
        manifests = await self.resolver.resolve(clean_name(name), self.encounters.in_range)
        if wait_s is None:
            wait_s = PIN_WAIT_S if self.encounters.in_range else 0.0
        for segment in self.seed.pin(manifests, wait_s).values():
            self.fetcher.refusals.pop(segment, None)
        self.store.resume()

    def uplink_changed(self) -> None:
        """It has become metered, or free."""
        self.control.send(self.seed.capacity())
        self._open_the_way_to_the_origin()
        self.fetcher.retry_now()

    def tell_health(self, *, even_if_same: bool = False) -> None:
        if self.reports.rules.logs and self.control.is_online:
            health = self._health()
            if even_if_same or health != self._told_health:
                self._told_health = health
                self.control.send(health)

    def _health(self) -> HealthReport:
        store, battery, radio = self.store, self.limits.battery, self.ports.radio_health()
        seed, relay = slots_of(store, self.segment_bytes)
        problems = [*radio.problems, *["its store cannot be written"] * bool(store.fault)]
        return HealthReport(
            *(store.quota_bytes, store.used_bytes, self.settings.fill_budget_bytes),
            *(seed.slots, seed.filled, relay.slots, relay.filled),
            peers=list(self.encounters.in_range),
            holding_back=holding_back(self.limits),
            battery=None if battery is None else min(100, round(battery)),
            blind_s=round(radio.blind_s),
            problems=[problem[:1000] for problem in problems],
            withdrawal=self._withdrawals.serial,
        )

    def _connect_parts(self) -> None:
        for follow in (self.encounters.follow_limits, self.fetcher.wake, self.tell_health):
            self.limits.changed.connect(follow)
        self.limits.rested.connect(self.reports.log)
        self.reports.sent.connect(self.tell_health)
        self._withdrawals.done.connect(self.tell_health)
        self.store.changed.connect(self._log_store_change)
        self.control.opened.connect(self._greet)
        self.control.received.connect(self._obey)
        self.seed.pins_changed.connect(lambda: self.control.send(self.seed.capacity()))
        self.seed.overdue_grew.connect(self.fetcher.wake)
        self.subscriber.wants_more.connect(self.encounters.ask_all)
        self.subscriber.overdue_grew.connect(self.fetcher.wake)
        self.subscriber.closed.connect(lambda _: self.transfers.drop_unwanted())
        self.relay.released.connect(self.transfers.drop_unwanted)
        self.store.wants_more.connect(self.encounters.ask_all)
        self.store.wants_more.connect(self.fetcher.wake)
        self.store.can_offer.connect(self.serving.announce)
        self.access_point.can_offer.connect(self.serving.announce)
        self.transfers.broke.connect(self.encounters.ask_all)
        self.transfers.broke.connect(lambda _: self.fetcher.wake())

    def _log_store_change(self, digest: Digest) -> None:
        role = self.store.claims.role(digest) if digest in self.store.held else "dropped"
        self.reports.log(StoreChange(self.ports.clock.now(), digest, role))

    def _open_the_way_to_the_origin(self) -> None:
        is_open = kind_of(self.seed.capacity(), self.reports.rules.kind) == "access-point"
        self.access_point.learn(self.seed.planned if is_open else ())

    def _greet(self) -> None:
        hashes = self.seed.list_hash(), self.subscriber.waiting(), self._inventory.list_hash()
        self.control.send(Hello(*hashes, self._withdrawals.start_over(), self.trial_requests.known))
        self.control.send(self.seed.capacity())

    def _follow_welcome(self, welcome: Welcome) -> None:
        self.segment_bytes, self.reports.rules = welcome.segment_bytes, welcome.rules
        self._fleet_table.note({"last": (welcome.segment_bytes, welcome.rules)})
        # First, since the coordinator passes over any report that a later one has overtaken.
        self.reports.resend(welcome.last_report, welcome.now_s)
        self.limits.set_date(welcome.now_s)
        self.store.follow(welcome.rules)
        self._open_the_way_to_the_origin()
        self._inventory.follow(welcome.inventory)
        self.relay.replace(welcome.relaying)
        if welcome.rules.logs:
            self.reports.flush()
        self.subscriber.repeat_wants()
        self.fetcher.retry_now()
        self.tell_health(even_if_same=True)
        if self.subscriptions.all:
            self.subscriptions.declare()

    def _obey(self, message: FromCoordinator) -> None:
        match message:
            case Welcome():
                self._follow_welcome(message)
            case Worths():
                self.store.set_worths(message.worths, self.wants)
            case Seeding():
                self.seed.follow(message)
                self._open_the_way_to_the_origin()
                self.tell_health()
            case RelayOrder():
                self.relay.accept(message)
            case Release():
                self.relay.release(message)
            case Withdrawn():
                self._tasks.spawn(self._withdrawals.carry_out(message))
            case News():
                self.subscriptions.hear(message.prefix)
            case TrialSchedule():
                self.trial_requests.follow(message)
            case Poll():
                self.limits.log_pause()
                self.reports.flush()
                self.tell_health(even_if_same=True)
            case Ack():
                self.reports.acknowledge(message.serial)
            case Revoked():
                self.serving.revoke(message.devices)
                for device in message.devices:
                    self.encounters.lost(device)
