"""The agent: its parts wired together, and what its owner can ask of it."""

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey

from agent.access_point import AccessPoint
from agent.control import Control
from agent.encounters import Encounters
from agent.fallback import Fallback
from agent.fill_budget import FillBudget
from agent.lookup import Names
from agent.ports import Ports
from agent.relay import Relay
from agent.reports import BATCH_S, Reports
from agent.request import Request, Target
from agent.seed import Seed
from agent.serving import Serving
from agent.settings import AgentSettings
from agent.signals import Tasks
from agent.stock import Stocktaker
from agent.store import Store
from agent.subscriber import Subscriber
from agent.table import Table
from agent.transfers import Transfers
from agent.wants import Wants
from protocol.accounting import Ledger
from protocol.manifest import DEFAULT_SEGMENT_BYTES
from protocol.messages import (
    Ack,
    Appraisal,
    FromCoordinator,
    Hello,
    RelayOrder,
    Release,
    Revoked,
    Seeding,
    Welcome,
)
from protocol.names import clean_name

PIN_WAIT_S = 5.0


class Agent:
    def __init__(self, settings: AgentSettings, ports: Ports, fleet_key: Ed25519PublicKey) -> None:
        self.settings = settings
        self.ports = ports
        self.ledger = Ledger()
        self._tasks = tasks = Tasks()
        self._fleet_table = Table(ports.journal, "fleet", int)
        rules = self._fleet_table.load()
        self.segment_bytes = rules.get("segment_bytes", DEFAULT_SEGMENT_BYTES)

        self.control = Control(ports, self.ledger)
        self.reports = Reports(ports, self.control)
        self.store = Store(ports.storage, ports.clock, settings.quota_bytes)
        self.store.keeps = bool(rules.get("keeps"))
        self._stocktaker = Stocktaker(ports.clock, self.control, self.store)
        self.seed = Seed(ports, self.store, settings)
        self.relay = Relay(ports, self.store)
        self.subscriber = Subscriber(ports, tasks, self.store, self.control, self.reports, self.ledger)
        self.wants = wants = Wants(self.subscriber, self.store)
        self.transfers = Transfers(ports, wants, self.ledger)
        self.access_point = AccessPoint(ports, tasks, self.ledger)
        self.serving = Serving(ports, self.store, self.seed, self.relay, self.access_point)
        self.encounters = Encounters(ports, tasks, wants, self.transfers, self.reports, self.serving)
        budget = FillBudget(ports, settings.fill_budget_bytes)
        self.fallback = Fallback(ports, tasks, wants, self.seed, self.transfers, budget)
        self.names = Names(self.control, ports.peers, self.seed, fleet_key)
        self._connect_parts()

    def start(self) -> None:
        self.store.settle()
        self._open_the_way_to_the_origin()
        self.subscriber.resume()
        self.ports.discovery.listen(self.encounters)
        self._tasks.spawn(self.control.run())
        self.fallback.wake()

    async def stop(self) -> None:
        for peer in list(self.encounters.in_range):
            self.encounters.lost(peer)
        self.reports.flush()
        await self.halt()

    async def halt(self) -> None:
        """Stop, with nothing more said or saved."""
        await self._tasks.stop()

    async def get(self, name: str, target: Target, patience_s: float) -> Request:
        """Accept a request. It goes on in the background."""
        name = clean_name(name)
        # Following a request again must not need the coordinator.
        for path in filter(None, (target.path_if_file, target.path)):
            if request := self.subscriber.join(name, path, patience_s):
                return request
        manifests = await self.names.resolve(name, self.encounters.in_range)
        is_file = manifests[0].read().name == name
        path = (is_file and target.path_if_file) or target.path
        return self.subscriber.open(name, manifests, path, patience_s, replace=target.replace)

    async def pin(self, name: str, wait_s: float | None = None) -> None:
        """Accept a pin. Its segments are stored in the background."""
        manifests = await self.names.resolve(clean_name(name), self.encounters.in_range)
        if wait_s is None:
            wait_s = PIN_WAIT_S if self.encounters.in_range else 0.0
        for segment in self.seed.pin(manifests, wait_s).values():
            self.fallback.refusals.pop(segment, None)
        self.store.resume()

    def _connect_parts(self) -> None:
        self.control.opened.connect(self._greet)
        self.control.received.connect(self._obey)
        self.seed.pins_changed.connect(lambda: self.control.send(self.seed.capacity()))
        self.seed.overdue_grew.connect(self.fallback.wake)
        self.subscriber.wants_more.connect(self.encounters.ask_all)
        self.subscriber.overdue_grew.connect(self.fallback.wake)
        self.subscriber.ended.connect(self.transfers.drop_unwanted)
        self.relay.released.connect(self.transfers.drop_unwanted)
        self.store.wants_more.connect(self.encounters.ask_all)
        self.store.wants_more.connect(self.fallback.wake)
        self.store.can_offer.connect(self.serving.announce)
        self.access_point.can_offer.connect(self.serving.announce)
        self.transfers.broke.connect(self.encounters.ask_all)
        self.transfers.broke.connect(lambda _: self.fallback.wake())

    def _open_the_way_to_the_origin(self) -> None:
        if self.settings.kind == "access-point":
            self.access_point.learn(self.seed.planned)

    def _greet(self) -> None:
        self.control.send(Hello(self.seed.mark(), self.subscriber.waiting(), self._stocktaker.mark()))
        self.control.send(self.seed.capacity())

    def _settle_in(self, welcome: Welcome) -> None:
        self.segment_bytes, self.store.keeps = welcome.segment_bytes, welcome.keeps
        self._fleet_table.note({"segment_bytes": welcome.segment_bytes, "keeps": int(welcome.keeps)})
        self._stocktaker.follow(welcome.stock)
        self.relay.replace(welcome.relaying)
        self.reports.batch_s = welcome.report_s or BATCH_S
        self.reports.resend(welcome.last_report)
        self.subscriber.repeat_wants()
        self.fallback.retry_now()

    def _obey(self, message: FromCoordinator) -> None:
        match message:
            case Welcome():
                self._settle_in(message)
            case Appraisal():
                self.store.appraise(message.worths, self.wants)
            case Seeding():
                self.seed.follow(message)
                self._open_the_way_to_the_origin()
            case RelayOrder():
                self.relay.accept(message)
            case Release():
                self.relay.release(message)
            case Ack():
                self.reports.acknowledge(message.serial)
            case Revoked():
                self.serving.revoke(message.devices)
                for device in message.devices:
                    self.encounters.lost(device)
