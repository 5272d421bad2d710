"""The owner's files, on this machine's disks."""

# ruff: noqa: PTH105, PTH113, PTH116, PTH123 (pathlib would cost a small file more than its system calls do)

import asyncio
import errno
import os
import shutil
import stat
import sys
import tempfile
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path, PurePath
from typing import Literal, TypeVar, cast

import psutil

from agent.ports import FileState, Payload, Room
from machine.files import WRITE_ONLY, has_writer, open_deletable, sync_files, sync_folder, write_all
from machine.mount_points import usual_mount_points
from protocol.batch import SMALL_BYTES
from protocol.names import portable

T = TypeVar("T")

_KINDS: dict[int, Literal["file", "folder"]] = {stat.S_IFREG: "file", stat.S_IFDIR: "folder"}
_NOT_THERE = errno.ENOENT, errno.ENOTDIR, errno.EINVAL, errno.EILSEQ
_BAD_NAME = errno.ENOENT, errno.EINVAL, errno.EILSEQ, errno.ENAMETOOLONG
_FAT = "vfat", "msdos", "fat", "fat32"


class SystemDisk:
    """Works on a thread, and learns what a disk can hold by trying it."""

    def __init__(self, scratch: Path) -> None:
        self.scratch = scratch

    async def run(self, work: Callable[[], T]) -> T:
        return await asyncio.to_thread(work)

    def stat(self, path: PurePath) -> FileState | None:
        try:
            found = os.lstat(path)
        except OSError as error:
            if error.errno in _NOT_THERE:
                return None
            raise
        kind: Literal["file", "folder", "other"] = _KINDS.get(stat.S_IFMT(found.st_mode), "other")
        if sys.platform == "win32" and found.st_reparse_tag == stat.IO_REPARSE_TAG_MOUNT_POINT:
            kind = "other"  # A junction leads elsewhere, as a link does.
        allocated_bytes = found.st_size
        if sys.platform != "win32":
            allocated_bytes = found.st_blocks * 512
        return FileState(kind, found.st_size, (found.st_mtime_ns, found.st_ctime_ns), allocated_bytes)

    def resolve(self, path: PurePath) -> PurePath:
        return PurePath(os.path.realpath(path))

    def read(self, path: PurePath, start_bytes: int, size_bytes: int) -> Payload | None:
        with suppress(OSError):
            if os.path.isfile(path):  # Opening a pipe would wait for good.
                with open(path, "rb", opener=open_deletable) as stream:
                    stream.seek(start_bytes)
                    return stream.read(size_bytes)
        return None

    def create(self, path: PurePath) -> None:
        try:
            os.close(os.open(path, os.O_WRONLY | os.O_CREAT, 0o666))
        except FileNotFoundError:
            self.make_folder(path.parent)
            Path(path).touch()

    def write(self, path: PurePath, start_bytes: int, payload: Payload) -> None:
        descriptor = os.open(path, WRITE_ONLY)
        try:
            if start_bytes:
                os.lseek(descriptor, start_bytes, os.SEEK_SET)
            write_all(descriptor, cast(bytes, payload))
            if sys.platform == "linux" and len(payload) > SMALL_BYTES:
                # This starts the write-back, so that the sync at the end has little left to do. It also frees
                # the pages that are on the disk by now, which are cheaper to use again than fresh ones.
                os.posix_fadvise(descriptor, 0, 0, os.POSIX_FADV_DONTNEED)
        finally:
            os.close(descriptor)

    def sync_files(self, paths: Sequence[PurePath]) -> None:
        sync_files(paths)

    def stamp(self, path: PurePath, executable: bool, modified_s: int | None) -> None:
        with suppress(OSError):
            mode = stat.S_IMODE(os.stat(path).st_mode)
            if executable != bool(mode & stat.S_IXUSR):
                Path(path).chmod(mode | (mode & 0o444) >> 2 if executable else mode & ~0o111)
        with suppress(OSError, OverflowError):
            if modified_s is not None:
                os.utime(path, (modified_s, modified_s))

    def truncate(self, path: PurePath, size_bytes: int) -> None:
        os.truncate(path, size_bytes)

    def has_writer(self, path: PurePath) -> bool:
        with suppress(OSError), open(path, "rb") as file:
            return has_writer(file.fileno()) is True
        return False

    def move(self, source: PurePath, destination: PurePath) -> None:
        with suppress(OSError):
            shared = os.stat(destination).st_mode & 0o066
            Path(source).chmod(Path(source).stat().st_mode & (0o700 | shared | (shared & 0o044) >> 2))
        try:
            os.replace(source, destination)
        except OSError as error:
            # Windows denies access to a file that another program has open, and a share calls it busy.
            if error.errno == errno.ETXTBSY or (sys.platform == "win32" and error.errno == errno.EACCES):
                raise OSError(errno.EBUSY, error.strerror) from error
            raise

    def make_folder(self, folder: PurePath) -> None:
        Path(folder).mkdir(parents=True, exist_ok=True)

    def sync_folder(self, folder: PurePath) -> None:
        sync_folder(Path(folder))

    def remove(self, path: PurePath) -> None:
        with suppress(OSError):
            Path(path).unlink()
        shutil.rmtree(path, ignore_errors=True)

    def can_write(self, folder: PurePath) -> bool:
        return os.access(folder, os.W_OK | os.X_OK)

    def room(self, folder: PurePath) -> Room:
        usage = shutil.disk_usage(folder)
        block_bytes = 4096
        if sys.platform != "win32":
            block_bytes = min(os.statvfs(folder).f_frsize, 2**17)
        is_fat = _file_systems().get(self.mount_point(folder), "").lower() in _FAT
        # Some network file systems give their size as nothing.
        return Room(usage.free if usage.total else 2**63, block_bytes or 1, 2**32 - 1 if is_fat else 2**63)

    def holds_name(self, folder: PurePath, name: str) -> bool:
        if sys.platform == "win32" and portable(name) != name:
            return False  # Trying would open a device, or a stream inside another file.
        with tempfile.TemporaryDirectory(".part", ".sidehop-", folder) as trial:
            try:
                Path(trial, name).touch()
            except UnicodeError:
                return False
            except OSError as error:
                if error.errno in _BAD_NAME:
                    return False
                raise
            return True

    def ignores_case(self, folder: PurePath) -> bool:
        with tempfile.TemporaryDirectory(".part", ".sidehop-", folder) as trial:
            Path(trial, "a").touch()
            return Path(trial, "A").exists()

    def mount_point(self, path: PurePath) -> PurePath:
        if sys.platform != "win32" and str(path) == os.sep:
            return path
        # Only Linux's own list shows a folder that is bound to another of the same disk.
        listed = _file_systems() if sys.platform == "linux" else {}
        return next((one for one in (path, *path.parents) if one in listed or _is_mount(one)), PurePath())

    def usual_mount_points(self) -> list[PurePath]:
        return usual_mount_points()

    def is_vacant(self, folder: PurePath) -> bool:
        try:
            with os.scandir(folder) as entries:
                return not any(entries)
        except OSError as error:
            return error.errno == errno.ENOENT


def _is_mount(path: PurePath) -> bool:
    # Windows calls every drive letter a mount, with or without a disk.
    return os.path.ismount(path) and os.path.lexists(path)


def _file_systems() -> dict[PurePath, str]:
    with suppress(OSError):
        return {PurePath(one.mountpoint): one.fstype for one in psutil.disk_partitions(all=True)}
    return {}
