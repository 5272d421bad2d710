"""Issuing the bulletin after each change, and handing out its parts."""

import logging
import math
import sqlite3
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from msgspec.structs import replace

from coordinator.content.listings import Listings
from coordinator.content.withdrawals import Withdrawals
from coordinator.fleet.beacon_keys import BeaconKeys
from coordinator.fleet.devices import Device, Fleet
from coordinator.off_grid.sheets import Sheets
from coordinator.scheduling import RETRY_S, Stepper, Steps, batched, each
from machine.clock import Clock
from machine.database import transaction
from protocol import wire
from protocol.errors import DiskFault, ProtocolError
from protocol.letters.sealing import opening_key
from protocol.listings.bulletin import Admission, Bulletin, SignedBulletin, part_digest
from protocol.listings.page import PageKey, key_of
from protocol.manifest import Digest
from protocol.messages.from_coordinator import Rules
from protocol.messages.off_grid import BulletinData, BulletinRequest, NewBulletin

log = logging.getLogger(__name__)

REST_S = 2.0
BURST = 4
"""Changes come in bunches, and every device hears of each bulletin. So after a few they are spaced out."""
ROSTER_PART = 64
ANSWER_BYTES = 32_000


@dataclass(eq=False)
class Bulletins:
    """Only the latest head is saved. Its parts are made again after a restart."""

    _database: sqlite3.Connection
    _clock: Clock
    _stepper: Stepper
    _key: Ed25519PrivateKey
    _fleet: Fleet
    _beacon_keys: BeaconKeys
    _listings: Listings
    _sheets: Sheets
    _withdrawals: Withdrawals
    _rules: Callable[[], Rules]

    def __post_init__(self) -> None:
        row = self._database.execute("SELECT body, signature FROM bulletin").fetchone()
        self._signed = SignedBulletin(*row) if row else None
        self._serial = self._highest = self._signed.read().serial if self._signed else 0
        self._sealing_key = opening_key(self._key).public_key().public_bytes_raw()
        self._parts: dict[PageKey, bytes] = {}
        self._is_due = False
        self._next_s = -math.inf

    def renew(self) -> None:
        """Something that it holds may have changed."""
        self._issue_at(self._next_s)

    def announce(self, device: Device) -> None:
        if self._parts and device.takes_bulletins:
            device.send(NewBulletin(self._serial))

    def answer(self, request: BulletinRequest) -> BulletinData:
        with suppress(ProtocolError):
            if (
                request.later
                and (serial := request.later.verify(self._key.public_key()).serial) > self._highest
            ):
                self._highest = serial
                self.renew()
        parts, size_bytes = [], 0
        for part in filter(None, map(self._parts.get, request.parts)):
            parts.append(part)
            if (size_bytes := size_bytes + len(part)) > ANSWER_BYTES:
                break
        return BulletinData(request.ref, None if request.parts else self._signed, parts)

    def _issue_at(self, at_s: float) -> None:
        if not self._is_due:
            self._is_due = True
            self._clock.call_at(max(at_s, self._clock.now()), lambda: self._stepper.enqueue(self._issue()))

    def _issue(self) -> Steps[None]:
        self._is_due, before = False, self._serial if self._parts else 0
        parts: dict[PageKey, bytes] = {}
        try:
            self._save((yield from self._compile(parts)))
        except DiskFault as fault:
            log.warning("devices without an uplink get no news for now: %s", fault)
            self._issue_at(self._clock.now() + RETRY_S)
            return
        self._parts = parts
        self._next_s = max(self._next_s, self._clock.now() - BURST * REST_S) + REST_S
        if self._serial != before:
            yield from each(self._fleet.members(), self.announce)

    def _compile(self, parts: dict[PageKey, bytes]) -> Steps[Bulletin]:
        def add(part: bytes) -> Digest:
            parts[key_of(digest := part_digest(part))] = part
            return digest

        yield from self._listings.cut_pages()
        sheets, withdrawals = list[Digest](), list[Digest]()
        yield from each((yield from self._sheets.current()), lambda part: sheets.append(add(part)))
        withdrawal = self._withdrawals.serial
        messages = self._withdrawals.since(0) if withdrawal else ()
        yield from each(messages, lambda message: withdrawals.append(add(wire.deflate(message))))
        members = self._beacon_keys.members
        admission = add(
            wire.deflate(Admission(self._fleet.revoked(), self._beacon_keys.keys() if members else []))
        )
        roster = [add(wire.deflate(some)) for some in batched(members, ROSTER_PART)]
        rules = wire.encode(self._rules())
        return Bulletin(
            self._highest, self._sealing_key, rules, admission, roster, sheets, withdrawal, withdrawals
        )

    def _save(self, bulletin: Bulletin) -> None:
        if not self._signed or wire.encode(bulletin) != self._signed.body:
            # By the clock too, so that a restored backup seldom has to learn of a later one from a device.
            serial = max(self._highest + 1, int(self._clock.now()))
            signed = SignedBulletin.sign(replace(bulletin, serial=serial), self._key)
            with transaction(self._database):
                self._database.execute("DELETE FROM bulletin")
                self._database.execute("INSERT INTO bulletin VALUES (?, ?)", [signed.body, signed.signature])
            self._signed, self._serial, self._highest = signed, serial, serial
