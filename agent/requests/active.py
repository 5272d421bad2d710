"""The open requests that wait for segments, filed so that no question about them takes a pass over all."""

from bisect import bisect_left, insort
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from itertools import count

from agent.requests.assembly import Assembly
from agent.requests.request import State
from protocol.manifest import Digest


class ActiveRequests:
    """Requests that have had what was already here, earliest deadline first."""

    def __init__(self) -> None:
        self.pressing: list[Assembly] = []
        """The streams, and those whose patience has ended, in the same order."""
        self.timed: dict[Assembly, None] = {}
        """Those that must be whole by some time."""
        self.streams: dict[Assembly, None] = {}
        self.hosts: Counter[str | None] = Counter()
        """Of their origins."""
        self._all: list[Assembly] = []
        self._keys: dict[Assembly, tuple[float, int]] = {}
        self._serials = count()
        self._lacking: dict[Digest, list[Assembly]] = {}
        self.lacked = self._lacking.keys()

    def __iter__(self) -> Iterator[Assembly]:
        return iter(self._all)

    def __len__(self) -> int:
        return len(self._all)

    def __contains__(self, assembly: Assembly) -> bool:
        return assembly in self._keys

    def lacking(self, digest: Digest) -> Sequence[Assembly]:
        return self._lacking.get(digest, ())

    def in_order(self, assemblies: Iterable[Assembly]) -> list[Assembly]:
        return sorted(assemblies, key=self._keys.__getitem__)

    def add(self, assembly: Assembly) -> None:
        self.hosts.update(assembly.hosts)
        for digest in assembly.missing:
            self._lacking.setdefault(digest, []).append(assembly)
        self._file(assembly, next(self._serials))

    def refile(self, assembly: Assembly) -> None:
        """Its deadline or its state may have changed."""
        if assembly in self._keys:
            self._file(assembly, self._unfile(assembly))

    def note_received(self, assembly: Assembly, digests: Iterable[Digest]) -> None:
        for digest in digests if assembly in self._keys else ():
            self._lacking[digest].remove(assembly)
            if not self._lacking[digest]:
                del self._lacking[digest]

    def remove(self, assembly: Assembly) -> None:
        if assembly in self._keys:
            self.note_received(assembly, assembly.missing)
            self.hosts -= Counter(assembly.hosts)
            self._unfile(assembly)

    def _file(self, assembly: Assembly, serial: int) -> None:
        request = assembly.request
        self._keys[assembly] = request.deadline_s, serial
        insort(self._all, assembly, key=self._keys.__getitem__)
        if request.state is State.FETCHING or request.purpose == "stream":
            insort(self.pressing, assembly, key=self._keys.__getitem__)
        if request.purpose == "stream":
            self.streams[assembly] = None
        if request.finish_by_s:
            self.timed[assembly] = None

    def _unfile(self, assembly: Assembly) -> int:
        for row in (self._all, self.pressing):
            at = bisect_left(row, self._keys[assembly], key=self._keys.__getitem__)
            if at < len(row) and row[at] is assembly:
                del row[at]
        self.timed.pop(assembly, None)
        self.streams.pop(assembly, None)
        return self._keys.pop(assembly)[1]
