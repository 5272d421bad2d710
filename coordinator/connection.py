"""One connection from an agent, message by message. The transport only feeds it frames."""

from coordinator.coordinator import Coordinator
from coordinator.fleet.devices import Connection, Device
from machine.database import transaction
from protocol import wire
from protocol.errors import Unreachable
from protocol.messages.control import (
    Ack,
    Browse,
    Capacity,
    DeclineEarly,
    Found,
    FromAgent,
    HealthReport,
    Hello,
    InventoryChange,
    Listing,
    Lookup,
    News,
    Received,
    Report,
    Revoked,
    RosterRequest,
    Subscribe,
    Want,
)
from protocol.messages.list_hashes import listing_hash
from protocol.messages.packing import Packing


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
        self._known_trial: str | None = None
        self._is_briefed = False

    def receive(self, frame: bytes) -> None:
        """Raises `JobFailed` if the connection should be dropped."""
        coordinator, device = self._coordinator, self._coordinator.fleet.member(self._device.id)
        message = wire.decode_any(self._packing.unpack(frame), FromAgent)
        if isinstance(message, Hello):
            self._welcome(message)
            return
        if device.connection is not self._connection:
            raise Unreachable("this connection has not said hello, or has been hung up")
        match message:
            case Report():
                self._take_report(message)
            case Want() if coordinator.requests.is_full(device.id, message.request):
                pass  # It gets no relays, and still goes to the origin in time.
            case Want():
                names = (file.name for file in message.files)
                counted = coordinator.demand.count(device.id, message.request, names, coordinator.clock.now())
                coordinator.history.add_want(device.id, message)
                coordinator.planner.requested(device.id, message, counted)
                coordinator.relays.want(device.id, message)
                coordinator.estimates_changed()
            case InventoryChange():
                if coordinator.planner.take_inventory(device.id, message):
                    coordinator.plan_soon()
            case Received():
                coordinator.relays.received(device.id, message.request, message.digest)
            case DeclineEarly():
                coordinator.planner.relay_choice.declined(device.id, message.name)
            case Capacity():
                self._take_capacity(message)
            case HealthReport():
                coordinator.history.add_health(device.id, message)
                device.answers += 1
            case Subscribe():
                self._take_subscriptions(message)
            case RosterRequest():
                coordinator.beacon_keys.answer(device, message)
            case Lookup() if message.version:
                device.send(Found(message.ref, coordinator.catalogue.earlier(message.name, message.version)))
            case Lookup():
                manifests = [content.signed for content in coordinator.catalogue.lookup(message.name)]
                similar = None if manifests else coordinator.catalogue.similar(message.name)
                device.send(Found(message.ref, manifests, similar))
            case Browse():
                entries = [content.entry() for content in coordinator.catalogue.starting_with(message.prefix)]
                device.send(Listing(message.ref, entries))

    def close(self) -> None:
        if self._device.connection is self._connection:
            self._device.connection = None

    def _welcome(self, hello: Hello) -> None:
        coordinator, device = self._coordinator, self._device
        if device.connection is not self._connection:
            device.hang_up()
        device.connection, self._packing.is_understood = self._connection, hello.unpacks
        coordinator.relays.close_all(device.id, but=set(hello.waiting))
        device.follows = {}
        if revoked := coordinator.fleet.revoked():
            device.send(Revoked(revoked))
        coordinator.withdrawals.catch_up(device, hello.withdrawal)
        coordinator.seeds.catch_up(device, hello.seeding_hash)
        coordinator.welcome(device, hello.inventory_hash)
        coordinator.pushes.catch_up(device, hello.pushes_hash)
        coordinator.watch.include(device)
        self._known_trial, self._is_briefed = hello.trial, False

    def _take_capacity(self, capacity: Capacity) -> None:
        coordinator, device = self._coordinator, self._device
        before, after = ({name for name, _ in said.pins} for said in (device.capacity, capacity))
        for name in sorted(before ^ after):
            coordinator.history.note("pin" if name in after else "unpin", device.id, name)
        coordinator.fleet.set_capacity(device, capacity)
        # Only now is its kind known, and only people get a part in a trial.
        if not self._is_briefed:
            self._is_briefed = True
            coordinator.trials.brief(device, self._known_trial)

    def _take_subscriptions(self, message: Subscribe) -> None:
        self._device.follows = message.hashes
        self._coordinator.pushes.take_answers(self._device.id, message.pushes)
        for prefix, list_hash in message.hashes.items():
            manifests = (content.manifest for content in self._coordinator.catalogue.starting_with(prefix))
            if list_hash != listing_hash((manifest.name, manifest.version) for manifest in manifests):
                self._device.send(News(prefix))

    def _take_report(self, report: Report) -> None:
        coordinator, device = self._coordinator, self._device
        if report.serial > device.last_report:
            made_s = coordinator.clock.now() - report.age_s
            for outcome in report.outcomes:
                coordinator.demand.count(device.id, outcome.request, outcome.names, made_s)
                coordinator.relays.close(device.id, outcome.request)
            contacts = [
                (contact.peer, start_s := made_s + contact.start_s, start_s + contact.duration_s)
                for contact in report.contacts
                if contact.peer != device.id and coordinator.fleet.is_on_record(contact.peer)
            ]
            with transaction(coordinator.database):
                new_peers = coordinator.contacts.record(device.id, contacts, is_dated=report.is_dated)
                coordinator.history.add_report(device.id, report, made_s)
                coordinator.fleet.save_last_report(device, report.serial)
            device.last_report = report.serial
            if new_peers:
                coordinator.relays.met_anew([device.id, *new_peers])
            coordinator.estimates_changed()
        device.send(Ack(report.serial))
