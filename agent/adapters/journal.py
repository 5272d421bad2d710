"""The journal, in SQLite."""

from collections.abc import Mapping
from pathlib import Path

from machine.database import open_database, transaction

_MIGRATIONS = [
    "CREATE TABLE records (kind TEXT NOT NULL, key TEXT NOT NULL, value BLOB NOT NULL, UNIQUE (kind, key))",
]


class SqliteJournal:
    def __init__(self, path: Path) -> None:
        self._database = open_database(path, _MIGRATIONS)

    def load(self, table: str) -> Mapping[str, bytes]:
        return dict(
            self._database.execute("SELECT key, value FROM records WHERE kind = ? ORDER BY rowid", [table])
        )

    def save(self, table: str, changes: Mapping[str, bytes | None], *, durable: bool) -> None:
        with transaction(self._database, durable=durable):
            for key, value in changes.items():
                if value is None:
                    self._database.execute("DELETE FROM records WHERE kind = ? AND key = ?", [table, key])
                else:
                    self._database.execute(
                        "INSERT INTO records VALUES (?, ?, ?) "
                        "ON CONFLICT (kind, key) DO UPDATE SET value = excluded.value",
                        [table, key, value],
                    )

    def close(self) -> None:
        self._database.close()
