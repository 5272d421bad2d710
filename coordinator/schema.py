"""The coordinator's database. Add a script to change it; never edit one that has been released."""

import sqlite3
from pathlib import Path

from machine.database import open_database

_MIGRATIONS = [
    """
    -- The fleet
    CREATE TABLE fleet (segment_bytes INTEGER NOT NULL);
    CREATE TABLE invites (
        secret_hash BLOB PRIMARY KEY, expires_s REAL NOT NULL, uses INTEGER NOT NULL, kind TEXT
    );
    CREATE TABLE devices (
        id TEXT PRIMARY KEY, label TEXT NOT NULL, revoked INTEGER NOT NULL, last_report INTEGER NOT NULL,
        capacity BLOB, kind TEXT, has_left INTEGER NOT NULL
    );
    CREATE TABLE roster (number INTEGER PRIMARY KEY, device TEXT NOT NULL UNIQUE);
    CREATE TABLE beacon_keys (generation INTEGER PRIMARY KEY, secret BLOB NOT NULL);
    CREATE TABLE accusations (accused TEXT NOT NULL, accuser TEXT NOT NULL, PRIMARY KEY (accused, accuser));

    -- The catalogue. An edition is one version of a content, and outlasts it for withdrawals and the record.
    CREATE TABLE contents (
        name TEXT PRIMARY KEY, manifest BLOB NOT NULL, signature BLOB NOT NULL, published_s REAL NOT NULL,
        hint REAL
    );
    CREATE TABLE editions (name TEXT NOT NULL, manifest BLOB NOT NULL, replaced_s REAL, withdrawal INTEGER);
    CREATE INDEX editions_by_name ON editions (name);

    -- The plan, and what it goes by. A row of sightings is one report's contacts.
    CREATE TABLE sightings (
        observer TEXT NOT NULL, end_s REAL NOT NULL, contacts BLOB NOT NULL, is_dated INTEGER NOT NULL
    );
    CREATE TABLE demand (
        subscriber TEXT NOT NULL, request TEXT NOT NULL, name TEXT NOT NULL, at_s REAL NOT NULL,
        PRIMARY KEY (subscriber, request, name)
    );
    CREATE INDEX demand_by_name ON demand (name, at_s);
    CREATE TABLE seeds (
        device TEXT NOT NULL, name TEXT NOT NULL, indexes BLOB NOT NULL, PRIMARY KEY (device, name)
    );
    CREATE TABLE relays (
        subscriber TEXT NOT NULL, request TEXT NOT NULL, digest BLOB NOT NULL, relay TEXT NOT NULL,
        size_bytes INTEGER NOT NULL, deadline_s REAL NOT NULL, feeds TEXT,
        PRIMARY KEY (subscriber, request, digest, relay)
    );
    CREATE TABLE wants (
        subscriber TEXT NOT NULL, request TEXT NOT NULL, deadline_s REAL NOT NULL, want BLOB NOT NULL,
        PRIMARY KEY (subscriber, request)
    );

    -- The record
    CREATE TABLE delivered (source TEXT PRIMARY KEY, size_bytes INTEGER NOT NULL);
    CREATE TABLE trial (trial BLOB NOT NULL);
    CREATE TABLE history (at_s REAL NOT NULL, act TEXT NOT NULL, device TEXT, name TEXT, amount);
    CREATE TABLE settings (name TEXT PRIMARY KEY, value);
    CREATE INDEX history_by_act ON history (act, name);
    CREATE TABLE requests (
        subscriber TEXT NOT NULL, request TEXT NOT NULL, name TEXT NOT NULL, purpose TEXT,
        opened_s REAL NOT NULL, patience_s REAL NOT NULL, ended_s REAL, state TEXT NOT NULL,
        segments INTEGER NOT NULL, from_origin INTEGER,
        local INTEGER, seed INTEGER, relay INTEGER, origin INTEGER,
        policy TEXT, predicted REAL, error TEXT, is_dated INTEGER,
        PRIMARY KEY (subscriber, request)
    );
    CREATE INDEX requests_by_name ON requests (name);
    CREATE INDEX requests_that_failed ON requests (ended_s) WHERE error IS NOT NULL;
    CREATE INDEX requests_by_time ON requests (opened_s);
    CREATE TABLE transfers (
        at_s REAL NOT NULL, device TEXT NOT NULL, giver TEXT, digest BLOB NOT NULL,
        size_bytes INTEGER NOT NULL, took_s REAL NOT NULL,
        source TEXT NOT NULL, use TEXT NOT NULL, is_metered INTEGER NOT NULL
    );
    CREATE TABLE placements (
        at_s REAL NOT NULL, device TEXT NOT NULL, digest BLOB NOT NULL, role TEXT NOT NULL
    );
    CREATE TABLE gaps (
        at_s REAL NOT NULL, device TEXT NOT NULL, duration_s REAL NOT NULL, cause TEXT NOT NULL
    );
    CREATE TABLE vitals (
        device TEXT PRIMARY KEY, health BLOB, heard_s REAL, last_contact_s REAL,
        delivered_bytes INTEGER NOT NULL DEFAULT 0, passed_bytes INTEGER NOT NULL DEFAULT 0,
        metered_fill_bytes INTEGER NOT NULL DEFAULT 0
    )
    """,
    """
    -- A push with no recipients is for all. A device has a row of answers while it accepts pushes.
    CREATE TABLE pushes (prefix TEXT PRIMARY KEY, patience_s REAL NOT NULL, recipients BLOB);
    CREATE TABLE push_answers (device TEXT PRIMARY KEY, answers BLOB NOT NULL);

    ALTER TABLE devices ADD COLUMN version TEXT;
    UPDATE devices SET version = '0.1.0' WHERE capacity IS NOT NULL;

    CREATE TABLE pages (data BLOB NOT NULL);
    CREATE TABLE bulletin (body BLOB NOT NULL, signature BLOB NOT NULL);
    ALTER TABLE vitals ADD COLUMN is_heard_by_hand INTEGER NOT NULL DEFAULT 0;

    -- The batches of a large change to the catalogue, on their way to its tables. A NULL commits them.
    CREATE TABLE pending (batch BLOB);
    CREATE INDEX seeds_by_name ON seeds (name);

    -- Running totals, begun from the record so far. `downloads` takes over from vitals.metered_fill_bytes.
    ALTER TABLE transfers ADD COLUMN is_early INTEGER NOT NULL DEFAULT 0;
    CREATE TABLE downloads (
        device TEXT PRIMARY KEY, metered_bytes INTEGER NOT NULL, early_bytes INTEGER NOT NULL,
        for_others_bytes INTEGER NOT NULL, free_bytes INTEGER NOT NULL, free_requested_bytes INTEGER NOT NULL
    );
    INSERT INTO downloads SELECT device, sum(metered), 0, sum(fill), sum(free), sum(free * is_own) FROM (
        SELECT device, size_bytes * is_metered * (use = 'request') AS metered, 0 AS fill,
            size_bytes * (NOT is_metered) AS free, use = 'request' AS is_own
        FROM transfers WHERE source = 'origin'
        UNION ALL SELECT device, metered_fill_bytes, metered_fill_bytes, 0, 0 FROM vitals
    ) GROUP BY device;
    -- What the record has forgotten stays in the fleet's total, as erased devices' bytes do.
    INSERT INTO downloads SELECT '', forgotten, 0, 0, 0, 0 FROM (
        SELECT delivered.size_bytes - (
            SELECT coalesce(sum(size_bytes), 0) FROM transfers WHERE source = 'origin' AND use = 'request'
        ) AS forgotten FROM delivered WHERE source = 'origin'
    ) WHERE forgotten > 0;
    CREATE TABLE segment_costs (
        digest BLOB PRIMARY KEY, at_s REAL NOT NULL,
        peer_bytes INTEGER NOT NULL, metered_bytes INTEGER NOT NULL, free_bytes INTEGER NOT NULL
    ) WITHOUT ROWID;
    INSERT INTO segment_costs SELECT digest, max(at_s), sum(size_bytes * (source != 'origin')),
        sum(size_bytes * (source = 'origin' AND is_metered)),
        sum(size_bytes * (source = 'origin' AND NOT is_metered))
    FROM transfers GROUP BY digest;
    CREATE TABLE period_costs (
        trial TEXT NOT NULL, start_s REAL NOT NULL,
        requested_bytes INTEGER NOT NULL, metered_bytes INTEGER NOT NULL, free_bytes INTEGER NOT NULL,
        PRIMARY KEY (trial, start_s)
    );

    -- `request` is one that is open. It is for the version that was current at `wanted_s`, and the device
    -- has received the one that was current at `got_s`.
    CREATE TABLE receipts (
        name TEXT NOT NULL, device TEXT NOT NULL, at_s REAL NOT NULL, request TEXT, wanted_s REAL, got_s REAL,
        PRIMARY KEY (name, device)
    ) WITHOUT ROWID;
    INSERT INTO receipts SELECT contents.name, subscriber, max(coalesce(ended_s, opened_s)),
        max(CASE WHEN state = 'open' THEN request END), max(CASE WHEN state = 'open' THEN opened_s END),
        max(CASE WHEN state = 'done' THEN opened_s END)
    FROM requests JOIN contents ON contents.name >= requests.name AND contents.name < requests.name || '0'
    WHERE (contents.name = requests.name OR contents.name > requests.name || '/')
        AND published_s <= opened_s + 1
        AND (state = 'open' OR state = 'done' AND purpose IN ('get', 'subscription'))
    GROUP BY contents.name, subscriber
    """,
]


def open_state(path: Path | None, *, as_copy: bool = False) -> sqlite3.Connection:
    return open_database(path, _MIGRATIONS, as_copy=as_copy)
