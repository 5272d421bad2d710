"""One connection from an agent, message by message. The transport only feeds it frames."""

import logging

from msgspec.structs import asdict

from coordinator.coordinator import Coordinator
from coordinator.fleet.devices import Device, Line
from machine.database import transaction
from protocol import wire
from protocol.errors import Unreachable
from protocol.messages.control import (
    Ack,
    Browse,
    Capacity,
    Follow,
    Found,
    FromAgent,
    Got,
    Hello,
    Listing,
    Lookup,
    News,
    Report,
    Revoked,
    Roll,
    Stock,
    Vitals,
    Want,
)
from protocol.messages.list_hashes import listing_mark

log = logging.getLogger(__name__)


class Conversation:
    def __init__(self, coordinator: Coordinator, device: Device, line: Line) -> None:
        self._hub = coordinator
        self._device = device
        self._line = line
        self._known_trial: str | None = None
        self._is_briefed = False

    def receive(self, frame: bytes) -> None:
        """Raises `JobFailed` if the connection should be dropped."""
        hub, device = self._hub, self._hub.fleet.member(self._device.id)
        message = wire.decode_any(frame, FromAgent)
        if isinstance(message, Hello):
            self._welcome(message)
            return
        if device.line is not self._line:
            raise Unreachable("this connection has not said hello, or has been hung up")
        match message:
            case Report():
                self._take_report(message)
            case Want() if hub.relays.is_full(device.id, message.request):
                pass  # It gets no relays, and still goes to the origin in time.
            case Want():
                names = (file.name for file in message.files)
                counted = hub.demand.count(device.id, message.request, names, hub.clock.now())
                hub.records.add_want(device.id, message)
                hub.scheme.want(device.id, message, counted)
                hub.estimates_changed()
            case Stock():
                if hub.scheme.take_stock(device.id, message):
                    hub.plan_soon()
            case Got():
                hub.relays.got(device.id, message.request, message.digest)
            case Capacity():
                self._take_capacity(message)
            case Vitals():
                hub.records.add_health(device.id, message)
                device.answers += 1
            case Follow():
                self._take_subscriptions(message)
            case Roll():
                hub.roster.answer(device, message)
            case Lookup():
                manifests = [content.signed for content in hub.catalogue.lookup(message.name)]
                device.send(
                    Found(message.ref, manifests, None if manifests else hub.catalogue.similar(message.name))
                )
            case Browse():
                entries = [content.entry() for content in hub.catalogue.starting_with(message.prefix)]
                device.send(Listing(message.ref, entries))

    def close(self) -> None:
        if self._device.line is self._line:
            self._device.line = None

    def _welcome(self, hello: Hello) -> None:
        hub, device = self._hub, self._device
        if device.line is not self._line:
            device.hang_up()
        device.line = self._line
        hub.relays.close_all(device.id, but=hello.waiting)
        device.follows = {}
        if revoked := hub.fleet.revoked():
            device.send(Revoked(revoked))
        hub.withdrawals.catch_up(device, hello.withdrawal)
        hub.seeds.catch_up(device, hello.seeding_mark)
        hub.welcome(device, hello.stock_mark)
        self._known_trial, self._is_briefed = hello.trial, False

    def _take_capacity(self, capacity: Capacity) -> None:
        hub, device = self._hub, self._device
        before, after = ({name for name, _ in said.pins} for said in (device.capacity, capacity))
        for name in sorted(before ^ after):
            hub.records.note("pin" if name in after else "unpin", device.id, name)
        hub.fleet.set_capacity(device, capacity)
        # Only now is its kind known, and only people get a part in a trial.
        if not self._is_briefed:
            self._is_briefed = True
            hub.trials.brief(device, self._known_trial)

    def _take_subscriptions(self, follow: Follow) -> None:
        self._device.follows = follow.marks
        for prefix, mark in follow.marks.items():
            manifests = (content.manifest for content in self._hub.catalogue.starting_with(prefix))
            if mark != listing_mark((manifest.name, manifest.version) for manifest in manifests):
                self._device.send(News(prefix))

    def _take_report(self, report: Report) -> None:
        hub, device = self._hub, self._device
        if report.serial > device.last_report:
            made_s = hub.clock.now() - report.age_s
            for outcome in report.outcomes:
                hub.demand.count(device.id, outcome.request, outcome.names, made_s)
                hub.relays.close(device.id, outcome.request)
            devices, own = hub.fleet.devices, device.id
            contacts = [
                (contact.peer, start_s := made_s + contact.start_s, start_s + contact.duration_s)
                for contact in report.contacts
                if contact.peer in devices and contact.peer != own and not devices[contact.peer].has_left
            ]
            with transaction(hub.database):
                new_peers = hub.contacts.record(device.id, contacts, is_dated=report.is_dated)
                hub.records.add_report(device.id, report, made_s)
                self._file(report)
            device.last_report = report.serial
            if new_peers:
                hub.relays.staff([device.id, *new_peers])
            hub.estimates_changed()
        device.send(Ack(report.serial))

    def _file(self, report: Report) -> None:
        database, device = self._hub.database, self._device
        database.execute("UPDATE devices SET last_report = ? WHERE id = ?", [report.serial, device.id])
        for outcome in report.outcomes:
            database.executemany(
                "INSERT INTO delivered VALUES (?1, ?2) "
                "ON CONFLICT (source) DO UPDATE SET size_bytes = min(size_bytes + ?2, 1 << 56)",
                [(source, size) for source, size in asdict(outcome.bytes).items() if size],
            )
        for liar in report.liars:
            if liar in self._hub.fleet.devices and not self._hub.fleet.devices[liar].has_left:
                log.warning("device %s reports bad data from %s", device.id, liar)
                database.execute("INSERT OR IGNORE INTO accusations VALUES (?, ?)", [liar, device.id])
