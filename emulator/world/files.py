"""The owner's files, in memory."""

import errno
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import count
from pathlib import PurePath
from typing import TypeVar

from agent.ports import FileState, Payload, Room

T = TypeVar("T")


@dataclass(eq=False)
class MemoryFile:
    """Its content is kept as it was written, by where each piece starts."""

    pieces: dict[int, Payload] = field(default_factory=dict)
    size_bytes: int = 0
    changed: int = 0


Folder = dict[str, "Folder | MemoryFile"]


class MemoryDisk:
    """One disk with no limits, no links and no permissions."""

    scratch = PurePath("scratch")

    def __init__(self) -> None:
        self.root: Folder = {}
        self._changes = count(1)

    async def run(self, work: Callable[[], T]) -> T:
        return work()

    def find(self, path: PurePath) -> Folder | MemoryFile | None:
        found: Folder | MemoryFile | None = self.root
        for name in self.names(path):
            found = found.get(name) if isinstance(found, dict) else None
        return found

    def names(self, path: PurePath) -> Sequence[str]:
        return path.parts

    def stat(self, path: PurePath) -> FileState | None:
        if isinstance(found := self.find(path), MemoryFile):
            return FileState("file", found.size_bytes, found.changed)
        return None if found is None else FileState("folder", 0, 0)

    def resolve(self, path: PurePath) -> PurePath:
        return path

    def read(self, path: PurePath, start_bytes: int, size_bytes: int) -> Payload | None:
        return file.pieces.get(start_bytes) if isinstance(file := self.find(path), MemoryFile) else None

    def create(self, path: PurePath) -> None:
        *folders, name = self.names(path)
        self._made(folders).setdefault(name, MemoryFile())

    def write(self, path: PurePath, start_bytes: int, payload: Payload) -> None:
        if not isinstance(file := self.find(path), MemoryFile):
            raise system_error(errno.ENOENT)
        file.pieces[start_bytes], file.changed = payload, next(self._changes)
        file.size_bytes = max(file.size_bytes, start_bytes + len(payload))

    def sync_files(self, paths: Sequence[PurePath]) -> None:
        pass

    def stamp(self, path: PurePath, executable: bool, modified_s: int | None) -> None:
        pass

    def truncate(self, path: PurePath, size_bytes: int) -> None:
        if isinstance(file := self.find(path), MemoryFile):
            file.pieces = {start: piece for start, piece in file.pieces.items() if start < size_bytes}
            file.size_bytes = size_bytes

    def has_writer(self, path: PurePath) -> bool:
        return False

    def move(self, source: PurePath, destination: PurePath) -> None:
        moved, folder = self.find(source), self.find(destination.parent)
        if moved is None or not isinstance(folder, dict):
            raise system_error(errno.ENOENT)
        self.remove(source)
        folder[self.names(destination)[-1]] = moved

    def make_folder(self, folder: PurePath) -> None:
        self._made(self.names(folder))

    def sync_folder(self, folder: PurePath) -> None:
        pass

    def remove(self, path: PurePath) -> None:
        if isinstance(folder := self.find(path.parent), dict):
            folder.pop(self.names(path)[-1], None)

    def can_write(self, folder: PurePath) -> bool:
        return True

    def room(self, folder: PurePath) -> Room:
        return Room(2**63, 1, 2**63)

    def holds_name(self, folder: PurePath, name: str) -> bool:
        return True

    def ignores_case(self, folder: PurePath) -> bool:
        return False

    def mount_point(self, path: PurePath) -> PurePath:
        return PurePath(path.anchor)

    def usual_mount_points(self) -> list[PurePath]:
        return []

    def is_vacant(self, folder: PurePath) -> bool:
        return not self.find(folder)

    def _made(self, names: Sequence[str]) -> Folder:
        folder = self.root
        for name in names:
            if not isinstance(inner := folder.setdefault(name, {}), dict):
                raise system_error(errno.ENOTDIR)
            folder = inner
        return folder


def system_error(number: int) -> OSError:
    return OSError(number, os.strerror(number))
