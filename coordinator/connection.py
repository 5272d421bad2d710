"""One connection from an agent, message by message. The transport only feeds it frames."""

import logging

from msgspec.structs import replace

from coordinator.content.shorthand import Shorthand
from coordinator.coordinator import Coordinator
from coordinator.estimates.contact_rates import Span
from coordinator.fleet.clones import Caller
from coordinator.fleet.devices import Connection, Device
from coordinator.fleet.plausible import (
    is_too_long,
    others,
    plausible_capacity,
    plausible_contacts,
    plausible_health,
    plausible_want,
)
from coordinator.scheduling import Steps, as_long_as, batched, finish
from machine.database import transaction
from protocol import wire
from protocol.errors import Unreachable
from protocol.identity import DeviceId
from protocol.listings.page import PageKey, key_of
from protocol.messages.from_agent import (
    Alive,
    Browse,
    Capacity,
    DeclineEarly,
    FromAgent,
    HealthReport,
    Hello,
    InventoryChange,
    Lookup,
    PageRequest,
    PagesChange,
    Received,
    Report,
    RosterRequest,
    Subscribe,
    Want,
)
from protocol.messages.from_coordinator import Ack, News, PageData, Revoked, UnknownPages
from protocol.messages.in_ranges import CapacityIn, InventoryIn, ReceivedIn, ReportIn, SentByAgent, WantIn
from protocol.messages.off_grid import BulletinRequest, CarriedReports, DownloadOffer
from protocol.messages.packing import Packing
from protocol.messages.report_entries import Arrival, RequestId

log = logging.getLogger(__name__)

_IN_RANGES = WantIn, InventoryIn, CapacityIn, ReportIn
_FILES_IN_A_STEP = 2500
_CONTACT_BYTES = 40
"""About what one takes in the database, and a row of them beside that."""


class _PackedConnection:
    def __init__(self, connection: Connection, packing: Packing) -> None:
        self._connection = connection
        self._packing = packing

    def send(self, frame: bytes) -> None:
        self._connection.send(self._packing.pack(frame))

    def hang_up(self) -> None:
        self._connection.hang_up()


