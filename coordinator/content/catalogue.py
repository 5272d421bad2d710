"""What is published: the newest signed manifest of each name."""

import difflib
import sqlite3
from bisect import bisect_left, bisect_right
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from operator import attrgetter
from typing import NamedTuple

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from msgspec import Struct
from msgspec.structs import replace

from coordinator import scheduling
from coordinator.content import limits
from coordinator.content.catalogue_tables import Batch, CatalogueTables, Row
from coordinator.scheduling import Steps, batched, each, finish, row_ranges
from machine.clock import Clock
from machine.database import transaction
from protocol import wire
from protocol.errors import BadInput
from protocol.manifest import DEFAULT_SEGMENT_BYTES, Digest, Manifest, Segment, SignedManifest
from protocol.messages.from_coordinator import Entry
from protocol.messages.list_hashes import listing_hash
from protocol.messages.report_entries import Missing
from protocol.names import with_folders
from protocol.units import DAY_S, show_size

OLD_VERSIONS_S = 90 * DAY_S
_MOST_COMPARED = 200
_MOST_LETTERS = 4000
_MOST_HASHES = 1000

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


class Content(Struct, frozen=True, gc=False):
    """The current version of one published file."""

    manifest: Manifest
    signed: SignedManifest
    published_s: float
    hint: float | None = None
    """The requests per day that its publisher expects."""

    def entry(self) -> Entry:
        return Entry.of(self.manifest)


@dataclass(eq=False)
class Change:
    """A publication or a withdrawal that is signed and staged, and has yet to be committed."""

    leaving: Collection[str]
    contents: dict[str, Content] = field(default_factory=dict)
    """Those that differ from what is published."""
    news: list[Manifest] = field(default_factory=list)
    outdated: list[Content] = field(default_factory=list)
    """They are freed one by one after the commit, which would otherwise take three times as long."""
    batches: list[Batch] = field(default_factory=list)
    span: slice = field(default_factory=lambda: slice(0, 0))
    """The part of the sorted names that `names` and `entries` replace."""
    names: list[str] = field(default_factory=list)
    entries: list[Entry] = field(default_factory=list)
    growth_bytes: int = 0


