"""Verified segments that have no place on disk, in memory for a while."""

from collections import OrderedDict
from collections.abc import Iterable, Mapping

from agent.ports import Payload
from protocol.batch import MAX_BATCH_BYTES, MAX_BATCH_SEGMENTS
from protocol.manifest import Digest

MAX_LOADS = 8


class RecentPayloads(OrderedDict[Digest, Payload]):
    """As much as a few transfers carry. The oldest give way. Change it only by `add` and `drop`."""

    _size_bytes = 0

    def add(self, payloads: Mapping[Digest, Payload]) -> None:
        self.drop(payloads)
        self.update(payloads)
        self._size_bytes += sum(map(len, payloads.values()))
        while self._size_bytes > MAX_LOADS * MAX_BATCH_BYTES or len(self) > MAX_LOADS * MAX_BATCH_SEGMENTS:
            self._size_bytes -= len(self.popitem(last=False)[1])

    def drop(self, digests: Iterable[Digest]) -> None:
        for digest in digests if self else ():
            self._size_bytes -= len(self.pop(digest, ()))
