"""The journal, in SQLite."""

import logging
from collections.abc import Mapping
from pathlib import Path

from machine.database import Damaged, disk_faults, open_database, transaction
from machine.files import writing

log = logging.getLogger(__name__)

DAMAGED_SUFFIX = ".damaged"

_MIGRATIONS = [
    "CREATE TABLE records (kind TEXT NOT NULL, key TEXT NOT NULL, value BLOB NOT NULL, UNIQUE (kind, key))",
]


class SqliteJournal:
    """Keeps the agent's small records in one database, and starts afresh if that is damaged."""

    def __init__(self, path: Path) -> None:
        try:
            self._database = open_database(path, _MIGRATIONS)
        except Damaged:
            # The segments name themselves, and the coordinator repeats its orders.
            aside = path.with_name(path.name + DAMAGED_SUFFIX)
            with writing(path):
                for suffix in ("-wal", "-shm"):
                    path.with_name(path.name + suffix).unlink(missing_ok=True)
                path.replace(aside)
            log.error(
                "%s was damaged, and is kept as %s; repeat any pin, request or subscription", path, aside.name
            )
            self._database = open_database(path, _MIGRATIONS)

    def load(self, table: str) -> Mapping[str, bytes]:
        query = "SELECT key, value FROM records WHERE kind = ? ORDER BY rowid"
        with disk_faults():
            return dict(self._database.execute(query, [table]))

    def save(self, table: str, changes: Mapping[str, bytes | None], *, durable: bool) -> None:
        erased = [(table, key) for key, value in changes.items() if value is None]
        saved = [(table, key, value) for key, value in changes.items() if value is not None]
        with transaction(self._database, durable=durable):
            if erased:
                self._database.executemany("DELETE FROM records WHERE kind = ? AND key = ?", erased)
            if saved:
                self._database.executemany(
                    "INSERT INTO records VALUES (?, ?, ?) "
                    "ON CONFLICT (kind, key) DO UPDATE SET value = excluded.value",
                    saved,
                )

    def close(self) -> None:
        self._database.close()
