"""What is published: the newest signed manifest of each name."""

import difflib
import json
import sqlite3
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from itertools import takewhile
from typing import NamedTuple

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from machine.clock import Clock
from machine.database import transaction
from protocol import wire
from protocol.errors import BadInput
from protocol.manifest import DEFAULT_SEGMENT_BYTES, Digest, Manifest, Segment, SignedManifest
from protocol.messages.control import Entry, Missing
from protocol.names import with_folders
from protocol.units import DAY_S, show_size

OLD_VERSIONS_S = 90 * DAY_S
_MOST_COMPARED = 200

Unit = tuple[str, int]
"""A segment, by its content's name and its index there."""


class Draft(NamedTuple):
    """A file that has been cut into segments."""

    name: str
    size_bytes: int
    digests: tuple[Digest, ...]
    url: str | None = None
    hint: float | None = None
    executable: bool = False
    modified_s: int | None = None


class Content(NamedTuple):
    """The current version of one published file."""

    manifest: Manifest
    signed: SignedManifest
    published_s: float
    hint: float | None = None
    """The requests per day that its publisher expects."""

    def entry(self) -> Entry:
        manifest = self.manifest
        return Entry(manifest.name, manifest.size_bytes, len(manifest.digests), manifest.version)


class Catalogue:
    """Signs and versions what is published, and finds it by name or prefix."""

    def __init__(
        self,
        database: sqlite3.Connection,
        clock: Clock,
        key: Ed25519PrivateKey,
        segment_bytes: int | None,
        changed: Callable[[list[Manifest]], None],
    ) -> None:
        self._database = database
        self._clock = clock
        self._key = key
        self._changed = changed
        self.segment_bytes = _fleet_segment_bytes(database, segment_bytes)
        self._contents: dict[str, Content] = {}
        self.contents: Mapping[str, Content] = self._contents
        for name, body, signature, published_s, hint in database.execute("SELECT * FROM contents"):
            signed = SignedManifest(body, signature)
            self._contents[name] = Content(signed.read(), signed, published_s, hint)
        self._names = sorted(self.contents)

    def preview(self, drafts: Sequence[Draft], leaving: Collection[str] = ()) -> list[Entry]:
        """What `publish` would list."""
        self.check_names([draft.name for draft in drafts], leaving)
        return [self._content(draft, self._clock.now()).entry() for draft in drafts]

    def publish(self, drafts: Sequence[Draft], leaving: Collection[str] = (), withdrawal: int = 0) -> None:
        """Publish all or none. The same transaction takes out `leaving`, as that numbered withdrawal."""
        self.check_names([draft.name for draft in drafts], leaving)
        now_s = self._clock.now()
        contents = {draft.name: self._content(draft, now_s) for draft in drafts}
        news = [
            one
            for name, one in contents.items()
            if name not in self.contents or one.signed != self.contents[name].signed
        ]
        with transaction(self._database, durable=True):
            if leaving:
                self._take_out(leaving, withdrawal)
            self._database.executemany(
                "UPDATE editions SET replaced_s = ? WHERE name = ? AND replaced_s IS NULL",
                [(now_s, one.manifest.name) for one in news],
            )
            self._database.executemany(
                "INSERT INTO editions VALUES (?, ?, NULL, NULL)",
                [(one.manifest.name, one.signed.body) for one in news],
            )
            self._database.executemany(
                "INSERT OR REPLACE INTO contents VALUES (?, ?, ?, ?, ?)",
                [
                    (name, new.signed.body, new.signed.signature, new.published_s, new.hint)
                    for name, new in contents.items()
                ],
            )
        for name in leaving:
            del self._contents[name]
        self._contents |= contents
        self._names = sorted(self.contents)
        if drafts:
            self._changed([one.manifest for one in news])

    def served(self) -> set[Digest]:
        """The coordinator's segments: of current versions, and of those that requests may still want."""
        query = "SELECT manifest FROM editions WHERE withdrawal IS NULL AND coalesce(replaced_s > ?, 1)"
        bodies = self._database.execute(query, [self._clock.now() - OLD_VERSIONS_S])
        manifests = (wire.decode(body, Manifest) for (body,) in bodies)
        return {digest for manifest in manifests if manifest.url is None for digest in manifest.digests}

    def check_names(self, names: Collection[str], leaving: Collection[str] = ()) -> None:
        """A name is a file or a folder, never both, so that any folder can be written to disk."""
        remedy = "withdraw it first, or choose another --name"
        for name in names:
            if any(one.manifest.name not in leaving for one in self.starting_with(name + "/")):
                raise BadInput(f"{name!r} is already published as a folder; {remedy}")
            for folder in with_folders(name)[:-1]:
                if folder in self.contents and folder not in leaving:
                    raise BadInput(f"{folder!r} is already published as a file; {remedy}")

    def lookup(self, name: str) -> list[Content]:
        return [self.contents[name]] if name in self.contents else list(self.starting_with(name + "/"))

    def earlier(self, name: str, version: int) -> list[SignedManifest]:
        """One version of a file, unless it has been withdrawn."""
        bodies = self._database.execute(
            "SELECT manifest FROM editions WHERE name = ? AND withdrawal IS NULL", [name]
        )
        manifests = (wire.decode(body, Manifest) for (body,) in bodies)
        return [SignedManifest.sign(one, self._key) for one in manifests if one.version == version]

    def segments(self, file: Missing) -> dict[int, Segment] | None:
        """By index. None if that version is no longer the published one."""
        content = self.contents.get(file.name)
        if not content or content.manifest.version != file.version:
            return None
        manifest = content.manifest
        return {index: manifest.segment(index) for index in file.indexes if index < len(manifest.digests)}

    def size_bytes(self, unit: Unit) -> int:
        """Zero if the file has been withdrawn, or a newer version is shorter."""
        if not (content := self.contents.get(unit[0])):
            return 0
        manifest = content.manifest
        return max(0, min(manifest.segment_bytes, manifest.size_bytes - unit[1] * manifest.segment_bytes))

    def starting_with(self, prefix: str) -> Iterator[Content]:
        later = (self._names[at] for at in range(bisect_left(self._names, prefix), len(self._names)))
        return (self.contents[name] for name in takewhile(lambda name: name.startswith(prefix), later))

    def page(self, prefix: str, after: str, most: int) -> tuple[list[Content], int]:
        """The first contents under a prefix that follow a name, and how many follow it in all."""
        start = max(bisect_left(self._names, prefix), bisect_right(self._names, after))
        end = bisect_left(self._names, True, start, key=lambda name: not name.startswith(prefix))
        return [self.contents[name] for name in self._names[start : min(end, start + most)]], end - start

    def similar(self, name: str) -> str | None:
        """Among its neighbours in the alphabet, because comparing is slow and holds up the fleet."""
        first = max(
            0, min(bisect_left(self._names, name) - _MOST_COMPARED // 2, len(self._names) - _MOST_COMPARED)
        )
        return next(
            iter(difflib.get_close_matches(name[:200], self._names[first : first + _MOST_COMPARED], 1)), None
        )

    def _take_out(self, names: Collection[str], withdrawal: int) -> None:
        """All in one statement for each table, since `seeds` has no index by name."""
        listed, is_listed = json.dumps(list(names)), "name IN (SELECT value FROM json_each(?))"
        self._database.execute(
            f"UPDATE editions SET withdrawal = ? WHERE {is_listed} AND withdrawal IS NULL",
            [withdrawal, listed],
        )
        for table in ("contents", "demand", "seeds"):
            self._database.execute(f"DELETE FROM {table} WHERE {is_listed}", [listed])

    def _content(self, draft: Draft, now_s: float) -> Content:
        before = self.contents.get(draft.name)
        hint = before.hint if before and draft.hint is None else draft.hint
        if before and _substance(before.manifest) == _substance(draft):
            return before._replace(hint=hint)
        # Versions go on counting after a withdrawal, which bars all those up to it.
        query = "SELECT manifest FROM editions WHERE name = ? ORDER BY rowid DESC LIMIT 1"
        last = self._database.execute(query, [draft.name]).fetchone()
        version = wire.decode(last[0], Manifest).version + 1 if last else 1
        manifest = Manifest(
            draft.name,
            version,
            draft.size_bytes,
            self.segment_bytes,
            draft.digests,
            draft.url,
            draft.executable,
            draft.modified_s,
        )
        published_s = before.published_s if before else now_s
        return Content(manifest, SignedManifest.sign(manifest, self._key), published_s, hint)


def _substance(file: Manifest | Draft) -> object:
    """What makes a new version. The time does not: after a mere `touch`, no device should fetch anything."""
    return file.digests, file.url, file.executable


def _fleet_segment_bytes(database: sqlite3.Connection, chosen: int | None) -> int:
    row = database.execute("SELECT segment_bytes FROM fleet").fetchone()
    if row is None or (chosen and not database.execute("SELECT 1 FROM contents").fetchone()):
        row = (chosen or DEFAULT_SEGMENT_BYTES,)
        with transaction(database, durable=True):
            database.execute("DELETE FROM fleet")
            database.execute("INSERT INTO fleet VALUES (?)", row)
    if chosen not in (None, row[0]):
        raise BadInput(f"this fleet publishes segments of {show_size(row[0])}; leave out --segment-size")
    return int(row[0])
