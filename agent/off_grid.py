"""The parts by which a device works without the coordinator, and helps others to, wired together."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey
from msgspec.structs import replace

from agent.bulletin.bulletin_fetcher import BulletinFetcher
from agent.bulletin.kept_bulletin import KeptBulletin
from agent.bulletin.known_catalogue import KnownCatalogue
from agent.forwarding.by_history import ByHistory
from agent.forwarding.checked_policy import CheckedPolicy
from agent.forwarding.policy import ForwardingPolicy
from agent.letters.carrying import Carrying
from agent.letters.handing_in import HandingIn
from agent.letters.mailbag import Mailbag
from agent.letters.meetings import Meetings
from agent.letters.paying import Paying
from agent.letters.report_letter import ReportLetter
from agent.letters.request_letter import RequestLetter
from agent.limits.owner_limits import OwnerLimits
from agent.listings.page_fetcher import PageFetcher
from agent.peers.encounters import Encounters
from agent.peers.news import News
from agent.peers.serving import Serving
from agent.ports import Ports
from agent.requests.subscriber import Subscriber
from agent.requests.unresolved import UnresolvedRequests
from agent.storage.relay import Relay
from agent.storage.seed import Seed
from agent.storage.store import Store
from agent.storage.withdrawals import Withdrawals
from agent.subscriptions.subscriptions import Subscriptions
from agent.uplink.control_link import ControlLink
from agent.uplink.health import HealthReporter
from agent.uplink.metered_origin import MeteredOrigin
from agent.uplink.reports import Reports
from machine.tasks import Chore, Tasks, backoff_s
from protocol import wire
from protocol.defaults import UNNOTICED_S
from protocol.identity import DeviceId
from protocol.letters.letter import Kind
from protocol.listings.page import Page
from protocol.messages.from_coordinator import Rules
from protocol.units import DAY_S


@dataclass(eq=False)
class OffGrid:
    """Acts on the bulletin and the letters, as `Instructions` does on the coordinator's messages."""

    _ports: Ports
    _tasks: Tasks
    _fleet_key: Ed25519PublicKey
    _users_policy: ForwardingPolicy | None
    _control: ControlLink
    _reports: Reports
    _health: HealthReporter
    _limits: OwnerLimits
    _origin: MeteredOrigin
    _bulletin: KeptBulletin
    _catalogue: KnownCatalogue
    _page_fetcher: PageFetcher
    _store: Store
    _seed: Seed
    _relay: Relay
    _withdrawals: Withdrawals
    _serving: Serving
    _encounters: Encounters
    _subscriber: Subscriber
    _unresolved: UnresolvedRequests
    _subscriptions: Subscriptions
    _wake_fetcher: Callable[[], None]

    def __post_init__(self) -> None:
        ports, tasks, control, bulletin, store = (
            self._ports,
            self._tasks,
            self._control,
            self._bulletin,
            self._store,
        )
        in_range, allowance = self._encounters.in_range, self._limits.news
        self.fetcher = fetcher = BulletinFetcher(tasks, control, bulletin, allowance)
        self.mailbag = mailbag = Mailbag(ports)
        self._meetings = Meetings(ports)
        is_built_in = (policy := self._users_policy) is None
        self.policy = CheckedPolicy(
            ByHistory(self._meetings, store.claims) if policy is None else policy, ports
        )
        self.carrying = carrying = Carrying(
            ports,
            mailbag,
            self._catalogue,
            self._page_fetcher,
            store,
            self._relay,
            self.policy if is_built_in else None,
        )
        self.paying = Paying(
            *(
                ports,
                tasks,
                control,
                fetcher,
                self._page_fetcher,
                carrying,
                store,
                self._limits,
                self._origin,
            ),
            *(in_range, self._wake_fetcher),
        )
        self.request_letter = RequestLetter(
            ports,
            control,
            mailbag,
            self._subscriber,
            self._unresolved,
            self._subscriptions,
            self._seed,
            store,
        )
        self._report_letter = ReportLetter(
            ports, control, mailbag, bulletin, self._reports, self._health, in_range
        )
        self._handing_in = HandingIn(ports, tasks, control, mailbag, fetcher, self._reports, allowance)
        self.news = News(
            *(ports, tasks, control, bulletin, fetcher, mailbag, self._reports, self._fleet_key, in_range),
            *(self._serving.admits, lambda: bool(carrying.cargoes)),
        )
        self._withdrawing = Chore(tasks, self._withdraw)
        self._followed_serial = bulletin.serial
        self._overtaken = Counter[Kind]()
        self._connect_signals()

    def resume(self) -> None:
        admission = self._bulletin.admission()
        self.revoke(admission.revoked if admission else [])
        self.carrying.review_all()
        self._handing_in.resume()
        self.request_letter.review()
        self._follow_bulletin()

    def save(self) -> None:
        """Before the agent stops."""
        self._meetings.save()

    def revoke(self, devices: list[DeviceId]) -> None:
        self._serving.revoke(devices)
        for device in devices:
            self._encounters.lost(device)
        self.mailbag.drop_all(lambda sender: not self._serving.admits(sender))

    def follow_welcome(self) -> None:
        self._unresolved.review()
        self.request_letter.review()

    def hear_of_bulletin(self, serial: int) -> None:
        self.fetcher.hear(serial)
        self.follow_uplink()
        self.news.greet_all()

    def follow_uplink(self) -> None:
        """What this device may download for others has changed."""
        self.fetcher.refresh()
        self.paying.review()
        self._handing_in.review()

    def follow_pages(self, gained: list[Page]) -> None:
        self.carrying.follow_pages(page.digest for page in gained)
        self._unresolved.review()
        for prefix in self._subscriptions.catch_up.unresolved:
            self._subscriptions.catch_up.hear(prefix)

    def _connect_signals(self) -> None:
        bulletin, catch_up = self._bulletin, self._subscriptions.catch_up
        bulletin.admission_came.connect(lambda admission: self.revoke(admission.revoked))
        bulletin.changed.connect(self._follow_bulletin)
        for follow in (self.carrying.review_all, self._unresolved.follow_catalogue, catch_up.hear_all):
            bulletin.listed_anew.connect(follow)
        catch_up.unresolved_changed.connect(self._follow_subscriptions)
        self._control.went_offline.connect(self._follow_outage)
        self._encounters.peer_sighted.connect(self._sighted)
        self._limits.changed.connect(self.paying.review)
        self._reports.queued.connect(self._report_letter.review)
        self._store.changed.connect(self.paying.note_stored)
        self._store.changed.connect(self.request_letter.review)
        self._subscriber.changed.connect(self.request_letter.review)
        self._withdrawals.barred.connect(self.carrying.review_all)
        self.mailbag.overtaken.connect(self._write_anew)

    def _sighted(self, peer: DeviceId) -> None:
        self._meetings.note(peer)
        self._follow_withdrawals()
        self._report_letter.review()
        self.paying.sighted(peer)
        self.news.sighted(peer)

    def _follow_outage(self) -> None:
        self._bulletin.set_live(False, min(self._ports.clock.now() - self._control.heard_s, UNNOTICED_S))
        if self._catalogue.is_known:
            self._subscriptions.catch_up.hear_all()
        self._unresolved.review()
        self.request_letter.review()
        self._report_letter.review()
        self.news.greet_all()

    def _follow_bulletin(self) -> None:
        if not (head := self._bulletin.head):
            return
        control = self._control
        if head.serial > max(self._followed_serial, self.fetcher.announced) and not control.is_online:
            control.follow_rules(replace(wire.decode(head.rules, Rules), kind=control.rules.kind))
            self._store.follow(control.rules)
        self._followed_serial = head.serial
        self._follow_withdrawals()
        self._report_letter.review()

    def _follow_withdrawals(self) -> None:
        if (head := self._bulletin.head) and head.withdrawal > self._withdrawals.serial:
            self._withdrawing.begin()

    def _follow_subscriptions(self) -> None:
        names = (entry.name for some in self._subscriptions.catch_up.unresolved.values() for entry in some)
        self._page_fetcher.seek("subscriptions", self._catalogue.pages(names))
        self.request_letter.review()

    async def _withdraw(self) -> None:
        if not self._control.is_online:  # No connection may ever come to try a failed one again.
            self._withdrawals.start_over()
        for withdrawn in self._bulletin.withdrawals(after=self._withdrawals.serial):
            await self._withdrawals.carry_out(withdrawn)

    def _write_anew(self, kind: Kind) -> None:
        """Once is a lost journal. Again and again is a clone, and the two must not flood the fleet."""
        letter, clock = self.request_letter if kind == "requests" else self._report_letter, self._ports.clock
        self._overtaken[kind] += 1
        clock.call_at(clock.now() + backoff_s(self._overtaken[kind], 10.0, DAY_S) - 10.0, letter.write_anew)
