"""The fleet's record: requests, transfers, placements, gaps and the organiser's own acts.

The plan never reads it. It is for the dashboard and for `export`.
"""

import logging
import posixpath
import sqlite3
from collections.abc import Iterable, Mapping
from contextlib import suppress
from operator import itemgetter
from typing import Literal

from msgspec.structs import asdict, astuple

from coordinator.content.catalogue import Catalogue, Content
from coordinator.estimates.contact_rates import Span
from coordinator.estimates.known_segments import KnownSegments
from coordinator.fleet.devices import Device, Fleet
from coordinator.fleet.plausible import others
from coordinator.record.costs import Costs
from coordinator.record.receipts import Receipts
from coordinator.record.trials import Trials
from coordinator.scheduling import Steps, batched, delete_rows, in_order
from machine.clock import Clock
from machine.database import transaction
from protocol import wire
from protocol.errors import DiskFault
from protocol.identity import DeviceId
from protocol.messages.from_agent import Report, Want
from protocol.messages.report_entries import Arrival, Gap, Health, Outcome, StoreChange

log = logging.getLogger(__name__)

Act = Literal["join", "revoke", "hint", "publish", "withdraw", "pin", "unpin", "policy"]

_TIMED = ("transfers", "placements", "gaps")
_ROW_BYTES = 100
"""About what a row takes, beside its text. A request's, with its indexes, takes three times that."""


