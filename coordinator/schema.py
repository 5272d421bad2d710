"""The coordinator's database. Add a script to change it; never edit one that has been released."""

import sqlite3
from pathlib import Path

from machine.database import open_database

_MIGRATIONS = [
    """
    CREATE TABLE fleet (segment_bytes INTEGER NOT NULL);
    CREATE TABLE invites (secret_hash BLOB PRIMARY KEY, expires_s REAL NOT NULL, device TEXT);
    CREATE TABLE devices (
        id TEXT PRIMARY KEY, label TEXT NOT NULL, revoked INTEGER NOT NULL, last_report INTEGER NOT NULL,
        capacity BLOB
    );
    CREATE TABLE contents (
        name TEXT PRIMARY KEY, manifest BLOB NOT NULL, signature BLOB NOT NULL, published_s REAL NOT NULL
    );
    CREATE TABLE contacts (
        observer TEXT NOT NULL, peer TEXT NOT NULL, start_s REAL NOT NULL, end_s REAL NOT NULL
    );
    CREATE TABLE demand (
        subscriber TEXT NOT NULL, request TEXT NOT NULL, name TEXT NOT NULL, at_s REAL NOT NULL,
        PRIMARY KEY (subscriber, request, name)
    );
    CREATE TABLE delivered (source TEXT PRIMARY KEY, size_bytes INTEGER NOT NULL);
    CREATE TABLE accusations (accused TEXT NOT NULL, accuser TEXT NOT NULL, PRIMARY KEY (accused, accuser));
    CREATE TABLE seeds (
        device TEXT NOT NULL, name TEXT NOT NULL, indexes BLOB NOT NULL, PRIMARY KEY (device, name)
    );
    CREATE TABLE relays (
        subscriber TEXT NOT NULL, request TEXT NOT NULL, digest BLOB NOT NULL, relay TEXT NOT NULL,
        size_bytes INTEGER NOT NULL, deadline_s REAL NOT NULL,
        PRIMARY KEY (subscriber, request, digest, relay)
    )
    """,
    """
    CREATE TABLE roster (number INTEGER PRIMARY KEY, device TEXT NOT NULL UNIQUE);
    CREATE TABLE beacon_keys (generation INTEGER PRIMARY KEY, secret BLOB NOT NULL)
    """,
    """
    ALTER TABLE contents ADD COLUMN hint REAL;
    ALTER TABLE relays ADD COLUMN feeds TEXT;
    CREATE INDEX demand_by_name ON demand (name, at_s)
    """,
    # A row of sightings is one report's contacts, as MessagePack.
    """
    DROP TABLE contacts;
    CREATE TABLE sightings (observer TEXT NOT NULL, end_s REAL NOT NULL, contacts BLOB NOT NULL)
    """,
    """
    CREATE TABLE wants (
        subscriber TEXT NOT NULL, request TEXT NOT NULL, deadline_s REAL NOT NULL, want BLOB NOT NULL,
        PRIMARY KEY (subscriber, request)
    )
    """,
]


def open_state(path: Path | None) -> sqlite3.Connection:
    return open_database(path, _MIGRATIONS)
