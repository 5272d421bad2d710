"""Reading a file as it was at one moment, while other programs may be writing to it."""

import asyncio
import os
import stat
import sys
import time
from collections.abc import AsyncGenerator
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

from xxhash import xxh3_128

from coordinator.adapters.publishing.staging import Stage
from coordinator.content.catalogue import Draft
from machine.files import has_writer
from protocol.errors import JobFailed

ATTEMPTS = 4
QUIET_S = 2.0
"""How long a file must have been left alone, if a writer may be at it. FAT keeps times to two seconds."""


class _Changed(Exception):
    """What has been read may be part of one content and part of another."""


async def draft_of_file(path: Path, name: str, stage: Stage) -> Draft:
    """Raises `OSError` for a file that cannot be read, and `JobFailed` for one that never holds still."""
    for attempt in range(ATTEMPTS):
        with suppress(_Changed), await asyncio.to_thread(_open, path) as file:
            before = os.fstat(file.fileno())
            if wait_s := QUIET_S if attempt else _unsettled_s(file, before):
                await asyncio.sleep(wait_s)
            draft = await stage.cut(name, _segments(path, file, before, stage.segment_bytes))
            executable = bool(before.st_mode & stat.S_IXUSR)
            return draft._replace(executable=executable, modified_s=before.st_mtime_ns // 10**9)
    raise JobFailed(
        f"{path} keeps changing, so nothing is published; try again once it is written, or --exclude it"
    )


def _open(path: Path) -> BinaryIO:
    """It may have become a link or a pipe since it was listed."""
    more = 0 if sys.platform == "win32" else os.O_NOFOLLOW | os.O_NONBLOCK
    file = open(path, "rb", opener=lambda name, flags: os.open(name, flags | more))  # noqa: SIM115
    if not stat.S_ISREG(os.fstat(file.fileno()).st_mode):
        file.close()
        raise OSError(0, "it is no longer a regular file", str(path))
    return file


def _unsettled_s(file: BinaryIO, status: os.stat_result) -> float:
    """A writer that pauses half way leaves a file that reads the same twice, and is torn all the same."""
    ages_s = [time.time() - at_s for at_s in (status.st_mtime, status.st_ctime)]
    wait_s = max((QUIET_S - age_s for age_s in ages_s if 0 <= age_s < QUIET_S), default=0.0)
    return wait_s if wait_s and has_writer(file.fileno()) is not False else 0.0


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
