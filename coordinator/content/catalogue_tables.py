"""The catalogue on disk. A change of any size is made whole or not at all, in short transactions.

All batches but the first are put aside in `pending`. The transaction that writes the first also commits
the others, which then move to their tables: at once, or after a crash at the next start.
"""

import json
import logging
import sqlite3
from collections.abc import Sequence

from msgspec import Struct

from coordinator.scheduling import Steps
from machine.database import transaction
from protocol import wire
from protocol.errors import DiskFault

log = logging.getLogger(__name__)

_IS_LISTED = "name IN (SELECT value FROM json_each(?))"


class Row(Struct, array_like=True, gc=False):
    """One file's row of `contents`."""

    name: str
    manifest: bytes
    signature: bytes
    published_s: float
    hint: float | None
    is_new_version: bool


class Batch(Struct, array_like=True):
    """As much of a change as one step can write."""

    at_s: float
    rows: list[Row]
    leaving: list[str]
    withdrawal: int


class CatalogueTables:
    """Writes one change at a time: `stage`, `commit`, and then `settle`."""

    def __init__(self, database: sqlite3.Connection) -> None:
        self._database = database

    def stage(self, batches: Sequence[Batch]) -> Steps[None]:
        for batch in batches[1:]:
            with transaction(self._database):
                self._database.execute("INSERT INTO pending VALUES (?)", [wire.encode(batch)])
            yield None

    def commit(self, batches: Sequence[Batch]) -> None:
        with transaction(self._database, durable=True):
            for batch in batches[:1]:
                self._write(batch)
            if batches[1:]:
                self._database.execute("INSERT INTO pending VALUES (NULL)")

    def settle(self) -> Steps[None]:
        """Write what is committed, and drop what is not. The mark of a commit is the last row to go."""
        is_committed = _is_committed(self._database)
        query = "SELECT rowid, batch FROM pending ORDER BY rowid LIMIT 1"
        while row := self._database.execute(query).fetchone():
            with transaction(self._database):
                self._database.execute("DELETE FROM pending WHERE rowid = ?", row[:1])
                if is_committed and row[1]:
                    self._write(wire.decode(row[1], Batch))
            yield None

    def try_to_settle(self) -> Steps[None]:
        try:
            yield from self.settle()
        except DiskFault as fault:
            log.warning("the catalogue's tables are brought up to date at its next change: %s", fault)

    def _write(self, batch: Batch) -> None:
        database, news = self._database, [row for row in batch.rows if row.is_new_version]
        if batch.leaving:
            listed = json.dumps(batch.leaving)
            database.execute(
                f"UPDATE editions SET withdrawal = ? WHERE {_IS_LISTED} AND withdrawal IS NULL",
                [batch.withdrawal, listed],
            )
            for table in ("contents", "seeds"):
                database.execute(f"DELETE FROM {table} WHERE {_IS_LISTED}", [listed])
        database.executemany(
            "UPDATE editions SET replaced_s = ? WHERE name = ? AND replaced_s IS NULL",
            [(batch.at_s, row.name) for row in news],
        )
        database.executemany(
            "INSERT INTO editions VALUES (?, ?, NULL, NULL)", [(row.name, row.manifest) for row in news]
        )
        database.executemany(
            "INSERT OR REPLACE INTO contents VALUES (?, ?, ?, ?, ?)",
            [(row.name, row.manifest, row.signature, row.published_s, row.hint) for row in batch.rows],
        )


def _is_committed(database: sqlite3.Connection) -> bool:
    query = "SELECT batch IS NULL FROM pending ORDER BY rowid DESC LIMIT 1"
    return any(is_mark for (is_mark,) in database.execute(query))
