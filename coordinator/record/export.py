"""The record as tables, and the scenario that replays it."""

import hmac
import json
import sqlite3
from collections import defaultdict
from collections.abc import Iterable, Iterator
from operator import itemgetter
from typing import Any, NamedTuple

from coordinator.estimates.contact_rates import Span
from protocol import wire
from protocol.identity import DeviceId
from protocol.manifest import Digest, Manifest
from protocol.messages.from_agent import Capacity, kind_of
from protocol.messages.report_entries import LOW_BATTERY, OFFLINE, OUTAGES, PAUSED, Health

FORMAT = 1
JOINED_S = 1.0
"""A contact is reported in pieces and from both ends, each dated a moment apart."""

Row = Iterable[object]


class Table(NamedTuple):
    """The columns of one CSV file, and the source of its rows."""

    header: str
    rows: Iterable[Row]


class Export:
    """Turns a copy of the database into the files of `sidehop export`."""

    def __init__(self, database: sqlite3.Connection, key: bytes | None) -> None:
        """With a key, devices and content get pseudonyms, which are the same in every export."""
        self._execute = database.execute
        self._key = key
        self._units: dict[Digest, tuple[str, int]] = {}
        for (body,) in database.execute("SELECT manifest FROM editions ORDER BY rowid DESC"):
            name = self._content((manifest := wire.decode(body, Manifest)).name)
            for index, digest in enumerate(manifest.digests):
                self._units.setdefault(digest, (name, index))

    def tables(self) -> dict[str, Table]:
        return {
            "contacts": Table("start,end,a,b,dated", self._contacts()),
            "requests": Table(
                "time,node,content,patience,ended,state,purpose,policy,segments,from_origin,"
                "local_bytes,seed_bytes,relay_bytes,origin_bytes,predicted_failure,dated",
                self._requests(),
            ),
            "transfers": Table(
                "time,from,to,content,segment,bytes,seconds,source,use,metered,early", self._transfers()
            ),
            "placements": Table("time,node,content,segment,role", self._placements()),
            "gaps": Table("start,end,node,cause", self._gaps()),
            "outages": Table("start,end,node", self._outages()),
            "devices": Table(
                "node,kind,storage_bytes,relay_only,unmetered,fill_budget_bytes,friends,name,no_early",
                self._devices(),
            ),
            "downloads": Table(
                "node,metered_bytes,early_bytes,for_others_bytes,free_bytes,free_requested_bytes",
                self._downloads(),
            ),
            "history": Table("time,event,node,content,policy,amount", self._history()),
        }

    def scenario(self) -> str:
        """Contacts are those that the agents saw, so finding a peer takes no more time."""
        used = [name for (name,) in self._execute("SELECT DISTINCT name FROM history WHERE act = 'policy'")]
        own = used if len(used) == 1 else ["as-run"]
        settings = {
            "format": FORMAT,
            "trial": ".",
            "policy": list(dict.fromkeys([*own, "static", "paper", "adaptive", *used])),
            "seed": [1, 2, 3],
            **dict(self._execute("SELECT * FROM settings ORDER BY name")),
            "discovery-delay": "0",
            "link-setup": "0",
            "wifi-speed": self._speed("source != 'origin'"),
            "uplink-speed": self._speed("source = 'origin'"),
        }
        lines = [f"{name} = {json.dumps(value)}\n" for name, value in settings.items() if value is not None]
        return (
            "# Replay it with `sidehop emulate FOLDER`. The speeds are the means of transfers.csv.\n"
            + "".join(lines)
        )

    def _speed(self, condition: str) -> str | None:
        query = f"SELECT total(size_bytes) / total(took_s) FROM transfers WHERE {condition}"
        (speed,) = self._execute(query).fetchone()
        return f"{max(1, round(speed / 1000))}kB" if speed else None

    def _contacts(self) -> list[Row]:
        by_pair: dict[tuple[str, ...], list[list[Any]]] = defaultdict(list)
        for observer, encoded, is_dated in self._execute(
            "SELECT observer, contacts, is_dated FROM sightings"
        ):
            for peer, start_s, end_s in wire.decode_any(encoded, list[Span]):
                by_pair[tuple(sorted(map(self._node, (observer, peer))))].append([start_s, end_s, is_dated])
        contacts = []
        for pair, spans in by_pair.items():
            merged: list[list[Any]] = []
            for span in sorted(spans):
                if merged and span[0] <= merged[-1][1] + JOINED_S:
                    merged[-1][1:] = max(merged[-1][1], span[1]), min(merged[-1][2], span[2])
                else:
                    merged.append(span)
            contacts += [(_time(start_s), _time(end_s), *pair, dated) for start_s, end_s, dated in merged]
        return [*sorted(contacts)]

    def _requests(self) -> Iterator[Row]:
        for opened_s, device, name, patience_s, ended_s, *rest in self._execute(
            "SELECT opened_s, subscriber, name, patience_s, ended_s, state, purpose, policy, segments, "
            "from_origin, local, seed, relay, origin, round(predicted, 4), is_dated "
            "FROM requests ORDER BY opened_s"
        ):
            ended = ended_s and _time(ended_s)
            yield _time(opened_s), self._node(device), self._content(name), _time(patience_s), ended, *rest

    def _transfers(self) -> Iterator[Row]:
        for at_s, device, giver, digest, size_bytes, took_s, *rest in self._execute(
            "SELECT * FROM transfers ORDER BY at_s"
        ):
            ends = giver and self._node(giver), self._node(device)
            yield _time(at_s), *ends, *self._unit(digest), size_bytes, _time(took_s), *rest

    def _placements(self) -> Iterator[Row]:
        for at_s, device, digest, role in self._execute("SELECT * FROM placements ORDER BY at_s, rowid"):
            yield _time(at_s), self._node(device), *self._unit(digest), role

    def _gaps(self) -> Iterator[Row]:
        query = "SELECT * FROM gaps WHERE cause NOT IN (?, ?) ORDER BY at_s"
        for at_s, device, duration_s, cause in self._execute(query, OUTAGES):
            # A radio's fault may quote the address of its adapter.
            told = "blind" if self._key and cause not in (PAUSED, LOW_BATTERY, "asleep") else cause
            yield _time(at_s), _time(at_s + duration_s), self._node(device), told

    def _outages(self) -> list[Row]:
        """One that has no end went on when its device was last heard of."""
        outages: list[tuple[float, float | None, str]] = []
        unended: dict[DeviceId, tuple[float, float]] = {}
        query = "SELECT * FROM gaps WHERE cause IN (?, ?) ORDER BY rowid"
        for at_s, device, duration_s, cause in self._execute(query, OUTAGES):
            span_s, earlier_s = (at_s, at_s + duration_s), unended.pop(device, None)
            if cause == OFFLINE:
                start_s = min(earlier_s or span_s, span_s)[0]
                outages.append((_time(start_s), _time(span_s[1]), self._node(device)))
            else:
                if earlier_s:  # Its end was lost.
                    outages.append((_time(earlier_s[0]), _time(earlier_s[1]), self._node(device)))
                unended[device] = span_s
        outages += [(_time(start_s), None, self._node(device)) for device, (start_s, _) in unended.items()]
        return [*sorted(outages, key=itemgetter(0))]

    def _devices(self) -> list[Row]:
        rows = []
        members = self._execute(
            "SELECT id, label, capacity, kind, health FROM devices "
            "LEFT JOIN vitals ON device = id WHERE NOT has_left"
        ).fetchall()
        known = {member[0] for member in members}
        for device, label, capacity, kind, encoded in members:
            said = wire.decode(capacity, Capacity) if capacity else Capacity(0, False, [])
            health = wire.decode(encoded, Health) if encoded else None
            rows.append(
                (
                    *(
                        self._node(device),
                        kind_of(said, kind),
                        health.quota_bytes if health else said.free_bytes,
                    ),
                    *(int(said.relay_only), int(said.unmetered), health.fill_budget_bytes if health else 0),
                    " ".join(self._node(friend) for friend in said.friends if friend in known),
                    "" if self._key else label,
                    int(not said.allows_early),
                )
            )
        return [*sorted(rows)]

    def _downloads(self) -> list[Row]:
        """Erased devices share one row, with no node."""
        rows = self._execute("SELECT * FROM downloads")
        return [*sorted((device and self._node(device), *sizes) for device, *sizes in rows)]

    def _history(self) -> Iterator[Row]:
        for at_s, act, device, name, amount in self._execute("SELECT * FROM history ORDER BY at_s, rowid"):
            names = (None, name) if act == "policy" else (name and self._content(name), None)
            yield _time(at_s), act, device and self._node(device), *names, amount

    def _unit(self, digest: Digest) -> tuple[str, int | None]:
        return self._units.get(digest, ("", None))

    def _node(self, device: DeviceId) -> str:
        """With a letter first, so that no spreadsheet takes it for a number."""
        return self._alias("n", device) if self._key else f"n{device}"

    def _content(self, name: str) -> str:
        """Part by part, so that a folder's files stay in one folder."""
        parts = name.split("/")
        aliases = (self._alias("c", "/".join(parts[: at + 1])) for at in range(len(parts)))
        return "/".join(aliases) if self._key else name

    def _alias(self, letter: str, text: str) -> str:
        return letter + hmac.digest(self._key or b"", f"{letter} {text}".encode(), "sha256").hex()[:10]


def _time(seconds: float) -> float:
    return round(seconds, 3)
