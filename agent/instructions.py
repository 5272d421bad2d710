"""The agent's hello, and which of its parts follows each message from the coordinator."""

from collections.abc import Callable
from dataclasses import dataclass

from agent.limits.owner_limits import OwnerLimits
from agent.listings.page_fetcher import PageFetcher
from agent.listings.pages import Pages
from agent.off_grid import OffGrid
from agent.peers.wants import Wants
from agent.requests.subscriber import Subscriber
from agent.requests.trial_requests import TrialRequests
from agent.storage.relay import Relay
from agent.storage.saved_worths import SavedWorths
from agent.storage.seed import Seed
from agent.storage.store import Store
from agent.storage.withdrawals import Withdrawals
from agent.subscriptions.pushes import Pushes
from agent.subscriptions.subscriptions import Subscriptions
from agent.uplink.backlog import Backlog
from agent.uplink.control_link import ControlLink, Heard
from agent.uplink.health import HealthReporter
from agent.uplink.inventory import InventoryReporter
from agent.uplink.origin_fetcher import OriginFetcher
from agent.uplink.outage_log import OutageLog
from agent.uplink.reports import Reports
from machine.tasks import Tasks
from protocol import __version__
from protocol.messages.from_agent import Hello
from protocol.messages.from_coordinator import (
    Ack,
    FetchEarly,
    News,
    Poll,
    Pushed,
    RelayOrder,
    Release,
    Revoked,
    Seeding,
    TrialSchedule,
    UnknownPages,
    Welcome,
    Withdrawn,
    Worths,
)
from protocol.messages.in_ranges import SeedingIn
from protocol.messages.off_grid import NewBulletin


@dataclass(eq=False)
class Instructions:
    """Greets the coordinator on each connection, and acts on what it says."""

    _tasks: Tasks
    _control: ControlLink
    _reports: Reports
    _outage_log: OutageLog
    _health: HealthReporter
    _inventory: InventoryReporter
    _limits: OwnerLimits
    _store: Store
    _worths: SavedWorths
    _seed: Seed
    _relay: Relay
    _withdrawals: Withdrawals
    _pages: Pages
    _page_fetcher: PageFetcher
    _subscriber: Subscriber
    _wants: Wants
    _backlog: Backlog
    _fetcher: OriginFetcher
    _subscriptions: Subscriptions
    _pushes: Pushes
    _trial_requests: TrialRequests
    _off_grid: OffGrid
    _may_fill: Callable[[], bool]
    _update_access_point: Callable[[], None]

    def greet(self) -> None:
        hashes = self._seed.list_hash(), self._subscriber.waiting(), self._inventory.list_hash()
        withdrawal, trial = self._withdrawals.start_over(), self._trial_requests.known
        self._control.send(
            Hello(
                *hashes,
                withdrawal,
                trial,
                self._pushes.list_hash(),
                unpacks=True,
                answers_probes=True,
                pages=list(self._pages.index.pages),
                takes_bulletins=True,
                version=__version__,
            )
        )
        self._control.send(self._seed.capacity())

    def _follow_welcome(self, welcome: Welcome) -> None:
        # First, since the coordinator passes over any report that a later one has overtaken.
        self._reports.resend(welcome.last_report, welcome.now_s)
        self._outage_log.end()
        self._limits.set_date(welcome.now_s)
        self._store.follow(welcome.rules)
        self._worths.trim()
        self._off_grid.follow_welcome()
        self._update_access_point()
        self._inventory.follow(welcome.inventory)
        self._relay.replace(welcome.relaying)
        if welcome.rules.logs:
            self._reports.flush()
        self._subscriber.repeat_wants()
        self._page_fetcher.ask_all()
        self._fetcher.retry_now()
        self._health.tell(even_if_same=True)
        if self._subscriptions.all or self._pushes.offered:
            self._subscriptions.declare()

    def obey(self, message: Heard) -> None:
        """The commonest come first."""
        match message:
            case RelayOrder():
                self._relay.accept(message)
            case Release():
                self._relay.release(message)
            case Ack():
                self._reports.acknowledge(message.serial)
            case Worths():
                self._worths.follow(message.worths, self._wants)
                if self._may_fill():
                    self._fetcher.wake()
            case Welcome():
                self._follow_welcome(message)
            case UnknownPages():
                self._pages.drop(message.keys)
                self._control.send(self._seed.capacity())  # Its pins may have been named by those.
            case Seeding() | SeedingIn():
                self._seed.follow(message)
                self._page_fetcher.ask_all()
                self._update_access_point()
                self._health.tell()
            case FetchEarly():
                self._backlog.ask_early(message)
            case Withdrawn():
                self._tasks.spawn(self._withdraw(message))
            case News():
                self._subscriptions.catch_up.hear(message.prefix)
            case Pushed():
                self._pushes.replace(message.patiences_s)
                self._subscriptions.pushed.follow()
                self._subscriptions.declare()
            case TrialSchedule():
                self._trial_requests.follow(message)
            case Poll():
                self._reports.watch(message.watched_s)
                self._limits.log_pause()
                self._reports.flush()
                self._health.tell(even_if_same=True)
            case Revoked():
                self._off_grid.revoke(message.devices)
            case NewBulletin():
                self._off_grid.hear_of_bulletin(message.serial)

    async def _withdraw(self, withdrawn: Withdrawn) -> None:
        if await self._withdrawals.carry_out(withdrawn):
            self._health.tell()
