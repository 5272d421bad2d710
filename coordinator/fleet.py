"""The devices: invites, enrolment, revocation, and a line to each one that is connected."""

import hashlib
import sqlite3
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Protocol

from machine.clock import Clock
from machine.database import transaction
from protocol import wire
from protocol.errors import BadInput, Refused
from protocol.identity import DeviceId
from protocol.messages import Capacity, FromCoordinator, Revoked
from protocol.units import DAY_S, show_duration

_EXPIRED_KEPT_S = 90 * DAY_S


class Line(Protocol):
    def send(self, frame: bytes) -> None: ...

    def hang_up(self) -> None: ...


@dataclass(eq=False)
class Device:
    id: DeviceId
    label: str
    revoked: bool = False
    last_report: int = 0
    capacity: Capacity = field(default_factory=lambda: Capacity(0, False, []))
    line: Line | None = None

    @property
    def can_relay(self) -> bool:
        return self.capacity.free_bytes > 0 and self.capacity.kind not in ("seed-only", "access-point")

    def send(self, message: FromCoordinator) -> None:
        """Send if connected. A device that is not catches up when it says hello."""
        if self.line:
            self.line.send(wire.encode(message))

    def hang_up(self) -> None:
        if self.line:
            self.line.hang_up()
            self.line = None


class Fleet:
    def __init__(self, database: sqlite3.Connection, clock: Clock, changed: Callable[[], None]) -> None:
        self._database = database
        self._clock = clock
        self._changed = changed
        self.devices: dict[DeviceId, Device] = {}
        for device_id, label, revoked, last_report, capacity in database.execute("SELECT * FROM devices"):
            device = self.devices[device_id] = Device(device_id, label, bool(revoked), last_report)
            if capacity:
                device.capacity = wire.decode(capacity, Capacity)

    def members(self) -> list[Device]:
        return [device for device in self.devices.values() if not device.revoked]

    def revoked(self) -> list[DeviceId]:
        return [device.id for device in self.devices.values() if device.revoked]

    def member(self, device_id: DeviceId) -> Device:
        device = self.devices.get(device_id)
        if device is None or device.revoked:
            raise Refused("this device is not a member of the fleet; join with a new invite")
        return device

    def invite(self, secret: bytes, valid_s: float) -> None:
        now_s = self._clock.now()
        with transaction(self._database, durable=True):
            self._database.execute("DELETE FROM invites WHERE expires_s < ?", [now_s - _EXPIRED_KEPT_S])
            self._database.execute(
                "INSERT INTO invites VALUES (?, ?, NULL)", [_hashed(secret), now_s + valid_s]
            )

    def redeem(self, secret: bytes, device_id: DeviceId, label: str) -> None:
        """An invite admits one device. That device may repeat its join, in case the answer was lost."""
        query = "SELECT expires_s, device FROM invites WHERE secret_hash = ?"
        row = self._database.execute(query, [_hashed(secret)]).fetchone()
        remedy = "ask the organiser for a new one, from `sidehop invite`"
        if row is None:
            raise Refused(f"the coordinator does not know this invite; {remedy}")
        expires_s, used_by = row
        if used_by == device_id:
            self.member(device_id)
            return
        if used_by is not None:
            raise Refused(f"another device has already used this invite; {remedy}")
        if self._clock.now() > expires_s:
            raise Refused(f"this invite expired {show_duration(self._clock.now() - expires_s)} ago; {remedy}")
        if device_id in self.devices:
            self.member(device_id)
        with transaction(self._database, durable=True):
            self._database.execute(
                "UPDATE invites SET device = ? WHERE secret_hash = ?", [device_id, _hashed(secret)]
            )
            self.admit(device_id, label)

    def admit(self, device_id: DeviceId, label: str) -> Device:
        with transaction(self._database):
            self._database.execute(
                "INSERT OR IGNORE INTO devices VALUES (?, ?, 0, 0, NULL)", [device_id, label]
            )
        return self.devices.setdefault(device_id, Device(device_id, label))

    def revoke(self, device_id: DeviceId) -> None:
        device = self.devices.get(device_id)
        if device is None:
            raise BadInput(f"there is no device {device_id!r}; `sidehop status` lists their ids")
        with transaction(self._database, durable=True):
            self._database.execute("UPDATE devices SET revoked = 1 WHERE id = ?", [device_id])
        device.revoked = True
        device.hang_up()
        for member in self.members():
            member.send(Revoked([device_id]))
        self._changed()

    def hang_up(self) -> None:
        for device in self.devices.values():
            device.hang_up()

    def set_capacity(self, device: Device, capacity: Capacity) -> None:
        if capacity != device.capacity:
            with transaction(self._database):
                self._database.execute(
                    "UPDATE devices SET capacity = ? WHERE id = ?", [wire.encode(capacity), device.id]
                )
            device.capacity = capacity
            self._changed()


def _hashed(secret: bytes) -> bytes:
    return hashlib.sha256(secret).digest()
