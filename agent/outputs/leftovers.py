"""The unfinished files of requests that have failed, kept for whichever request takes them up."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import PurePath

from msgspec import Struct

from agent.journal_table import JournalTable
from agent.outputs.holdings import Holdings
from agent.outputs.mounts import Mounts
from agent.ports import Ports
from machine.clock import Timer
from protocol.manifest import Manifest, SignedManifest
from protocol.units import DAY_S, HOUR_S

KEPT_S = 7 * DAY_S

Place = tuple[str, str]


class Leftover(Struct):
    """A staging folder that no request writes to. Its files are named by their place in `manifests`."""

    folders: list[str]
    """Where it may be, which is not known if its disk was away."""
    mount: str | None
    place: Place
    manifests: list[SignedManifest]
    until_s: float


class Leftovers:
    """By the id in each staging folder's name. Deletes each one when its time is up and its disk is there."""

    def __init__(self, ports: Ports, holdings: Holdings, mounts: Mounts) -> None:
        self._clock, self._disk = ports.clock, ports.disk
        self._holdings = holdings
        self._mounts = mounts
        self._table = JournalTable(ports.journal, "leftovers", Leftover)
        self._all: dict[str, Leftover] = {}
        self._by_place: dict[Place, list[str]] = {}
        self._timers: dict[str, Timer] = {}

    def resume(self) -> None:
        for key, leftover in self._table.load().items():
            leftover.until_s = min(leftover.until_s, self._clock.now() + KEPT_S)  # A clock may be set back.
            self._add(key, leftover)

    def keep(self, key: str, leftover: Leftover) -> None:
        self._table.note({key: leftover})
        self._add(key, leftover)

    @contextmanager
    def trying(self, key: str, leftover: Leftover) -> Iterator[None]:
        """A folder that is made only to see whether it can be. After a crash meanwhile, it is deleted."""
        self._table.note({key: leftover})
        try:
            yield
        finally:
            self._table.erase([key])

    def find(self, place: Place, manifests: list[SignedManifest]) -> str | None:
        """One that has any of these files, in whatever version."""
        if not (keys := self._by_place.get(place)):
            return None
        names = {signed.read().name for signed in manifests}
        return next(
            (
                key
                for key in reversed(keys)
                if any(one.read().name in names for one in self._all[key].manifests)
            ),
            None,
        )

    def take(self, key: str) -> Leftover | None:
        """Its folder is an open request's again, or is gone."""
        if leftover := self._all.pop(key, None):
            self._table.erase([key])
            self._timers.pop(key).cancel()
            if others := [one for one in self._by_place.pop(leftover.place) if one != key]:
                self._by_place[leftover.place] = others
            for path, manifest in _files(leftover):
                self._holdings.remove(path, manifest.digests)
        return leftover

    def drop_at(self, place: Place) -> None:
        for key in self._by_place.get(place, ()):
            self._delete(key)

    def drop(self, is_withdrawn: Callable[[Manifest], bool]) -> None:
        """A folder's other files stay."""
        for key, leftover in list(self._all.items()):
            if all(is_withdrawn(signed.read()) for signed in leftover.manifests):
                self._delete(key)
                continue
            for path, manifest in _files(leftover):
                if is_withdrawn(manifest):
                    self._disk.remove(PurePath(path))

    def _add(self, key: str, leftover: Leftover) -> None:
        self._all[key] = leftover
        self._by_place[leftover.place] = [*self._by_place.get(leftover.place, ()), key]
        for path, manifest in _files(leftover):
            self._holdings.add_file(path, manifest)
        self._timers[key] = self._clock.call_at(leftover.until_s, lambda: self._delete(key))

    def _delete(self, key: str) -> None:
        if self._mounts.is_away(self._all[key].mount):
            self._timers[key].cancel()
            self._timers[key] = self._clock.call_at(self._clock.now() + HOUR_S, lambda: self._delete(key))
        else:
            for folder in self._all[key].folders:
                self._disk.remove(PurePath(folder))
            self.take(key)


def _files(leftover: Leftover) -> list[tuple[str, Manifest]]:
    return [
        (str(PurePath(folder, str(file))), signed.read())
        for folder in leftover.folders
        for file, signed in enumerate(leftover.manifests)
    ]
