"""SQLite in WAL mode, with a schema version and migrations."""

import sqlite3
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, closing, contextmanager
from pathlib import Path
from types import TracebackType

from protocol.errors import BadInput, DiskFault, check_format

_DAMAGE = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)


class Damaged(BadInput):
    """A database file cannot be read as one."""


def open_database(
    path: Path | None, migrations: Sequence[str], *, as_copy: bool = False
) -> sqlite3.Connection:
    """Open a file, or memory, and run the scripts that it has not had. Script N makes version N.

    `as_copy` gives the file as it is at one moment, in memory, while another process may be writing to it.
    """
    database = None
    try:
        database = sqlite3.connect(path if path and not as_copy else ":memory:")
        if path and as_copy:
            with closing(sqlite3.connect(f"{path.absolute().as_uri()}?mode=rw", uri=True)) as source:
                source.backup(database)
        _migrate(database, path, migrations)
    except (sqlite3.DatabaseError, BadInput) as error:
        if database:
            database.close()
        if isinstance(error, BadInput):
            raise
        if _is_damage(error):
            raise Damaged(
                f"{path} is damaged ({error}); restore it from a backup, or move it away"
            ) from error
        raise BadInput(f"cannot open {path}: {error}; check its permissions, and the free space") from error
    return database


def _migrate(database: sqlite3.Connection, path: Path | None, migrations: Sequence[str]) -> None:
    (version,) = database.execute("PRAGMA user_version").fetchone()
    check_format(path, version or 1, len(migrations))
    if not version and database.execute("SELECT 1 FROM sqlite_master").fetchone():
        raise BadInput(f"{path} is another program's database; move it away, or use another --dir")
    if (verdict := database.execute("PRAGMA quick_check(1)").fetchone()[0]) != "ok":
        cause = verdict.rpartition("\n")[2]
        raise Damaged(f"{path} is damaged ({cause}); restore it from a backup, or move it away")
    # On macOS, only these make a sync outlast a power cut. Other systems ignore them.
    database.execute("PRAGMA fullfsync = ON")
    database.execute("PRAGMA checkpoint_fullfsync = ON")
    database.execute("PRAGMA journal_mode = WAL")
    database.execute("PRAGMA synchronous = NORMAL")
    for number, script in enumerate(migrations[version:], version + 1):
        database.executescript(f"BEGIN; {script}; PRAGMA user_version = {number}; COMMIT;")


class _Transaction:
    """A class, since a generator would cost more than most statements do."""

    __slots__ = ("_database", "_is_durable")

    def __init__(self, database: sqlite3.Connection, is_durable: bool) -> None:
        self._database = database
        self._is_durable = is_durable

    def __enter__(self) -> None:
        if self._is_durable:
            self._database.execute("PRAGMA synchronous = FULL")

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        try:
            self._database.__exit__(kind, error, trace)
        except sqlite3.DatabaseError as failure:
            _raise_disk_fault(failure)
            raise
        finally:
            if self._is_durable:
                self._database.execute("PRAGMA synchronous = NORMAL")
        if isinstance(error, sqlite3.DatabaseError):
            _raise_disk_fault(error)


def transaction(database: sqlite3.Connection, *, durable: bool = False) -> AbstractContextManager[None]:
    """Commit all or nothing. Any commit outlasts a crash of the process; a durable one, a power cut too."""
    return _Transaction(database, durable)


@contextmanager
def disk_faults() -> Iterator[None]:
    """Turn what the disk does to an open database into `DiskFault`."""
    try:
        yield
    except sqlite3.DatabaseError as error:
        _raise_disk_fault(error)
        raise


def _raise_disk_fault(error: sqlite3.DatabaseError) -> None:
    """Unless the error is none of the disk's doing."""
    if _is_damage(error):
        raise DiskFault(f"the state folder's database is damaged ({error}); restart sidehop") from error
    if isinstance(error, sqlite3.OperationalError):
        raise DiskFault(f"cannot write to the state folder: {error}; free some space there") from error


def _is_damage(error: sqlite3.DatabaseError) -> bool:
    return getattr(error, "sqlite_errorcode", 0) & 0xFF in _DAMAGE
