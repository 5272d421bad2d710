"""Reading a file as it was at one moment, while other programs may be writing to it."""

import asyncio
import hashlib
import os
import stat
import time
from collections.abc import AsyncGenerator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

from xxhash import xxh3_128

from coordinator.adapters.publishing.staging import Stage
from coordinator.content.catalogue import Draft
from coordinator.record.status_types import Remark
from machine.files import has_writer, open_regular
from protocol.errors import JobFailed
from protocol.manifest import Digest

ATTEMPTS = 4
QUIET_S = 2.0
"""How long a file must have been left alone, if a writer may be at it. FAT keeps times to two seconds."""
OPEN_QUIET_S = 10.0
"""The same, if a writer is known to have it open. That may be the very script that is publishing it."""
LONGEST_WAIT_S = 60.0
POLL_S = 0.25


class _Changed(Exception):
    """What has been read may be part of one content and part of another."""


class Writers:
    """Waits for programs that have one publication's files open, for `LONGEST_WAIT_S` in all."""

    def __init__(self) -> None:
        self.unfinished: dict[str, Remark] = {}
        """The files that were read all the same."""
        self._left_s = LONGEST_WAIT_S

    async def wait_for(self, file: BinaryIO, name: str) -> None:
        self.unfinished.pop(name, None)
        while has_writer(file.fileno()):
            if self._left_s <= 0 or not _until_quiet_s(os.fstat(file.fileno()), OPEN_QUIET_S):
                cause = "a program still has it open for writing, so it may be incomplete"
                self.unfinished[name] = Remark("unfinished", name, cause)
                return
            self._left_s -= POLL_S
            await asyncio.sleep(POLL_S)


async def draft_of_file(path: Path, name: str, stage: Stage, writers: Writers) -> Draft:
    """Raises `OSError` for a file that cannot be read, and `JobFailed` for one that never holds still."""
    done_bytes = stage.progress.done_bytes
    for attempt in range(ATTEMPTS):
        stage.progress.done_bytes = done_bytes
        with suppress(_Changed), await asyncio.to_thread(open_regular, path) as file:
            await writers.wait_for(file, name)
            before = os.fstat(file.fileno())
            if wait_s := QUIET_S if attempt else _unsettled_s(file, before):
                await asyncio.sleep(wait_s)
            draft = await stage.cut(name, _segments(path, file, before, stage.segment_bytes))
            return _with_status(draft, before)
    raise JobFailed(
        f"{path} keeps changing, so nothing is published; try again once it is written, or --exclude it"
    )


async def drafts_of_small(files: Mapping[str, Path], stage: Stage) -> dict[str, Draft]:
    """Many files of at most one segment, for one thread hop and one sync of the segments' folder.

    One that gives any trouble is left for `draft_of_file`.
    """
    drafts, segments = await asyncio.to_thread(_read_small, files, stage.segment_bytes)
    await stage.keep(segments)
    stage.progress.done_bytes += sum(draft.size_bytes for draft in drafts.values())
    return drafts


def _read_small(files: Mapping[str, Path], most_bytes: int) -> tuple[dict[str, Draft], dict[Digest, bytes]]:
    drafts, segments = {}, dict[Digest, bytes]()
    for name, path in files.items():
        with suppress(OSError), open_regular(path) as file:
            before = os.fstat(file.fileno())
            if before.st_size > most_bytes or has_writer(file.fileno()) or _unsettled_s(file, before):
                continue
            data = file.read(before.st_size + 1)
            file.seek(0)
            is_steady = len(data) == before.st_size and file.read(before.st_size + 1) == data
            if (
                is_steady
                and os.path.samestat(after := path.lstat(), before)
                and _state(after) == _state(before)
            ):
                own = {hashlib.sha256(data).digest(): data} if data else {}
                segments |= own
                drafts[name] = _with_status(Draft(name, len(data), tuple(own)), before)
    return drafts, segments


def _with_status(draft: Draft, status: os.stat_result) -> Draft:
    executable = bool(status.st_mode & stat.S_IXUSR)
    return draft._replace(executable=executable, modified_s=status.st_mtime_ns // 10**9)


def _unsettled_s(file: BinaryIO, status: os.stat_result) -> float:
    """A writer that pauses half way leaves a file that reads the same twice, and is torn all the same."""
    wait_s = _until_quiet_s(status, QUIET_S)
    return wait_s if wait_s and has_writer(file.fileno()) is not False else 0.0


def _until_quiet_s(status: os.stat_result, quiet_s: float) -> float:
    ages_s = [time.time() - at_s for at_s in (status.st_mtime, status.st_ctime)]
    return max((quiet_s - age_s for age_s in ages_s if 0 <= age_s < quiet_s), default=0.0)


async def _segments(
    path: Path, file: BinaryIO, before: os.stat_result, segment_bytes: int
) -> AsyncGenerator[bytes, None]:
    """It reads the file twice, because times are coarse, and writes through a memory map may not set them."""
    first, second = xxh3_128(), xxh3_128()

    def read(checksum: xxh3_128) -> bytes:
        checksum.update(data := file.read(segment_bytes))
        if _state(os.fstat(file.fileno())) != _state(before):
            raise _Changed
        return data

    while data := await asyncio.to_thread(read, first):
        yield data
        if len(data) < segment_bytes:
            break
    file.seek(0)
    while len(await asyncio.to_thread(read, second)) == segment_bytes:
        pass
    if first.digest() != second.digest() or not os.path.samestat(path.lstat(), before):
        raise _Changed


def _state(status: os.stat_result) -> tuple[int, int, int]:
    return status.st_size, status.st_mtime_ns, status.st_ctime_ns
