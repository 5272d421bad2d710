"""Requested files on disk. They grow in a hidden folder beside their target, and are renamed when whole."""

import asyncio
import os
import shutil
import sys
from collections.abc import Sequence
from itertools import chain, count
from pathlib import Path
from typing import cast

from agent.ports import SCRATCH, Output, Payload
from machine.files import sync_folder, writing
from protocol.errors import BadInput, DiskFault


class DiskOutputs:
    """Opens the place where a request's files grow, and refuses a target that cannot be written."""

    def __init__(self, scratch: Path) -> None:
        self._scratch = scratch

    def open(self, request: str, target: str, files: Sequence[str], *, replace: bool = True) -> Output:
        try:
            if target.startswith(SCRATCH):
                self._scratch.mkdir(exist_ok=True)
                return _DiskOutput(request, self._scratch / request, files, replace)
            return _DiskOutput(request, Path(target), files, replace)
        except OSError as error:
            raise BadInput(
                f"cannot write {target}: {error.strerror}; choose another place with -o"
            ) from error
        except DiskFault as error:
            raise BadInput(str(error)) from error


class _DiskOutput:
    def __init__(self, request: str, target: Path, files: Sequence[str], replace: bool) -> None:
        self._target = target = Path(os.path.realpath(target))
        self._files = files
        self._begun: set[int] = set()
        self._replace = replace
        for file in files if replace else ():
            self._destination(file)
        hidden = f".sidehop-{request}.part"
        # Inside a folder that exists, since it may be another file system, or its parent may be read-only.
        is_inside = replace and target.is_dir() and not (target.parent / hidden).exists()
        self._staging = (target if is_inside else target.parent) / hidden
        if not self._staging.is_dir():
            # Only to see that it can be made. A crash before the request is saved would strand it.
            self._staging.mkdir()
            self._staging.rmdir()

    async def write(self, file: int, start_bytes: int, payload: Payload) -> None:
        await asyncio.to_thread(self._write, file, start_bytes, cast(bytes, payload))

    async def read(self, file: int, start_bytes: int, size_bytes: int) -> Payload | None:
        return await asyncio.to_thread(self._read, file, start_bytes, size_bytes)

    async def finish(self) -> str:
        await asyncio.to_thread(self._finish)
        return str(self._target)

    def discard(self) -> None:
        shutil.rmtree(self._staging, ignore_errors=True)

    def _begin(self, file: int) -> None:
        """Create a staged file only once, so that one deleted midway fails rather than gains a hole."""
        if not self._begun:
            self._staging.mkdir(exist_ok=True)
        if file not in self._begun:
            (self._staging / str(file)).touch()
            self._begun.add(file)

    def _write(self, file: int, start_bytes: int, data: bytes) -> None:
        staged = self._staging / str(file)
        with writing(self._target):
            self._begin(file)
            with staged.open("r+b") as stream:
                stream.seek(start_bytes)
                stream.write(data)
                stream.flush()
                if sys.platform == "linux":
                    # This starts the write-back, so that the sync at the end has little left to do.
                    os.posix_fadvise(stream.fileno(), start_bytes, len(data), os.POSIX_FADV_DONTNEED)

    def _read(self, file: int, start_bytes: int, size_bytes: int) -> bytes | None:
        try:
            with (self._staging / str(file)).open("rb") as stream:
                self._begun.add(file)
                stream.seek(start_bytes)
                return stream.read(size_bytes)
        except OSError:
            return None

    def _finish(self) -> None:
        with writing(self._target):
            if not self._replace:
                self._target = _free_name(self._target)
            destinations = [self._destination(file) for file in self._files]
            for number in range(len(destinations)):
                self._begin(number)
                with (self._staging / str(number)).open("r+b") as stream:
                    os.fsync(stream.fileno())
            for number, destination in enumerate(destinations):
                destination.parent.mkdir(parents=True, exist_ok=True)
                (self._staging / str(number)).replace(destination)
            for folder in {destination.parent for destination in destinations}:
                sync_folder(folder)

    def _destination(self, file: str) -> Path:
        """Where a file belongs. Links and drive letters are followed first, so that none leads outside."""
        destination = Path(os.path.realpath(self._target / file))
        if not destination.is_relative_to(self._target):
            raise DiskFault(f"{file!r} would land outside {self._target}; choose an empty folder with -o")
        if destination.exists() and not destination.is_file():
            raise DiskFault(f"cannot write {destination}: it is not a regular file; choose another with -o")
        if any(folder.exists() and not folder.is_dir() for folder in destination.parents):
            raise DiskFault(f"cannot write {destination}: a file is in the way; choose another place with -o")
        # Found before the first rename, so that a folder is never left half replaced.
        nearest = next(folder for folder in destination.parents if folder.exists())
        if not os.access(nearest, os.W_OK | os.X_OK):
            raise DiskFault(f"cannot write in {nearest}: permission denied; choose another place with -o")
        return destination


def _free_name(path: Path) -> Path:
    numbered = (path.with_name(f"{path.stem[:200]} ({number}){path.suffix}") for number in count(1))
    return next(candidate for candidate in chain([path], numbered) if not os.path.lexists(candidate))
