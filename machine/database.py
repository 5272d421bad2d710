"""SQLite in WAL mode, with a schema version and migrations."""

import sqlite3
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path

from protocol.errors import BadInput, DiskFault


def open_database(path: Path | None, migrations: Sequence[str]) -> sqlite3.Connection:
    """Open a file, or memory, and run the scripts that it has not had. Script N makes version N."""
    database = None
    try:
        database = sqlite3.connect(path or ":memory:")
        (version,) = database.execute("PRAGMA user_version").fetchone()
        if version > len(migrations):
            database.close()
            raise BadInput(
                f"{path} has format {version} and this sidehop reads up to {len(migrations)}; upgrade sidehop"
            )
        database.execute("PRAGMA journal_mode = WAL")
        database.execute("PRAGMA synchronous = NORMAL")
        for number, script in enumerate(migrations[version:], version + 1):
            database.executescript(f"BEGIN; {script}; PRAGMA user_version = {number}; COMMIT;")
    except sqlite3.DatabaseError as error:
        if database:
            database.close()
        raise BadInput(f"cannot open {path}: {error}; restore it from a backup, or move it away") from error
    return database


def snapshot(path: Path, copy: Path) -> sqlite3.Connection:
    """A copy of a database as it is at one moment, while another process may be writing to it."""
    target = sqlite3.connect(copy)
    try:
        with closing(sqlite3.connect(f"{path.absolute().as_uri()}?mode=rw", uri=True)) as source:
            source.backup(target)
        target.execute("PRAGMA journal_mode = DELETE")
    except sqlite3.Error as error:
        target.close()
        raise DiskFault(f"cannot copy {path}: {error}; check that it is there, and the free space") from error
    return target


@contextmanager
def transaction(database: sqlite3.Connection, *, durable: bool = False) -> Iterator[None]:
    """Commit all or nothing. Any commit outlasts a crash of the process; a durable one, a power cut too."""
    if durable:
        database.execute("PRAGMA synchronous = FULL")
    try:
        with database:
            yield
    except sqlite3.OperationalError as error:
        raise DiskFault(f"cannot write to the state folder: {error}; free some space there") from error
    finally:
        if durable:
            database.execute("PRAGMA synchronous = NORMAL")
