"""The agent: its parts wired together, and what its owner can ask of it."""

from collections.abc import Iterable, Iterator

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey
from msgspec import structs

from agent.bulletin.kept_bulletin import KeptBulletin
from agent.bulletin.known_catalogue import KnownCatalogue
from agent.forwarding.handovers import Handovers
from agent.forwarding.policy import ForwardingPolicy
from agent.instructions import Instructions
from agent.limits.owner_limits import OwnerLimits
from agent.listings.page_fetcher import PageFetcher
from agent.listings.pages import Pages
from agent.listings.served_pages import ServedPages
from agent.off_grid import OffGrid
from agent.outputs.outputs import Outputs
from agent.peers.access_point import AccessPoint
from agent.peers.encounters import Encounters
from agent.peers.serving import Serving
from agent.peers.sharing import Sharing
from agent.peers.transfers import Transfers
from agent.peers.wants import Wants
from agent.ports import Ports
from agent.requests.deadlines import Deadlines
from agent.requests.request import Request, Target, Terms
from agent.requests.resolver import Resolver
from agent.requests.streaming import Streaming
from agent.requests.subscriber import Subscriber
from agent.requests.trial_requests import TrialRequests
from agent.requests.unresolved import UnresolvedRequests
from agent.settings import AgentSettings
from agent.storage.relay import Relay
from agent.storage.saved_worths import SavedWorths
from agent.storage.seed import Seed, check_holds_pins
from agent.storage.store import Store
from agent.storage.withdrawals import Withdrawals
from agent.subscriptions.pushes import Pushes
from agent.subscriptions.subscriptions import Subscriptions
from agent.uplink.backlog import Backlog
from agent.uplink.control_link import ControlLink
from agent.uplink.health import HealthReporter
from agent.uplink.inventory import InventoryReporter
from agent.uplink.metered_origin import MeteredOrigin
from agent.uplink.origin_fetcher import OriginFetcher
from agent.uplink.outage_log import OutageLog
from agent.uplink.reports import Reports
from machine.tasks import Tasks
from protocol.accounting import Ledger, UplinkBytes
from protocol.errors import NotKnownYet, Refused
from protocol.identity import DeviceId
from protocol.listings.page import Page, PageKey
from protocol.manifest import Digest, Segment
from protocol.messages.from_agent import PagesChange, kind_of
from protocol.messages.from_coordinator import Entry
from protocol.messages.handover import Handover, HandoverAnswer
from protocol.messages.peer import Downloads, NewsAnswer, NewsQuery
from protocol.messages.report_entries import StoreChange
from protocol.names import clean_name

PIN_WAIT_S = 5.0


