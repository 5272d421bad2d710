"""Who has received each file, and who still waits for it."""

import sqlite3

from coordinator.content.catalogue import Catalogue
from protocol.identity import DeviceId
from protocol.messages.control import Want
from protocol.messages.report_entries import Outcome


class Receipts:
    """One row for each file and device. A device has the version that was current when it asked."""

    def __init__(self, database: sqlite3.Connection, catalogue: Catalogue) -> None:
        self._database = database
        self._catalogue = catalogue

    def add_want(self, device: DeviceId, want: Want, now_s: float) -> None:
        """Inside the caller's transaction."""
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
                for file in want.files
                if (content := contents.get(file.name))
            ],
        )

    def add_outcome(self, device: DeviceId, outcome: Outcome, ended_s: float) -> None:
        """Inside the caller's transaction. The files of streams and trials are thrown away."""
        names, account = [name for name in outcome.names if name in self._catalogue.contents], outcome.account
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
            [(name, device, outcome.request) for name in outcome.names],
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
        self._database.execute("DELETE FROM receipts WHERE device = ?", [device])

    def forget_before(self, oldest_s: float) -> None:
        """Inside the caller's transaction."""
        self._database.execute("DELETE FROM receipts WHERE at_s < ?", [oldest_s])
