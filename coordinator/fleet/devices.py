"""The devices: their names and kinds, who has been shut out, and the connection to each that is online."""

import sqlite3
from collections.abc import Callable, Mapping, Set
from dataclasses import dataclass, field
from typing import Protocol

from msgspec.structs import replace

from coordinator.fleet.allowance import Allowance
from coordinator.scheduling import Steps, finish
from machine.database import transaction
from protocol import wire
from protocol.errors import BadInput, Refused
from protocol.identity import DeviceId
from protocol.listings.page import PageKey
from protocol.messages.control import DeviceKind
from protocol.messages.from_agent import Capacity, kind_of
from protocol.messages.from_coordinator import Revoked
from protocol.messages.in_ranges import SentByCoordinator

MAX_LABEL = 64
DAILY_CONTACT_BYTES = 1_000_000
DAILY_RECORD_BYTES = 2_000_000


class Connection(Protocol):
    """The sending end of a connection to one agent."""

    def send(self, frame: bytes) -> None: ...

    def hang_up(self) -> None: ...


@dataclass(eq=False)
class Device:
    """What the coordinator knows of one device, online or not."""

    id: DeviceId
    label: str
    revoked: bool = False
    has_left: bool = False
    """Its data has been erased, and no more is taken in."""
    last_report: int = 0
    given_kind: DeviceKind | None = None
    """The kind that the organiser gave it."""
    version: str | None = None
    """The release that its agent ran when it was last heard."""
    said: Capacity | None = None
    capacity: Capacity = field(default_factory=lambda: Capacity(0, False, []))
    """The capacity that it said, with the kind that counts."""
    pinned: frozenset[str] = frozenset()
    """The names of its pins."""
    connection: Connection | None = None
    pages: Set[PageKey] = frozenset()
    """Those that the agent has."""
    shorten: Callable[[SentByCoordinator], Steps[SentByCoordinator]] | None = None
    """Puts a message's lists as ranges. With None, the agent knows nothing of pages."""
    takes_bulletins: bool = False
    is_cloned: bool = False
    """Several agents run with its key."""
    contact_allowance: Allowance = field(default_factory=lambda: Allowance(DAILY_CONTACT_BYTES))
    record_allowance: Allowance = field(default_factory=lambda: Allowance(DAILY_RECORD_BYTES))
    follows: list[str] = field(default_factory=list)
    answers: int = 0
    """How often it has told its health."""
    is_scrubbed: bool = False
    """Since this start, the database's files have been cleared of it too."""

    @property
    def can_relay(self) -> bool:
        return self.capacity.free_bytes > 0 and self.capacity.kind not in ("seed-only", "access-point")

    def update_capacity(self) -> None:
        said = self.said or self.capacity
        self.capacity = replace(said, kind=kind_of(said, self.given_kind))
        self.pinned = frozenset(name for name, _ in said.pins)

    def send(self, message: SentByCoordinator) -> None:
        """Send if connected. A device that is not catches up when it says hello."""
        if self.connection:
            self.connection.send(wire.encode(finish(self.shorten(message)) if self.shorten else message))

    def send_in_steps(self, message: SentByCoordinator) -> Steps[None]:
        """For a message with long lists, which others may overtake."""
        if connection := self.connection:
            short = (yield from self.shorten(message)) if self.shorten else message
            if self.connection is connection:
                connection.send(wire.encode(short))
            else:
                self.send(message)

    def send_encoded(self, frames: list[bytes]) -> None:
        """For messages that many devices get, and that are encoded and held in memory once."""
        for frame in frames:
            if self.connection:
                self.connection.send(frame)

    def hang_up(self) -> None:
        if self.connection:
            self.connection.hang_up()
            self.connection = None