class Agent:
    """One device. Each part is given the parts above it, and a callback for anything below it."""

    def __init__(
        self,
        settings: AgentSettings,
        ports: Ports,
        fleet_key: Ed25519PublicKey,
        policy: ForwardingPolicy | None = None,
    ) -> None:
        self.settings, self.ports = settings, ports
        self.ledger = ledger = Ledger()
        self.uplink_bytes = UplinkBytes()
        self._tasks = tasks = Tasks()
        self.pages = pages = Pages(ports.journal)
        self.control = control = ControlLink(ports, ledger, self.uplink_bytes, pages.index, self._greet)
        self.reports = reports = Reports(ports, control, self.tell_health)
        self._outage_log = OutageLog(ports, reports)
        self.limits = limits = OwnerLimits(ports, settings, reports)
        origin = MeteredOrigin(ports, limits, self.uplink_bytes)
        self.store = store = Store(ports.storage, ports.clock, settings.quota_bytes)
        store.follow(control.rules)
        self._inventory = InventoryReporter(ports.clock, control, store)
        self.seed = seed = Seed(ports, store, pages, control, settings, self._wake_fetcher)
        self._worths = SavedWorths(ports.journal, store)
        self._served_pages = ServedPages(pages, store)
        self.bulletin = KeptBulletin(ports)
        self.catalogue = catalogue = KnownCatalogue(self.bulletin, pages, self._is_withdrawn)
        deadlines = Deadlines(ports.clock, control, origin, self._follow_overdue)
        self.outputs = outputs = Outputs(ports)
        subscriber = Subscriber(
            ports, tasks, store, outputs, control, reports, ledger, deadlines, self._ask_peers
        )
        self.subscriber, self.wants = subscriber, Wants(subscriber, store, limits)
        self.transfers = transfers = Transfers(ports, store, subscriber, ledger, reports, self._try_others)
        self.relay = Relay(ports, store, transfers)
        self.access_point = AccessPoint(ports, tasks, origin, ledger, reports)
        self.serving = serving = Serving(
            ports,
            store,
            seed,
            self._served_pages,
            self.relay,
            self.access_point,
            limits,
            self._share,
            self._answer_news,
            self._answer_handover,
        )
        self.encounters = Encounters(
            ports, tasks, self.wants, limits, transfers, reports, serving, self._recheck
        )
        self._backlog = Backlog(
            *(ports, settings, control, limits, store, seed, subscriber, outputs.holdings),
            *(self._due_in_transit, self._wake_fetcher),
        )
        self._sharing = Sharing(
            *(ports, tasks, control, limits, origin, transfers, serving, self.encounters),
            *(self._is_due, self._wake_fetcher),
        )
        self.fetcher = OriginFetcher(
            ports, tasks, origin, self._backlog, self._sharing, subscriber, transfers
        )
        self.page_fetcher = PageFetcher(
            ports, tasks, control, pages, seed, self.encounters.in_range.keys, self._needs_page
        )
        self.resolver = resolver = Resolver(
            ports, control, seed, self.page_fetcher, catalogue, outputs.deliveries.newest, fleet_key
        )
        self.unresolved = UnresolvedRequests(
            ports,
            tasks,
            control,
            subscriber,
            resolver,
            catalogue,
            self.page_fetcher,
            self.encounters.in_range,
        )
        self._pushes = Pushes(ports.journal, settings.push_folder)
        self.subscriptions = Subscriptions(ports, tasks, control, outputs, resolver, subscriber, self._pushes)
        self.streaming = Streaming(ports, tasks, control, subscriber, deadlines, self.encounters)
        self.trial_requests = TrialRequests(ports, tasks, subscriber, resolver, limits)
        self._withdrawals = Withdrawals(
            ports, store, outputs.leftovers, subscriber, seed, resolver, transfers
        )
        self._health = HealthReporter(
            ports, control, reports, store, limits, self.encounters, self._withdrawals
        )
        self.off_grid = OffGrid(
            ports,
            tasks,
            fleet_key,
            policy,
            control,
            reports,
            self._health,
            limits,
            origin,
            self.bulletin,
            catalogue,
            self.page_fetcher,
            store,
            seed,
            self.relay,
            self._withdrawals,
            serving,
            self.encounters,
            subscriber,
            self.unresolved,
            self.subscriptions,
            self._wake_fetcher,
        )
        self.handovers: Handovers | None = None
        if policy is not None:
            self.handovers = Handovers(
                *(ports, tasks, control, reports, limits, store, self.relay),
                *(subscriber, transfers, self.encounters, self.off_grid),
            )
        self._instructions = Instructions(
            *(tasks, control, reports, self._outage_log, self._health, self._inventory, limits),
            *(store, self._worths, seed, self.relay, self._withdrawals, pages, self.page_fetcher),
            *(subscriber, self.wants, self._backlog, self.fetcher, self.subscriptions, self._pushes),
            *(self.trial_requests, self.off_grid),
            lambda: bool(self.settings.fill_budget_bytes),
            self._update_access_point,
        )
        self._connect_signals()

    def start(self) -> None:
        self.off_grid.resume()
        if self.handovers:
            self.handovers.copies.resume()
        self._worths.resume()
        self.store.trim_after_start()
        self._update_access_point()
        self.subscriber.resume()
        self.subscriptions.resume()
        self.trial_requests.resume()
        self.ports.discovery.listen(self.encounters)
        self._outage_log.begin()
        self._tasks.spawn(self.control.run())
        self.fetcher.wake()

    async def stop(self) -> None:
        await self.streaming.stop()
        for peer in list(self.encounters.in_range):
            self.encounters.lost(peer)
        self.limits.log_pause()
        self.reports.flush()
        self.off_grid.save()
        self.bulletin.set_live(False)
        await self.halt()

    async def halt(self) -> None:
        """Stop, with nothing more said or saved."""
        await self._tasks.stop()

    async def get(
        self,
        name: str,
        target: Target,
        patience_s: float,
        *,
        includes_origin: bool = False,
        refuses_early: bool = False,
    ) -> Request:
        """Accept a request. It goes on in the background."""
        name, terms = (
            clean_name(name),
            Terms(patience_s, includes_origin, target.replace, refuses_early=refuses_early),
        )
        # Following a request again must not need the coordinator.
        for path in filter(None, (target.path_if_file, target.path)):
            if request := self.subscriber.acceptance.join(name, path, terms):
                return request
        if request := self.unresolved.join(name, target, terms):
            return request
        try:
            manifests = await self.resolver.resolve(name, self.encounters.in_range)
        except NotKnownYet:
            return await self.unresolved.add(name, target, terms)
        is_file = manifests[0].read().name == name
        terms = structs.replace(terms, is_named=is_file and target.replace and not target.path_if_file)
        return await self.subscriber.acceptance.open(name, manifests, target.path_of(is_file=is_file), terms)

    async def pin(self, name: str, wait_s: float | None = None) -> None:
        """Accept a pin. Its segments are stored in the background."""
        manifests = await self.resolver.resolve(clean_name(name), self.encounters.in_range)
        if wait_s is None:
            wait_s = PIN_WAIT_S if self.encounters.in_range else 0.0
        self.fetcher.forgive(self.seed.pin(manifests, wait_s).values())
        self.store.resume()
        self.off_grid.request_letter.review()

    async def prepare_for(self, settings: AgentSettings) -> None:
        """Refuses settings that it cannot take up. `change_settings` must follow with no wait between."""
        await self.store.finish_writing()
        check_holds_pins(settings.quota_bytes, self.seed.pinned_bytes)

    def change_settings(self, settings: AgentSettings) -> None:
        """Take up a new storage, budgets, battery floor and word on early downloads."""
        self.settings = settings
        self._backlog.change_settings(settings)
        self.limits.change_settings(settings)
        self.seed.change_settings(settings)
        self.control.send(self.seed.capacity())
        self._health.tell(even_if_same=True)
        self.page_fetcher.ask_all()
        self.fetcher.retry_now()

    def uplink_changed(self) -> None:
        """The uplink has become metered or free, or has gone or come back."""
        self.control.retry_now()
        self.control.send(self.seed.capacity())
        if self.ports.origin.metered:
            self._backlog.decline_all()
            self.transfers.interrupt(None)  # What is still due resumes, and is charged from here on.
        if not self.reports.batch_s:
            self.reports.flush()
            self.tell_health()
        self._update_access_point()
        self.page_fetcher.ask_all()
        self.fetcher.retry_now()
        self.off_grid.follow_uplink()

    def tell_health(self) -> None:
        self._health.tell()

    def _connect_signals(self) -> None:
        """Each of these has several listeners, here or in the radios."""
        for follow in (self.encounters.follow_limits, self.fetcher.wake, self.tell_health):
            self.limits.changed.connect(follow)
        self.store.changed.connect(self._log_store_change)
        self.pages.changed.connect(self._follow_pages)
        self.encounters.peer_sighted.connect(self.page_fetcher.sighted)
        self.control.received.connect(self._instructions.obey)
        self.control.went_offline.connect(self._outage_log.begin)
        self.subscriber.wants_less.connect(self.transfers.drop_unwanted)
        self.store.wants_more.connect(self.encounters.ask_all)
        self.store.wants_more.connect(self.fetcher.wake)
        self.store.can_offer.connect(self.serving.announce)
        self.access_point.can_offer.connect(self.serving.announce)

    def _ask_peers(self) -> None:
        self.encounters.ask_all()
        if self._backlog.is_free_to_start:
            self.fetcher.wake()

    def _needs_page(self, page: Page) -> bool:
        is_wanted = any(digest and self.transfers.is_wanted(digest) for digest in page.digests)
        return (
            is_wanted
            or self.subscriptions.covers(page.manifests)
            or self.seed.is_ordered_by(page)
            or self._served_pages.is_stored(page)
        )

    def _follow_pages(self, gained: list[Page], lost: list[PageKey]) -> None:
        self.control.send(PagesChange([page.key for page in gained], lost))
        self.seed.follow_pages()
        for page in gained:
            if worths := self.control.shorthand.early_worths(page):
                self._worths.follow(worths, self.wants)
        if gained:
            self.off_grid.follow_pages(gained)

    def _share(self, peer: DeviceId, downloads: Downloads) -> Downloads:
        return self._sharing.answer(peer, downloads)

    def _answer_news(self, peer: DeviceId, query: NewsQuery) -> NewsAnswer:
        return self.off_grid.news.answer(peer, query)

    def _answer_handover(self, peer: DeviceId, step: Handover) -> HandoverAnswer:
        if not self.handovers:
            raise Refused("this device runs no forwarding policy")
        return self.handovers.answer(peer, step)

    def _due_in_transit(self) -> Iterator[Segment]:
        return self.off_grid.paying.due()

    def _follow_overdue(self) -> None:
        self.fetcher.wake()
        self.off_grid.request_letter.review()

    def _is_due(self, digest: Digest, until_s: float) -> bool:
        return self.fetcher.is_due(digest, until_s)

    def _is_withdrawn(self, entry: Entry) -> bool:
        return self.resolver.is_barred(entry)

    def _recheck(self) -> None:
        self._sharing.recheck()
        self.streaming.recheck()

    def _wake_fetcher(self) -> None:
        self.fetcher.wake()

    def _try_others(self, but: DeviceId | None) -> None:
        self.encounters.ask_all(but)
        self.fetcher.wake()

    def _log_store_change(self, digests: Iterable[Digest]) -> None:
        now_s, held, role = self.ports.clock.now(), self.store.held, self.store.claims.role
        self.reports.log(
            *(StoreChange(now_s, key, role(key) if key in held else "dropped") for key in digests)
        )

    def _update_access_point(self) -> None:
        is_open = kind_of(self.seed.capacity(), self.control.rules.kind) == "access-point"
        self.access_point.learn(self.seed.planned if is_open else ())

    def _greet(self) -> None:
        self._instructions.greet()
