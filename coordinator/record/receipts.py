"""Who has received each file, and who still waits for it."""

import sqlite3
from collections import deque
from collections.abc import Callable, Sequence
from functools import partial
from typing import TypeVar

from coordinator.content.catalogue import Catalogue
from coordinator.scheduling import BATCH, BREATHER_S, Steps, batched
from machine.clock import Clock
from machine.database import transaction
from protocol.identity import DeviceId
from protocol.messages.from_agent import Want
from protocol.messages.report_entries import Missing, Outcome

MOST_WAITING = 2000
"""In batches. Past it, a request's files are left out of the record."""

T = TypeVar("T")


class Receipts:
    """One row for each file and device. A device has the version that was current when it asked.

    The rows of a request for many files are written a batch at a time, after its message is answered.
    """

    def __init__(self, database: sqlite3.Connection, clock: Clock, catalogue: Catalogue) -> None:
        self._database = database
        self._clock = clock
        self._catalogue = catalogue
        self._waiting: dict[DeviceId, deque[Callable[[], None]]] = {}
        self._is_timed = False

    def add_want(self, device: DeviceId, want: Want, now_s: float) -> None:
        """Inside the caller's transaction."""
        self._write(device, want.files, partial(self._write_want, device, want, now_s))

    def add_outcome(self, device: DeviceId, outcome: Outcome, ended_s: float) -> None:
        """Inside the caller's transaction. The files of streams and trials are thrown away."""
        self._write(device, outcome.names, partial(self._write_outcome, device, outcome, ended_s))

    def _write(self, device: DeviceId, files: Sequence[T], write: Callable[[Sequence[T]], None]) -> None:
        if len(files) <= BATCH and device not in self._waiting:
            write(files)
        elif files and sum(map(len, self._waiting.values())) < MOST_WAITING:
            self._waiting.setdefault(device, deque()).extend(partial(write, some) for some in batched(files))
            self._write_soon()

    def _write_soon(self) -> None:
        if self._waiting and not self._is_timed:
            self._is_timed = True
            self._clock.call_at(self._clock.now() + BREATHER_S, self._write_next)

    def _write_next(self) -> None:
        if device := next(iter(self._waiting), None):
            with transaction(self._database):
                self._waiting[device][0]()
            self._waiting[device].popleft()
            if not self._waiting[device]:
                del self._waiting[device]
        self._is_timed = False
        self._write_soon()

    def _write_want(self, device: DeviceId, want: Want, now_s: float, files: Sequence[Missing]) -> None:
        contents = self._catalogue.contents
        self._database.executemany(
            "INSERT INTO receipts VALUES (?1, ?2, ?3, ?4, ?5, NULL) "
            "ON CONFLICT DO UPDATE SET at_s = ?3, request = ?4, wanted_s = ?5",
            [
                (
                    file.name,
                    device,
                    now_s,
                    want.request,
                    now_s if file.version == content.manifest.version else None,
                )
                for file in files
                if (content := contents.get(file.name))
            ],
        )

    def _write_outcome(
        self, device: DeviceId, outcome: Outcome, ended_s: float, files: Sequence[str]
    ) -> None:
        names, account = [name for name in files if name in self._catalogue.contents], outcome.account
        if outcome.state == "done" and account and account.purpose in ("get", "subscription"):
            # A want named its version. Only without one must the device's own timing tell which it was.
            self._database.executemany(
                "INSERT INTO receipts VALUES (?1, ?2, ?3, NULL, NULL, ?5) "
                "ON CONFLICT DO UPDATE SET at_s = ?3, "
                "got_s = CASE WHEN request = ?4 THEN coalesce(wanted_s, got_s) "
                "ELSE max(?5, coalesce(got_s, ?5)) END",
                [(name, device, ended_s, outcome.request, ended_s - account.took_s) for name in names],
            )
        self._database.executemany(
            "UPDATE receipts SET request = NULL WHERE name = ? AND device = ? AND request = ?",
            [(name, device, outcome.request) for name in files],
        )

    def of(self, name: str) -> tuple[list[DeviceId], list[DeviceId]]:
        """The devices that have received its current version, and the others that have a request open."""
        query = "SELECT max(replaced_s) FROM editions WHERE name = ?"
        (since_s,) = self._database.execute(query, [name]).fetchone()
        have, wait = [], []
        query = "SELECT device, request, got_s FROM receipts WHERE name = ?"
        for device, request, got_s in self._database.execute(query, [name]):
            if got_s is not None and (since_s is None or got_s >= since_s):
                have.append(device)
            elif request is not None:
                wait.append(device)
        return have, wait

    def erase(self, device: DeviceId) -> None:
        """Inside the caller's transaction."""
        self._waiting.pop(device, None)
        self._database.execute("DELETE FROM receipts WHERE device = ?", [device])

    def forget_before(self, oldest_s: float) -> Steps[None]:
        query = (
            f"SELECT max(name) FROM (SELECT name FROM receipts WHERE name > ? ORDER BY name LIMIT {BATCH})"
        )
        after = ""
        while last := self._database.execute(query, [after]).fetchone()[0]:
            with transaction(self._database):
                self._database.execute(
                    "DELETE FROM receipts WHERE name > ? AND name <= ? AND at_s < ?", [after, last, oldest_s]
                )
            after = last
            yield None