class Fleet:
    """Every device that has ever joined, kept in the database and in memory."""

    def __init__(self, database: sqlite3.Connection, changed: Callable[[], None]) -> None:
        self._database = database
        self._changed = changed
        self._devices: dict[DeviceId, Device] = {}
        self.devices: Mapping[DeviceId, Device] = self._devices
        for device_id, label, revoked, last_report, said, kind, has_left, version in database.execute(
            "SELECT * FROM devices"
        ):
            device = Device(device_id, label, bool(revoked), bool(has_left), last_report, kind, version)
            self._devices[device_id], device.said = device, wire.decode(said, Capacity) if said else None
            device.update_capacity()

    def members(self) -> list[Device]:
        return [device for device in self.devices.values() if not device.revoked]

    def revoked(self) -> list[DeviceId]:
        return [device.id for device in self.devices.values() if device.revoked]

    def is_on_record(self, device_id: DeviceId) -> bool:
        """Whether it has joined, and has not had its data erased."""
        return device_id in self.devices and not self.devices[device_id].has_left

    def is_mute(self, device_id: DeviceId) -> bool:
        """Whether it only serves, and has never reported whom."""
        device = self.devices.get(device_id)
        return device is not None and device.capacity.kind == "seed-only" and not device.last_report

    def member(self, device_id: DeviceId) -> Device:
        device = self.devices.get(device_id)
        if device is None or device.revoked:
            raise Refused("this device is not a member of the fleet; join with a new invite")
        return device

    def find(self, text: str) -> Device:
        """By its id, or by a name that no other member has."""
        named = [device for device in self.members() if device.label == text]
        if device := self.devices.get(text.lower()) or (named[0] if len(named) == 1 else None):
            return device
        if named:
            raise BadInput(f"{len(named)} devices are named {text!r}; give an id from `sidehop devices`")
        raise BadInput(f"there is no device {text!r}; `sidehop devices` lists them")

    def admit(self, device_id: DeviceId, label: str, kind: DeviceKind | None = None) -> Device:
        with transaction(self._database):
            self._database.execute(
                "INSERT OR IGNORE INTO devices VALUES (?, ?, 0, 0, NULL, ?, 0, NULL)",
                [device_id, label, kind],
            )
        return self._devices.setdefault(device_id, Device(device_id, label, given_kind=kind))

    def describe(self, device: Device, label: str | None, kind: DeviceKind | None) -> None:
        """None leaves either as it is."""
        if device.revoked:
            raise BadInput(
                f"device {device.id} is no longer a member; `sidehop devices` lists those that are"
            )
        if label is not None and not (0 < len(label) <= MAX_LABEL and label.isprintable()):
            raise BadInput(f"{label!r} cannot be a device's name; use 1 to {MAX_LABEL} printable characters")
        label, kind = label or device.label, kind or device.given_kind
        with transaction(self._database, durable=True):
            self._database.execute(
                "UPDATE devices SET label = ?, kind = ? WHERE id = ?", [label, kind, device.id]
            )
        device.label, device.given_kind = label, kind
        self._apply_kind(device)

    def revoke(self, device: Device) -> None:
        with transaction(self._database, durable=True):
            self._database.execute("UPDATE devices SET revoked = 1 WHERE id = ?", [device.id])
        device.revoked = True
        device.hang_up()
        frames = [wire.encode(Revoked([device.id]))]
        for member in self.members():
            member.send_encoded(frames)
        self._changed()

    def erase(self, device: Device) -> None:
        """Inside the caller's transaction. Its bare id stays, so that its certificate stays shut out."""
        self._database.execute(
            "UPDATE devices SET label = '', capacity = NULL, kind = NULL, version = NULL, has_left = 1 "
            "WHERE id = ?",
            [device.id],
        )
        self._devices[device.id] = Device(device.id, "", revoked=True, has_left=True)

    def save_last_report(self, device: Device, serial: int) -> None:
        """Inside the caller's transaction."""
        self._database.execute("UPDATE devices SET last_report = ? WHERE id = ?", [serial, device.id])

    def hang_up(self) -> None:
        for device in self.devices.values():
            device.hang_up()

    def set_version(self, device: Device, version: str) -> None:
        if version != device.version and not device.revoked:
            with transaction(self._database):
                self._database.execute("UPDATE devices SET version = ? WHERE id = ?", [version, device.id])
            device.version = version

    def set_capacity(self, device: Device, said: Capacity) -> None:
        if said != device.said:
            with transaction(self._database):
                self._database.execute(
                    "UPDATE devices SET capacity = ? WHERE id = ?", [wire.encode(said), device.id]
                )
            is_first, device.said = device.said is None, said
            self._apply_kind(device, is_news=is_first)

    def _apply_kind(self, device: Device, *, is_news: bool = False) -> None:
        before = device.capacity
        device.update_capacity()
        if is_news or device.capacity != before:
            self._changed()
