"""What has been withdrawn. It is kept for good, since a device may come back after any time."""

import sqlite3
from bisect import bisect_right
from collections.abc import Iterable, Iterator, Set
from itertools import starmap

from coordinator.content.catalogue import Catalogue
from coordinator.scheduling import Shared, Steps, batched, each
from machine.clock import Clock
from protocol import wire
from protocol.listings.page import PageKey
from protocol.listings.page_index import PageIndex
from protocol.manifest import Manifest
from protocol.messages.from_coordinator import Withdrawn
from protocol.messages.in_ranges import WithdrawnIn

PART_ITEMS = 4000
"""The names and digests at which a message is full. A longer withdrawal takes several."""
MOST_FORMS = 8
"""That are kept of one message. Most devices have all of its pages, or none."""


class Notice:
    """One message of a withdrawal. It is encoded once for all the devices that have the same of its pages."""

    def __init__(self, message: Withdrawn, index: PageIndex) -> None:
        self.message = message
        self._index = index
        spots = [
            *map(index.find_segment, message.digests),
            *starmap(index.find_file, message.versions.items()),
        ]
        self._pages = frozenset(spot.page.key for spot in spots if spot)
        self._frames: dict[frozenset[PageKey], bytes] = {}

    def frame(self, pages: Set[PageKey]) -> bytes:
        held = frozenset(filter(pages.__contains__, self._pages))
        self._frames[held] = frame = self._frames.pop(held, None) or wire.encode(self._in_ranges(held))
        if len(self._frames) > MOST_FORMS:
            del self._frames[next(iter(self._frames))]
        return frame

    def _in_ranges(self, held: frozenset[PageKey]) -> Withdrawn | WithdrawnIn:
        if not held:
            return self.message
        files, others = self._index.split_files(versions := list(self.message.versions.items()), held)
        segments, digests = self._index.split_digests(self.message.digests, held)
        return WithdrawnIn(
            Withdrawn(self.message.serial, dict(versions[at] for at in others), digests), files, segments
        )


def frames_of(notices: list[Notice], pages: Set[PageKey]) -> Steps[list[bytes]]:
    frames: list[bytes] = []
    yield from each(notices, lambda notice: frames.append(notice.frame(pages)))
    return frames


class Withdrawals:
    """Remembers what has left the catalogue, and tells each device what it has missed of that."""

    def __init__(
        self, database: sqlite3.Connection, clock: Clock, catalogue: Catalogue, index: PageIndex
    ) -> None:
        self._database = database
        self._clock = clock
        self._catalogue = catalogue
        self._index = index
        self._parts: list[Withdrawn] = []
        self._latest_answer: tuple[tuple[int, int, int], Shared[list[Notice]]] | None = None
        query = "SELECT withdrawal, manifest FROM editions WHERE withdrawal ORDER BY withdrawal, rowid"
        for serial, body in database.execute(query):
            _add(self._parts, serial, wire.decode(body, Manifest))

    @property
    def serial(self) -> int:
        return self._parts[-1].serial if self._parts else 0

    def next_serial(self) -> int:
        """By the clock, so that none is used twice after a backup is restored."""
        return max(self.serial + 1, int(self._clock.now() * 1000))

    def gather(self, names: Iterable[str], serial: int) -> Steps[list[Withdrawn]]:
        """Every version of these files, for `add` once they have left the catalogue."""
        parts: list[Withdrawn] = []
        query = "SELECT manifest FROM editions WHERE name = ? AND withdrawal IS NULL ORDER BY rowid"
        for some in batched(names):
            for name in some:
                for (body,) in self._database.execute(query, [name]):
                    _add(parts, serial, wire.decode(body, Manifest))
            yield None
        return parts

    def add(self, parts: list[Withdrawn]) -> None:
        self._parts += parts

    def missed(self, serial: int, pages: Set[PageKey]) -> Steps[list[bytes]]:
        """The frames for a device with these pages, for all that is withdrawn when the last step ends."""
        while serial < self.serial:
            key = serial, self.serial, self._catalogue.revision
            # Every device that joins asks the same.
            if not self._latest_answer or self._latest_answer[0] != key:
                self._latest_answer = key, Shared(self.notices(serial))
            frames = yield from frames_of((yield from self._latest_answer[1].result()), pages)
            if key == (serial, self.serial, self._catalogue.revision):
                return frames
        return []

    def notices(self, serial: int) -> Steps[list[Notice]]:
        notices: list[Notice] = []
        yield from each(self.since(serial), lambda message: notices.append(Notice(message, self._index)))
        return notices

    def since(self, serial: int) -> Iterator[Withdrawn]:
        """Only the last has the new serial, so a device that misses some is sent them all again."""
        message = Withdrawn(serial, {}, [])
        last = self.serial
        for part in self._parts[bisect_right(self._parts, serial, key=lambda part: part.serial) :]:
            if _is_full(message):
                yield message
                message = Withdrawn(serial, {}, [])
            message.versions.update(part.versions)
            message.digests.extend(self._catalogue.unused(part.digests))
        yield Withdrawn(last, message.versions, message.digests)


def _add(parts: list[Withdrawn], serial: int, manifest: Manifest) -> None:
    if not parts or parts[-1].serial != serial or _is_full(parts[-1]):
        parts.append(Withdrawn(serial, {}, []))
    parts[-1].versions[manifest.name] = manifest.version
    parts[-1].digests.extend(manifest.digests)


def _is_full(part: Withdrawn) -> bool:
    return len(part.versions) + len(part.digests) >= PART_ITEMS
