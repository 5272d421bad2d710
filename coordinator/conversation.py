"""One connection from an agent, message by message. The transport only feeds it frames."""

import logging

from msgspec.structs import asdict

from coordinator.fleet import Device, Line
from coordinator.hub import Coordinator
from machine.database import transaction
from protocol import wire
from protocol.errors import Unreachable
from protocol.messages import (
    Ack,
    Browse,
    Capacity,
    Found,
    FromAgent,
    Got,
    Hello,
    Listing,
    Lookup,
    Report,
    Revoked,
    Roll,
    Stock,
    Want,
    Welcome,
)

log = logging.getLogger(__name__)


class Conversation:
    def __init__(self, coordinator: Coordinator, device: Device, line: Line) -> None:
        self._hub = coordinator
        self._device = device
        self._line = line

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
            case Want():
                names = (file.name for file in message.files)
                counted = hub.demand.count(device.id, message.request, names, hub.clock.now())
                hub.scheme.want(device.id, message, counted)
                hub.estimates_changed()
            case Stock():
                hub.scheme.take_stock(device.id, message)
            case Got():
                hub.relays.got(device.id, message.request, message.digest)
            case Capacity():
                hub.fleet.set_capacity(device, message)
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
        if revoked := hub.fleet.revoked():
            device.send(Revoked(revoked))
        hub.seeds.catch_up(device, hello.seeding_mark)
        orders, scheme = hub.relays.orders_of(device.id), hub.scheme
        stock = scheme.stock_taking(device.id, hello.stock_mark)
        device.send(
            Welcome(
                hub.catalogue.segment_bytes, device.last_report, orders, scheme.keeps, stock, scheme.report_s
            )
        )
        hub.relays.offer([device.id])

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
                if contact.peer in devices and contact.peer != own
            ]
            with transaction(hub.database):
                new_peers = hub.contacts.record(device.id, contacts)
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
                "INSERT INTO delivered VALUES (?, ?) "
                "ON CONFLICT (source) DO UPDATE SET size_bytes = size_bytes + excluded.size_bytes",
                [(source, size) for source, size in asdict(outcome.bytes).items() if size],
            )
        for liar in report.liars:
            if liar in self._hub.fleet.devices:
                log.warning("device %s reports bad data from %s", device.id, liar)
                database.execute("INSERT OR IGNORE INTO accusations VALUES (?, ?)", [liar, device.id])