class History:
    """Writes down what agents report and the organiser does, and forgets it after a set time."""

    def __init__(
        self,
        database: sqlite3.Connection,
        clock: Clock,
        fleet: Fleet,
        catalogue: Catalogue,
        trials: Trials,
        known: KnownSegments,
        keep_s: float,
    ) -> None:
        """With no time to keep it for, only totals and accusations are recorded."""
        self.keep_s = keep_s
        self.predicted: float | None = None
        """By the plan in force."""
        self.costs = Costs(database, catalogue, trials, known)
        self.receipts = Receipts(database, clock, catalogue)
        self._database = database
        self._clock = clock
        self._fleet = fleet

    def note(self, act: Act, device: DeviceId | None = None, name: str | None = None) -> None:
        self._add_history([(self._clock.now(), act, device, name, None)])

    def add_pins(self, device: Device, before: frozenset[str]) -> Steps[None]:
        """How its pins differ from these."""
        pinned = device.pinned
        yield None
        for names in batched((yield from in_order(before ^ pinned))):
            if not self._fleet.is_on_record(device.id):
                return
            self._add_history(
                (self._clock.now(), "pin" if name in pinned else "unpin", device.id, name, None)
                for name in names
                if self._has_room(device.id, name)
            )
            yield None

    def add_publications(self, contents: Iterable[Content]) -> None:
        rows = [
            (self._clock.now(), act, None, content.manifest.name, amount)
            for content in contents
            for act, amount in (("hint", content.hint), ("publish", content.manifest.size_bytes))
            if amount is not None
        ]
        self._add_history(rows)

    def add_withdrawals(self, names: Iterable[str]) -> None:
        self._add_history((self._clock.now(), "withdraw", None, name, None) for name in names)

    def add_settings(self, options: Mapping[str, object]) -> None:
        with transaction(self._database):
            self._database.executemany("INSERT OR REPLACE INTO settings VALUES (?, ?)", options.items())

    def policy_at(self, at_s: float) -> str | None:
        query = "SELECT name FROM history WHERE act = 'policy' ORDER BY at_s > ?1, abs(at_s - ?1) LIMIT 1"
        return next((policy for (policy,) in self._database.execute(query, [at_s])), None)

    def add_want(self, subscriber: DeviceId, want: Want, names: list[str]) -> None:
        """With the names of its files."""
        if self.keep_s and want.files:
            # Whatever these two have in common, so has every name between them.
            now_s, name = self._clock.now(), posixpath.commonpath([min(names), max(names)])
            with transaction(self._database):
                self.receipts.add_want(subscriber, want, now_s)
                query = "SELECT 1 FROM requests WHERE subscriber = ? AND request = ?"
                is_repeat = self._database.execute(query, [subscriber, want.request]).fetchone()
                if is_repeat or not self._has_room(subscriber, 2 * (want.request + name), rows=3):
                    return
                self._database.execute(
                    "INSERT INTO requests (subscriber, request, name, opened_s, patience_s, state, "
                    "segments, policy, predicted) VALUES (?, ?, ?, ?, ?, 'open', ?, ?, ?)",
                    [
                        *(subscriber, want.request, name, now_s, want.patience_s),
                        *(
                            sum(len(file.indexes) for file in want.files),
                            self.policy_at(now_s),
                            self.predicted,
                        ),
                    ],
                )

    def add_report(self, device: DeviceId, report: Report, made_s: float, contacts: list[Span]) -> None:
        """Inside the caller's transaction."""
        execute = self._database.execute
        for outcome in report.outcomes:
            self._database.executemany(
                "INSERT INTO delivered VALUES (?1, ?2) "
                "ON CONFLICT (source) DO UPDATE SET size_bytes = min(size_bytes + ?2, 1 << 56)",
                [(source, size) for source, size in asdict(outcome.bytes).items() if size],
            )
        for liar in report.liars and others(report.liars, device, self._fleet):
            if execute("INSERT OR IGNORE INTO accusations VALUES (?, ?)", [liar, device]).rowcount:
                log.warning("device %s reports bad data from %s", device, liar)
        if not self.keep_s:
            return
        for outcome in report.outcomes:
            self._add_outcome(device, outcome, made_s, is_dated=report.is_dated)
            self.receipts.add_outcome(device, outcome, made_s)
        self.costs.add_report(device, report, made_s)
        for entry in report.entries:
            at_s = made_s + min(0.0, entry.at_s)  # A row in the future would never be forgotten.
            match entry:
                case Arrival():
                    self._add_arrival(device, entry, at_s)
                case StoreChange() if self._has_room(device):
                    execute(
                        "INSERT INTO placements VALUES (?, ?, ?, ?)", [at_s, device, entry.digest, entry.role]
                    )
                case Gap() if self._has_room(device, entry.cause):
                    execute(
                        "INSERT INTO gaps VALUES (?, ?, ?, ?)", [at_s, device, entry.duration_s, entry.cause]
                    )
        if contacts:
            self._set_vital(device, "last_contact_s", max(map(itemgetter(2), contacts)))

    def add_health(self, device: DeviceId, health: Health, at_s: float, *, is_by_hand: bool = False) -> None:
        """One that was carried by hand may be older than what is known."""
        with transaction(self._database):
            self._database.execute(
                "INSERT INTO vitals (device, health, heard_s, is_heard_by_hand) VALUES (?1, ?2, ?3, ?4) "
                "ON CONFLICT DO UPDATE SET health = ?2, heard_s = ?3, is_heard_by_hand = ?4 "
                "WHERE heard_s IS NULL OR heard_s <= ?3 OR heard_s > ?5",
                [device, wire.encode(Health(*astuple(health))), at_s, is_by_hand, self._clock.now()],
            )

    def add_disconnection(self, device: DeviceId) -> None:
        """Health is told only when it changes, which may be long before this."""
        if self.keep_s and self._fleet.is_on_record(device):
            with suppress(DiskFault), transaction(self._database):
                self._set_vital(device, "heard_s", self._clock.now())
                self._set_vital(device, "is_heard_by_hand", False)

    def erase(self, device: DeviceId) -> None:
        """Inside the caller's transaction. What it sent to others stays theirs, without its name."""
        for table in (*_TIMED, "history", "vitals"):
            self._database.execute(f"DELETE FROM {table} WHERE device = ?", [device])
        self._database.execute("DELETE FROM requests WHERE subscriber = ?", [device])
        self._database.execute("DELETE FROM accusations WHERE ? IN (accused, accuser)", [device])
        self._database.execute("UPDATE transfers SET giver = NULL WHERE giver = ?", [device])
        self.costs.erase(device)
        self.receipts.erase(device)
        for other, encoded in self._database.execute("SELECT device, health FROM vitals").fetchall():
            if encoded and device in (health := wire.decode(encoded, Health)).peers:
                health.peers.remove(device)
                self._set_vital(other, "health", wire.encode(health))

    def forget_old(self) -> Steps[None]:
        oldest_s = self._clock.now() - self.keep_s
        for table in _TIMED:
            yield from delete_rows(self._database, table, "at_s < ?", [oldest_s])
        yield from delete_rows(self._database, "requests", "opened_s < ?", [oldest_s])
        with transaction(self._database):
            self.costs.forget_before(oldest_s)
        yield from self.receipts.forget_before(oldest_s)
        # The last of each kind still says how things stand.
        is_superseded = (
            "at_s < ?1 AND EXISTS (SELECT 1 FROM history AS later WHERE later.act = history.act AND "
            "later.name IS history.name AND later.device IS history.device AND later.rowid > history.rowid "
            "AND later.at_s < ?1)"
        )
        yield from delete_rows(self._database, "history", is_superseded, [oldest_s])

    def _has_room(self, device: DeviceId, text: str = "", rows: int = 1) -> bool:
        """Charges the device's allowance. Past it, only the totals go on."""
        size_bytes = rows * _ROW_BYTES + len(text.encode())
        return self._fleet.devices[device].record_allowance.take(size_bytes, self._clock.now())

    def _add_history(self, rows: Iterable[tuple[object, ...]]) -> None:
        """The act has been done, and what follows from it must go on although the disk is full."""
        try:
            with transaction(self._database):
                self._database.executemany(
                    "INSERT INTO history VALUES (?, ?, ?, ?, ?)", rows if self.keep_s else ()
                )
        except DiskFault as fault:
            log.warning("an event is missing from the record: %s", fault)

    def _add_outcome(self, device: DeviceId, outcome: Outcome, ended_s: float, *, is_dated: bool) -> None:
        account = outcome.account
        if account and self._has_room(
            device, 2 * (outcome.request + account.name) + (account.error or ""), rows=3
        ):
            opened_s, key = ended_s - account.took_s, [device, outcome.request]
            query = "SELECT predicted FROM requests WHERE subscriber = ? AND request = ?"
            (predicted,) = self._database.execute(query, key).fetchone() or (self.predicted,)
            self._database.execute(
                f"INSERT OR REPLACE INTO requests VALUES ({', '.join('?' * 18)})",
                [
                    *(
                        *key,
                        account.name,
                        account.purpose,
                        opened_s,
                        account.patience_s,
                        ended_s,
                        outcome.state,
                    ),
                    *(account.segments, account.from_origin, *astuple(outcome.bytes)),
                    *(self.policy_at(opened_s), predicted, account.error, is_dated),
                ],
            )

    def _add_arrival(self, device: DeviceId, arrival: Arrival, at_s: float) -> None:
        giver = (
            arrival.giver
            if arrival.giver != device and self._fleet.is_on_record(arrival.giver or "")
            else None
        )
        if self._has_room(device):
            self._database.execute(
                "INSERT INTO transfers VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?)",
                [
                    *(at_s, device, giver, arrival.digest, arrival.size_bytes, arrival.took_s),
                    *(arrival.source, arrival.use, arrival.is_metered, arrival.is_early),
                ],
            )
        if giver:
            self._add_bytes(giver, "delivered_bytes" if arrival.use == "request" else "passed_bytes", arrival)

    def _add_bytes(self, device: DeviceId, column: str, arrival: Arrival) -> None:
        self._database.execute(
            f"INSERT INTO vitals (device, {column}) VALUES (?1, ?2) "
            f"ON CONFLICT DO UPDATE SET {column} = min({column} + ?2, 1 << 56)",
            [device, arrival.size_bytes],
        )

    def _set_vital(self, device: DeviceId, column: str, value: object) -> None:
        self._database.execute(
            f"INSERT INTO vitals (device, {column}) VALUES (?1, ?2) ON CONFLICT DO UPDATE SET {column} = ?2",
            [device, value],
        )
