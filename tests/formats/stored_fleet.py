"""A small fleet in the midst of its work: how a release makes it, and how a test unpacks it.

Ann wants `film`, and has its first segment from Bob, who is to relay the rest from Cat.
Every key, password and invite in the archives was made for them alone, and guards nothing.
"""

import base64
import json
import lzma
import shutil
import sqlite3
import tarfile
import zlib
from contextlib import closing
from pathlib import Path

from msgspec import msgpack

from tests.formats.programs import Programs

RELEASES = sorted(path for path in (Path(__file__).parent / "releases").glob("*") if path.is_dir())
POLICIES = {"adaptive": (), "paper": ("--policy", "paper")}

MADE_IN = Path("/tmp/sidehop-recording")
"""Requests and subscriptions keep absolute paths, so these must be the same on every machine."""
MADE_S = 1_592_222_400
"""In June 2020. Every deadline has passed, so a test that reads the real date fails at once."""
OPENED_S = MADE_S + 3600

OPENING = b"1" * 1_000_000
FILM = OPENING + b"2" * 1_000_000 + b"3" * 500_000
CONTENTS = {"film": FILM, "map": b"a map", "news/1": b"old news", "opening": OPENING}

OPTIONS = {
    "ann": ("--relay-only", "--storage", "1MB", "--cellular-budget", "1GB"),
    "bob": ("--relay-only", "--storage", "9MB", "--upload-cap", "1GB"),
    "cat": ("--relay-only", "--storage", "3MB"),
}

TRIAL = """
name = "spring"
prefix = "news/"
washout = "10d"
period = [{{policy = "{}", lasts = "30d"}}]
"""


def make(policy, archive, backup=None):
    MADE_IN.mkdir()
    try:
        with Programs(MADE_IN, now_s=MADE_S) as fleet:
            notes = _live(fleet, policy)
        (MADE_IN / "notes.json").write_text(json.dumps(notes, indent=1))
        if backup:
            fleet.ask("coordinator", "backup", "-o", MADE_IN / "backup")
            backup.write_bytes(lzma.compress((MADE_IN / "backup").read_bytes()))
        with tarfile.open(archive, "w:xz") as tar:
            for name in ("notes.json", "coordinator", *OPTIONS, "home"):
                tar.add(MADE_IN / name, name)
    finally:
        shutil.rmtree(MADE_IN)


def _live(fleet, policy):
    (home := fleet.root / "home").mkdir()
    fleet.start("coordinator", "coordinator", "--segment-size", "1MB", *POLICIES[policy])
    for name, data in (CONTENTS | {"mistake": b"withdrawn"}).items():
        fleet.publish(name, data)
    fleet.ask("coordinator", "withdraw", "mistake")
    token = fleet.ask("coordinator", "invite", "--uses", "5")["token"]

    def join(name, *options):
        return fleet.start("agent", name, "--join", token, "--label", name, *OPTIONS.get(name, ()), *options)

    join("gone", "--storage", "0")
    fleet.stop("gone")
    fleet.ask("coordinator", "revoke", "gone")
    bob, cat = join("bob"), join("cat")
    fleet.ask("coordinator", "device", "cat", "--kind", "station")
    fleet.ask("bob", "pin", "opening")
    fleet.ask("cat", "pin", "film")
    ann = join("ann", "--peer", bob["listen"], "--friend", bob["id"])
    fleet.ask("ann", "pin", "map", "--wait", "0")
    fleet.ask("ann", "subscribe", "news", "-o", home / "news", "--wait", "0")
    (fleet.root / "trial.toml").write_text(TRIAL.format(policy))
    fleet.ask("coordinator", "trial", "start", fleet.root / "trial.toml")
    request = fleet.ask("ann", "get", "film", "-o", home / "film", "--background")
    fleet.until("ann", lambda status: status["bytes"]["seed"] == len(OPENING))
    fleet.until("bob", lambda status: status["relaying_for"] or status["relay"]["watching"])
    fleet.ask("ann", "pause")
    rows = fleet.ask("coordinator", "export", "-o", fleet.root / "export")["rows"]
    fleet.stop("coordinator")
    fleet.ask("ann", "get", "map", "-o", home / "map")  # Its report stays unsent.
    return {
        "keys": "Throwaway, as are the password and the invite. They guard nothing.",
        "ids": {"ann": ann["id"], "bob": bob["id"], "cat": cat["id"]},
        "token": token,
        "request": request["id"],
        "trial_requests_left": fleet.ask("ann", "status")["trial_requests_left"],
        "rows": rows,
    }


def unpack(archive, root):
    """Returns the notes that were taken as it was made."""
    with tarfile.open(archive) as tar:
        tar.extractall(root, filter="data")
    with closing(sqlite3.connect(root / "ann/agent.db")) as database, database:
        for row, value in database.execute("SELECT rowid, value FROM records").fetchall():
            if bytes(MADE_IN) in value:
                moved = msgpack.encode(_moved(msgpack.decode(value), root))
                database.execute("UPDATE records SET value = ? WHERE rowid = ?", [moved, row])
    return json.loads((root / "notes.json").read_text())


def _moved(record, root):
    return {
        key: value.replace(str(MADE_IN), str(root)) if isinstance(value, str) else value
        for key, value in record.items()
    }


def readdressed(token, listen):
    """The same invite, to a coordinator on another port. An agent that is given it calls there."""
    prefix, _, text = token.partition("-")
    (host, _), *rest = msgpack.decode(base64.urlsafe_b64decode(text + "==")[:-4])
    body = msgpack.encode([[host, int(listen.rpartition(":")[2])], *rest])
    return f"{prefix}-{base64.urlsafe_b64encode(body + zlib.crc32(body).to_bytes(4)).decode().rstrip('=')}"
