"""The coordinator's segment files, while publications that may yet fail are adding to them."""

import asyncio
import hashlib
import shutil
from collections.abc import AsyncGenerator, AsyncIterator, Collection, Iterable, Mapping
from contextlib import aclosing, asynccontextmanager
from pathlib import Path

from coordinator.content import limits
from coordinator.content.catalogue import Catalogue, Draft
from coordinator.record.status_types import Progress
from coordinator.scheduling import Steps, batched, each, in_turns
from machine.files import writing
from machine.segment_files import SegmentFiles
from protocol.errors import DiskFault
from protocol.manifest import Digest
from protocol.units import show_size

RESERVE_BYTES = 100_000_000
"""Left free for the database, without which the fleet stops. On a small disk, a twentieth of it."""
_SMALL_BYTES = 2**16
"""Hashed sooner than it is handed to a thread."""


class Staging:
    """Deletes no segment that a publication under way has cut, and keeps none that it failed to publish."""

    def __init__(self, files: SegmentFiles, folder: Path, catalogue: Catalogue) -> None:
        self.catalogue = catalogue
        self._files, self._folder = files, folder
        self._stages: list[Stage] = []
        self._disk = asyncio.Lock()

    @asynccontextmanager
    async def stage(self, *, dry_run: bool = False) -> AsyncIterator["Stage"]:
        self._stages.append(stage := Stage(self, dry_run))
        try:
            yield stage
        finally:
            self._stages.remove(stage)
            if stage.held:
                await self.delete(stage.held)

    def room_bytes(self) -> int:
        with writing(self._folder):
            disk = shutil.disk_usage(self._folder)
        return disk.free - min(RESERVE_BYTES, disk.total // 20)

    async def keep(self, segments: Mapping[Digest, bytes]) -> None:
        async with self._disk:
            job = asyncio.ensure_future(asyncio.to_thread(self._keep, segments))
            try:
                await asyncio.shield(job)
            finally:
                await asyncio.wait([job])  # A thread cannot be stopped, and would write after the clean-up.

    async def delete(
        self, digests: Collection[Digest] | None = None, *, withdrawn: Iterable[Digest] = ()
    ) -> None:
        """Those of `digests`, or of all, that are not served; and `withdrawn`, even from old versions."""
        async with self._disk:
            found = await asyncio.to_thread(self._files.scan) if digests is None else digests
            doomed = await in_turns(self._doomed(found, withdrawn))
            if doomed:
                await asyncio.to_thread(lambda: list(map(self._files.delete, doomed)))

    def _doomed(self, digests: Collection[Digest], withdrawn: Iterable[Digest]) -> Steps[list[Digest]]:
        served = (yield from self.catalogue.served()) if digests else set()
        doomed: list[Digest] = []
        for candidates, spared in ((digests, served), (withdrawn, set())):
            for some in batched(candidates):
                # Another publication may have taken up a withdrawn segment by now.
                left = {one for one in some if one not in spared and not self.catalogue.is_hosted(one)}
                doomed += left.difference(*(left & stage.held for stage in self._stages))
                yield None
        return doomed

    def _keep(self, segments: Mapping[Digest, bytes]) -> None:
        if new := {digest: data for digest, data in segments.items() if self._files.read(digest) is None}:
            if (room_bytes := self.room_bytes()) < sum(map(len, new.values())):
                raise DiskFault(
                    f"{self._folder} has only {show_size(max(room_bytes, 0))} to spare, so nothing is "
                    "published; free some space there"
                )
            self._files.write_batch(new)


class Stage:
    """Cuts the content of one publication into segments, and holds them until it ends."""

    def __init__(self, staging: Staging, is_dry_run: bool) -> None:
        self.segment_bytes = staging.catalogue.segment_bytes
        self.room_bytes = staging.room_bytes
        self.held: set[Digest] = set()
        self.progress = Progress("listing")
        self._staging, self._is_dry_run = staging, is_dry_run

    async def cut(self, name: str, segments: AsyncGenerator[bytes, None], url: str | None = None) -> Draft:
        """With a `url`, that is the origin, and nothing is stored."""
        digests, size_bytes = [], 0
        async with aclosing(segments):
            async for data in segments:
                is_small = len(data) <= _SMALL_BYTES
                hashed = hashlib.sha256(data) if is_small else await asyncio.to_thread(hashlib.sha256, data)
                digests.append(digest := hashed.digest())
                size_bytes += len(data)
                limits.check_file(name, size_bytes, self.segment_bytes)
                if url is None:
                    await self.keep({digest: data})
                self.progress.done_bytes += len(data)
        return Draft(name, size_bytes, tuple(digests), url)

    async def keep(self, segments: Mapping[Digest, bytes]) -> None:
        if segments and not self._is_dry_run:
            self.held.update(segments)
            await self._staging.keep(segments)

    def hand_over(self, drafts: Iterable[Draft]) -> Steps[None]:
        """These are published, and the catalogue now answers for their segments."""
        return each((draft.digests for draft in drafts if draft.url is None), self.held.difference_update)