class ConnectionHandler:
    """Hands each of one agent's messages to the part of the coordinator that it concerns."""

    def __init__(self, coordinator: Coordinator, device: Device, connection: Connection) -> None:
        self._coordinator = coordinator
        self._device = device
        self._packing = Packing()
        self._connection = _PackedConnection(connection, self._packing)
        self._shorthand = Shorthand(coordinator.listings.index, lambda: coordinator.inventory.of(device.id))
        self._clones = coordinator.clones_of(device)
        self._answers_probes = False
        self._known_trial: str | None = None
        self._has_said_too_much = False
        self._is_briefed = False

    @property
    def has_place(self) -> bool:
        """Whether it has said hello, and has not been hung up on."""
        return self._is_served() or self._clones.is_aside(self._connection)

    def receive(self, frame: bytes) -> None:
        """Without a pause."""
        finish(self.take(frame))

    def take(self, frame: bytes) -> Steps[None]:
        """The next frame waits for the last step. Raises `JobFailed` if the connection should be dropped."""
        coordinator, device = self._coordinator, self._coordinator.fleet.member(self._device.id)
        if is_too_long(frame := self._packing.unpack(frame), coordinator.known_segments):
            # Hanging up would only have an agent send the same again, for ever.
            if not self._has_said_too_much:
                log.warning("device %s says more than the catalogue explains, which is ignored", device.id)
            self._has_said_too_much = True
            return
        message = wire.decode_any(frame, SentByAgent)
        yield None
        if isinstance(message, _IN_RANGES):
            message = yield from self._shorthand.expand(message)
        if self._is_answer_to_probe(message):
            self._clones.answered(self._connection)
        if self._clones.is_aside(self._connection):
            return
        if isinstance(message, Hello):
            yield from self._take_hello(message)
            return
        if not self._is_served():
            raise Unreachable("this connection has not said hello, or has been hung up")
        match message:
            case Report():
                yield from as_long_as(self._is_served, self._take_own_report(message))
            case HealthReport():
                coordinator.history.add_health(
                    device.id,
                    plausible_health(message, device.id, coordinator.fleet),
                    coordinator.clock.now(),
                )
                device.answers += 1
            case Want() if coordinator.requests.is_full(device.id, message.request):
                pass  # It gets no relays, and still goes to the origin in time.
            case Want():
                yield from self._for_planner(self._take_want(message))
            case InventoryChange():
                if (yield from self._for_planner(coordinator.planner.take_inventory(device.id, message))):
                    coordinator.plan_soon()
            case Received():
                coordinator.relays.received(device.id, message.request, [message.digest])
            case ReceivedIn():
                digests = coordinator.listings.index.digests(message.received)
                coordinator.relays.received(device.id, message.request, digests)
            case DeclineEarly():
                coordinator.planner.relay_choice.declined(device.id, message.name)
            case Capacity():
                pinned = device.pinned
                yield from as_long_as(self._is_served, self._take_capacity(message))
                yield from coordinator.history.add_pins(device, pinned)
            case Subscribe():
                self._take_subscriptions(message)
            case RosterRequest():
                coordinator.beacon_keys.answer(device, message)
            case Lookup():
                found = yield from coordinator.listings.answer(message, knows_pages=bool(device.shorten))
                if self._is_served():
                    device.send(found)
            case PageRequest():
                page = coordinator.listings.index.pages.get(key_of(message.digest))
                device.send(PageData(message.ref, page.data if page else b""))
            case BulletinRequest():
                device.send(coordinator.bulletins.answer(message))
            case DownloadOffer():
                device.send(coordinator.turns.answer(device.id, message))
            case CarriedReports():
                taken = yield from coordinator.reports_by_hand.take(message, self._take_report)
                if self._is_served():
                    device.send(taken)
            case PagesChange():
                self._take_pages(message.gained, message.lost)
            case Browse():
                held = self._shorthand.held if device.shorten else None
                device.send((yield from coordinator.listings.browse(message, held)))

    def close(self) -> None:
        if self._device.connection is self._connection:
            self._coordinator.history.add_disconnection(self._device.id)
        self._clones.closed(self._connection)

    def _is_served(self) -> bool:
        return self._device.connection is self._connection

    def _for_planner(self, steps: Steps[object]) -> Steps[object]:
        """A new connection or a new policy ends them, and has the agent say it again."""
        planner = self._coordinator.planner
        return as_long_as(lambda: self._is_served() and self._coordinator.planner is planner, steps)

    def _is_answer_to_probe(self, message: FromAgent) -> bool:
        if self._answers_probes:
            return isinstance(message, Alive)
        return isinstance(message, InventoryChange) and message.replace

    def _take_hello(self, hello: Hello) -> Steps[None]:
        """What takes long is worked out first, so that nothing comes between the parts of the welcome."""
        coordinator, device = self._coordinator, self._device
        yield from coordinator.inventory.list_hash(device.id)
        yield from coordinator.seeds.prepare(device.id, knows_pages=hello.pages is not None)
        withdrawn = yield from coordinator.withdrawals.missed(hello.withdrawal, set(hello.pages or ()))
        coordinator.fleet.member(device.id)  # It may have been revoked meanwhile.
        self._packing.is_understood, self._answers_probes = hello.unpacks, hello.answers_probes
        if not self._clones.admit(Caller(self._connection, hello.answers_probes)):
            return
        device.shorten = None if hello.pages is None else self._shorthand.shorten
        device.takes_bulletins = hello.takes_bulletins
        coordinator.fleet.set_version(device, hello.version)
        device.pages = self._shorthand.held
        self._take_pages(hello.pages or [], [])
        coordinator.relays.close_all(device.id, but=set(hello.waiting))
        device.follows = []
        if revoked := coordinator.fleet.revoked():
            device.send(Revoked(revoked))
        device.send_encoded(withdrawn)
        coordinator.seeds.catch_up(device, hello.seeding_hash)
        coordinator.welcome(device, hello.inventory_hash)
        coordinator.pushes.catch_up(device, hello.pushes_hash)
        coordinator.bulletins.announce(device)
        coordinator.watch.include(device)
        self._known_trial, self._is_briefed = hello.trial, False

    def _take_pages(self, gained: list[PageKey], lost: list[PageKey]) -> None:
        if unknown := self._shorthand.follow(gained, lost):
            self._device.send(UnknownPages(unknown))

    def _take_want(self, want: Want) -> Steps[None]:
        """A want for many files takes several steps."""
        coordinator, device = self._coordinator, self._device
        want = yield from plausible_want(want, coordinator.catalogue)
        names = [file.name for file in want.files]
        yield None
        counted = coordinator.demand.count(device.id, want.request, names, coordinator.clock.now())
        yield None
        coordinator.history.add_want(device.id, want, names)
        for at, files in enumerate(list(batched(want.files, _FILES_IN_A_STEP)) or [[]]):
            yield None
            coordinator.planner.requested(device.id, replace(want, files=files), [] if at else counted)
        yield from coordinator.relays.want(device.id, want)
        coordinator.estimates_changed()

    def _take_capacity(self, capacity: Capacity) -> Steps[None]:
        coordinator, device = self._coordinator, self._device
        capacity = yield from plausible_capacity(capacity, coordinator.catalogue)
        yield None
        coordinator.fleet.set_capacity(device, capacity)
        # Only now is its kind known, and only people get a part in a trial.
        if not self._is_briefed:
            self._is_briefed = True
            coordinator.trials.brief(device, self._known_trial)

    def _take_subscriptions(self, message: Subscribe) -> None:
        self._device.follows = list(message.hashes)
        self._coordinator.pushes.take_answers(self._device.id, message.pushes)
        for prefix, list_hash in message.hashes.items():
            if list_hash != self._coordinator.catalogue.listing_hash(prefix):
                self._device.send(News(prefix))

    def _take_own_report(self, report: Report) -> Steps[None]:
        yield from self._take_report(self._device, report)
        self._device.send(Ack(report.serial))

    def _take_report(self, device: Device, report: Report) -> Steps[None]:
        coordinator = self._coordinator
        if report.serial > device.last_report:
            now_s = coordinator.clock.now()
            made_s = now_s - report.age_s
            for outcome in report.outcomes:
                coordinator.demand.count(device.id, outcome.request, outcome.names, made_s)
                yield None
                yield from self._close_request(device.id, outcome.request)
                yield None
            if report.serial <= device.last_report:
                return  # Meanwhile a carrier has handed in the same.
            contacts = plausible_contacts(report, made_s, device.id, coordinator.fleet)
            saves = bool(contacts) and device.contact_allowance.take(
                _CONTACT_BYTES * (len(contacts) + 1), now_s
            )
            with transaction(coordinator.database):
                new_peers = coordinator.contacts.record(
                    device.id, contacts, is_dated=report.is_dated, saves=saves
                )
                coordinator.history.add_report(device.id, report, made_s, contacts)
                coordinator.fleet.save_last_report(device, report.serial)
            device.last_report = report.serial
            if self._judge_holders(device.id, report, contacts, made_s) or new_peers:
                coordinator.relays.met_anew([device.id, *new_peers])
            coordinator.estimates_changed()

    def _close_request(self, subscriber: DeviceId, request: RequestId) -> Steps[None]:
        """A policy that begins meanwhile reads the request from the disk, so it is closed there too."""
        coordinator, relays = self._coordinator, self._coordinator.relays
        yield from as_long_as(
            lambda: coordinator.relays is relays, relays.close_in_steps(subscriber, request)
        )
        if coordinator.relays is not relays:
            yield from self._close_request(subscriber, request)

    def _judge_holders(self, witness: DeviceId, report: Report, contacts: list[Span], made_s: float) -> bool:
        """Returns whether that changes who is of use to this device."""
        coordinator, trust = self._coordinator, self._coordinator.trust
        before = trust.useless_to(witness)
        trust.note_misses(witness, contacts, coordinator.requests.made_by(witness), coordinator.inventory)
        givers = [entry.giver for entry in report.entries if isinstance(entry, Arrival) and entry.giver]
        if not coordinator.history.keep_s and any(
            outcome.bytes.seed or outcome.bytes.relay for outcome in report.outcomes
        ):
            # Without the record no giver is named, but it is in range as the request ends.
            givers = [peer for peer, _, end_s in contacts if end_s > made_s - 1]
        if givers:
            trust.note_deliveries(witness, others(givers, witness, coordinator.fleet))
        return trust.useless_to(witness) != before
