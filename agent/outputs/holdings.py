"""Where the owner's files hold segments, so that none of those is fetched again."""

from collections.abc import Iterable, Mapping
from functools import partial
from pathlib import PurePath

from agent.ports import Payload, Ports
from agent.storage.recent_payloads import RecentPayloads
from protocol.manifest import Digest, Manifest, Segment


class Holdings:
    """Finished and unfinished files, by segment. They may have changed since, so each read is verified."""

    def __init__(self, ports: Ports) -> None:
        self._disk = ports.disk
        self._storage = ports.storage
        self._starts_bytes: dict[Digest, dict[str, int]] = {}
        """By path."""
        self._unwritten = RecentPayloads()

    def __contains__(self, digest: object) -> bool:
        return digest in self._starts_bytes or digest in self._unwritten

    def add(self, digest: Digest, path: str, start_bytes: int) -> None:
        self._starts_bytes.setdefault(digest, {})[path] = start_bytes
        self._unwritten.drop([digest])

    def add_file(self, path: str, manifest: Manifest) -> None:
        for position, digest in enumerate(manifest.digests):
            self._starts_bytes.setdefault(digest, {})[path] = position * manifest.segment_bytes

    def add_unwritten(self, payloads: Mapping[Digest, Payload]) -> None:
        """A segment that the disk refused stays in memory, since it has been paid for."""
        self._unwritten.add(payloads)

    def remove(self, path: str, digests: Iterable[Digest]) -> None:
        for digest in digests:
            if (starts_bytes := self._starts_bytes.get(digest)) is not None:
                starts_bytes.pop(path, None)
                if not starts_bytes:
                    del self._starts_bytes[digest]

    async def read(self, segment: Segment) -> Payload | None:
        tried: set[str] = set()
        # A file that is finished meanwhile moves, and is then found at its new path.
        while untried := [
            one for one in self._starts_bytes.get(segment.digest, {}).items() if one[0] not in tried
        ]:
            for path, start_bytes in reversed(untried):
                tried.add(path)
                if (payload := await self.read_at(PurePath(path), start_bytes, segment)) is not None:
                    return payload
        return self._unwritten.get(segment.digest)

    async def read_at(self, path: PurePath, start_bytes: int, segment: Segment) -> Payload | None:
        payload = await self._disk.run(partial(self._disk.read, path, start_bytes, segment.size_bytes))
        return None if payload is None else await self._storage.verify(segment.digest, [payload])

    async def is_whole(self, path: PurePath, manifest: Manifest) -> bool:
        """Whether a file that has the manifest's size has its bytes too."""
        for position, segment in enumerate(manifest.segments()):
            if await self.read_at(path, position * manifest.segment_bytes, segment) is None:
                return False
        return True
