"""Invites: secrets that expire, each good for a number of devices."""

import hashlib
import sqlite3

from coordinator.fleet.devices import Fleet
from machine.clock import Clock
from machine.database import transaction
from protocol.errors import Refused
from protocol.identity import DeviceId
from protocol.messages.control import DeviceKind
from protocol.units import DAY_S, show_duration

_EXPIRED_KEPT_S = 90 * DAY_S


class Invites:
    """Admits a device that brings a secret which is neither used up nor out of date."""

    def __init__(self, database: sqlite3.Connection, clock: Clock, fleet: Fleet) -> None:
        self._database = database
        self._clock = clock
        self._fleet = fleet

    def add(self, secret: bytes, valid_s: float, uses: int = 1, kind: DeviceKind | None = None) -> None:
        now_s = self._clock.now()
        with transaction(self._database, durable=True):
            self._database.execute("DELETE FROM invites WHERE expires_s < ?", [now_s - _EXPIRED_KEPT_S])
            self._database.execute(
                "INSERT INTO invites VALUES (?, ?, ?, ?)", [_hashed(secret), now_s + valid_s, uses, kind]
            )

    def cancel_all(self) -> int:
        with transaction(self._database, durable=True):
            query = "UPDATE invites SET expires_s = ?1 WHERE expires_s > ?1 AND uses"
            return self._database.execute(query, [self._clock.now()]).rowcount

    def redeem(self, secret: bytes, device_id: DeviceId, label: str) -> bool:
        """Returns whether the device is new. A member may repeat its join, in case the answer was lost."""
        query = "SELECT expires_s, uses, kind FROM invites WHERE secret_hash = ?"
        row = self._database.execute(query, [_hashed(secret)]).fetchone()
        remedy = "ask the organiser for a new one, from `sidehop invite`"
        if row is None:
            raise Refused(f"the coordinator does not know this invite; {remedy}")
        expires_s, uses, kind = row
        if device_id in self._fleet.devices:
            self._fleet.member(device_id)
            return False
        if not uses:
            raise Refused(f"another device has already used this invite; {remedy}")
        if self._clock.now() >= expires_s:
            raise Refused(f"this invite expired {show_duration(self._clock.now() - expires_s)} ago; {remedy}")
        with transaction(self._database, durable=True):
            self._database.execute(
                "UPDATE invites SET uses = uses - 1 WHERE secret_hash = ?", [_hashed(secret)]
            )
            self._fleet.admit(device_id, label, kind)
        return True


def _hashed(secret: bytes) -> bytes:
    return hashlib.sha256(secret).digest()