class Catalogue:
    """Signs and versions what is published, and finds it by name or prefix."""

    def __init__(
        self,
        database: sqlite3.Connection,
        clock: Clock,
        key: Ed25519PrivateKey,
        segment_bytes: int | None,
        changed: Callable[[list[Manifest]], Steps[None]],
    ) -> None:
        """`changed` gets each publication's new versions at once. Its steps wait until the tables agree."""
        self._database = database
        self._clock = clock
        self._key = key
        self._changed = changed
        self.segment_bytes = _fleet_segment_bytes(database, segment_bytes)
        self._tables = CatalogueTables(database)
        finish(self._tables.settle())
        self._contents: dict[str, Content] = {}
        self.contents: Mapping[str, Content] = self._contents
        for name, body, signature, published_s, hint in database.execute("SELECT * FROM contents"):
            signed = SignedManifest(body, signature)
            self._contents[name] = Content(signed.read(), signed, published_s, hint)
        self._names = sorted(self.contents)
        self._entries = [self.contents[name].entry() for name in self._names]
        self.total_bytes = sum(entry.size_bytes for entry in self._entries)
        self.revision = 0
        """It rises with each change."""
        self._hashes: dict[str, bytes] = {}
        self._hosted, self._linked = Counter[Digest](), Counter[Digest]()
        """The uses of each segment in current versions: with the coordinator as its origin, or a URL."""
        for content in self.contents.values():
            self._count(content.manifest)

    def preview(self, drafts: Sequence[Draft], leaving: Collection[str] = ()) -> Steps[list[Entry]]:
        """What `publish` would list."""
        yield from self.check_names([draft.name for draft in drafts], leaving)
        entries: list[Entry] = []
        yield from each(drafts, lambda one: entries.append(self._content(one, self._clock.now()).entry()))
        return entries

    def publish(self, drafts: Sequence[Draft]) -> None:
        """All or none, without a pause."""
        change = finish(self.prepare(drafts))
        self.commit(change)
        finish(self.follow_up(change))

    def prepare(
        self, drafts: Sequence[Draft], leaving: Collection[str] = (), withdrawal: int = 0
    ) -> Steps[Change]:
        """A change that also takes out `leaving`, as that numbered withdrawal. One at a time may be made."""
        yield from self._tables.settle()
        yield from self.check_names([draft.name for draft in drafts], leaving)
        change, now_s = Change(leaving), self._clock.now()
        change.batches = [Batch(now_s, [], names, withdrawal) for names in batched(leaving)]
        yield from each(leaving, lambda name: change.outdated.append(self.contents[name]))
        for draft in drafts:
            before = self.contents.get(draft.name)
            if (new := self._content(draft, now_s)) != before:
                change.contents[draft.name] = new
                if is_new := not before or before.signed != new.signed:
                    change.news.append(new.manifest)
                    change.outdated += [before] if before else []
                if not change.batches or len(change.batches[-1].rows) >= scheduling.BATCH:
                    change.batches.append(Batch(now_s, [], [], withdrawal))
                row = Row(
                    draft.name, new.signed.body, new.signed.signature, new.published_s, new.hint, is_new
                )
                change.batches[-1].rows.append(row)
            yield None
        yield from self._sort(change)
        yield from self._tables.stage(change.batches)
        return change

    def commit(self, change: Change) -> None:
        """In one step, so that nobody sees a part of it."""
        self._tables.commit(change.batches)
        for name in change.leaving:
            del self._contents[name]
        self._contents |= change.contents
        self._names[change.span], self._entries[change.span] = change.names, change.entries
        self.total_bytes += change.growth_bytes
        self.revision += 1
        if change.news or change.leaving:
            self._hashes.clear()

    def follow_up(self, change: Change) -> Steps[None]:
        news = self._changed(change.news) if change.contents else None
        yield None
        yield from each(change.news, self._count)
        while change.outdated:
            self._discount(change.outdated.pop().manifest)
            yield None
        self.revision += 1
        yield from self._tables.try_to_settle()
        yield from news or ()

    def unused(self, digests: Iterable[Digest]) -> list[Digest]:
        """Those that no current version has, each once."""
        return [one for one in dict.fromkeys(digests) if one not in self._hosted and one not in self._linked]

    def is_hosted(self, digest: Digest) -> bool:
        """Whether a current version has the coordinator as its origin."""
        return digest in self._hosted

    def served(self) -> Steps[set[Digest]]:
        """The coordinator's segments: of current versions, and of those that requests may still want."""
        served, oldest_s = set(self._hosted), self._clock.now() - OLD_VERSIONS_S
        for within in row_ranges(self._database, "editions"):
            query = f"SELECT manifest FROM editions WHERE {within} AND withdrawal IS NULL AND replaced_s > ?"
            for (body,) in self._database.execute(query, [oldest_s]).fetchall():
                if (manifest := wire.decode(body, Manifest)).url is None:
                    served.update(manifest.digests)
                yield None
            yield None
        return served

    def check_names(self, names: Iterable[str], leaving: Collection[str] = ()) -> Steps[None]:
        """A name is a file or a folder, never both, so that any folder can be written to disk."""
        remedy, added = "withdraw it first, or choose another --name", Counter[str]()
        for name in names:
            if name not in self.contents:
                if any(one.manifest.name not in leaving for one in self.starting_with(name + "/")):
                    raise BadInput(f"{name!r} is already published as a folder; {remedy}")
                for folder in with_folders(name)[:-1]:
                    if folder in self.contents and folder not in leaving:
                        raise BadInput(f"{folder!r} is already published as a file; {remedy}")
                added[name.partition("/")[0]] += 1
            yield None
        for some in batched(leaving):
            added.subtract(name.partition("/")[0] for name in some)
            yield None
        for top, count in added.items():
            if count > 0:
                limits.check_folder(top, self.count(top + "/") + count)
            yield None
        if added.total() > 0:
            limits.check_catalogue(len(self.contents) + added.total())

    def count(self, prefix: str) -> int:
        span = self._span(prefix)
        return int(span.stop - span.start)

    def names(self, prefix: str) -> list[str]:
        return self._names[self._span(prefix)]

    def entries(self, prefix: str) -> list[Entry]:
        return self._entries[self._span(prefix)]

    def listing_hash(self, prefix: str) -> bytes:
        """That of a long list is remembered, as a whole fleet may ask for the same one."""
        if prefix in self._hashes:
            return self._hashes[prefix]
        list_hash = listing_hash(map(attrgetter("name", "version"), entries := self.entries(prefix)))
        if len(entries) > scheduling.BATCH:
            if len(self._hashes) >= _MOST_HASHES:
                del self._hashes[next(iter(self._hashes))]
            self._hashes[prefix] = list_hash
        return list_hash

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
        return map(self._contents.__getitem__, self.names(prefix))

    def page(self, prefix: str, after: str, most: int) -> tuple[list[Content], int]:
        """The first contents under a prefix that follow a name, and how many follow it in all."""
        start = max(bisect_left(self._names, prefix), bisect_right(self._names, after))
        end = bisect_left(self._names, True, start, key=lambda name: not name.startswith(prefix))
        return [self.contents[name] for name in self._names[start : min(end, start + most)]], end - start

    def similar(self, name: str) -> str | None:
        """Among its neighbours in the alphabet, because comparing is slow and holds up the fleet."""
        name = name[:200]
        most = min(_MOST_COMPARED, _MOST_LETTERS // max(1, len(name)))
        first = max(0, min(bisect_left(self._names, name) - most // 2, len(self._names) - most))
        return next(iter(difflib.get_close_matches(name, self._names[first : first + most], 1)), None)

    def _span(self, prefix: str) -> slice:
        start = end = bisect_left(self._names, prefix)
        if start < len(self._names) and self._names[start].startswith(prefix):
            end = bisect_left(self._names, True, start, key=lambda name: not name.startswith(prefix))
        return slice(start, end)

    def _sort(self, change: Change) -> Steps[None]:
        """Only from the first name that changes to the last."""
        if not (touched := [*change.contents, *change.leaving]):
            return
        change.span = slice(bisect_left(self._names, min(touched)), bisect_right(self._names, max(touched)))
        names = self._names[change.span]
        for some in batched(change.contents):
            names += [name for name in some if name not in self.contents]
            yield None
        names.sort()
        for some in batched(names):
            staying = [name for name in some if name not in change.leaving]
            entries = [(change.contents.get(name) or self.contents[name]).entry() for name in staying]
            change.names += staying
            change.entries += entries
            change.growth_bytes += sum(entry.size_bytes for entry in entries)
            yield None
        change.growth_bytes -= sum(entry.size_bytes for entry in self._entries[change.span])

    def _count(self, manifest: Manifest) -> None:
        (self._hosted if manifest.url is None else self._linked).update(manifest.digests)

    def _discount(self, manifest: Manifest) -> None:
        uses = self._hosted if manifest.url is None else self._linked
        for digest in manifest.digests:
            if (left := uses.pop(digest) - 1) > 0:
                uses[digest] = left

    def _content(self, draft: Draft, now_s: float) -> Content:
        before = self.contents.get(draft.name)
        hint = before.hint if before and draft.hint is None else draft.hint
        if before and _substance(before.manifest) == _substance(draft):
            return replace(before, hint=hint)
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
