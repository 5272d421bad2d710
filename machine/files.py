"""Writes that a crash cannot leave half done."""

import ctypes
import errno
import os
import platform
import re
import signal
import stat
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from io import BufferedWriter
from pathlib import Path, PurePath
from typing import BinaryIO, TypeVar

from protocol.errors import BadInput, DiskFault, ProtocolError

TEMPORARY_SUFFIX = ".tmp"
MOUNTS = Path("/proc/self/mountinfo")
_NOT_OFFERED = (errno.ENOTSUP, errno.EOPNOTSUPP, errno.EINVAL, errno.ENOTTY, errno.ENOSYS, errno.ENODEV)
"""How file systems without F_FULLFSYNC, such as network shares, refuse it."""
WRITE_ONLY = os.O_WRONLY | getattr(os, "O_BINARY", 0)
"""For `os.open`. Windows would otherwise change line ends."""
IN_USE_S = 2.0
"""How long a file that Windows says is in use is waited for."""
_FEW_FILES = 16
_LOCAL_FILE_SYSTEMS = b"ext3", b"ext4", b"xfs", b"btrfs", b"f2fs", b"vfat", b"exfat", b"tmpfs"

T = TypeVar("T")

if sys.platform == "win32":
    _kernel32 = ctypes.WinDLL("kernel32", use_last_error=True)
    _kernel32.CreateFileW.restype = ctypes.c_void_p


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn the system's errors into one that names the path."""
    try:
        yield
    except OSError as error:
        raise DiskFault(
            f"cannot write {path}: {error.strerror or error}; check the permissions and free space there"
        ) from error


def open_private(name: str, flags: int) -> int:
    return os.open(name, flags, 0o600)


def open_deletable(name: str, flags: int) -> int:
    """An opener for reading. Windows would otherwise let nobody delete or rename the file meanwhile."""
    if sys.platform == "win32":
        import msvcrt
        from ctypes import wintypes

        read, share_all, existing = wintypes.DWORD(0x8000_0000), 7, 3
        handle = _kernel32.CreateFileW(os.fspath(name), read, share_all, None, existing, 0, None)
        if handle == wintypes.HANDLE(-1).value:
            raise ctypes.WinError(ctypes.get_last_error())
        return msvcrt.open_osfhandle(handle, flags)
    return os.open(name, flags)


def replace_file(source: str | PurePath, destination: str | PurePath) -> None:
    """Windows refuses while either is open, as it is for a moment to a reader or a virus scanner."""
    give_up_s = time.monotonic() + IN_USE_S
    while sys.platform == "win32" and time.monotonic() < give_up_s:
        with suppress(PermissionError):
            return os.replace(source, destination)  # noqa: PTH105
        time.sleep(0.01)
    return os.replace(source, destination)  # noqa: PTH105


def write_all(descriptor: int, data: bytes) -> None:
    """For many small files, where a file object would double the system calls."""
    written_bytes = os.write(descriptor, data)
    while written_bytes < len(data):
        written_bytes += os.write(descriptor, memoryview(data)[written_bytes:])


def write_private(path: Path, data: bytes) -> None:
    """Replace `path` atomically and durably, readable by its owner alone."""
    temporary = path.with_name(path.name + TEMPORARY_SUFFIX)
    with writing(path):
        try:
            with open(temporary, "wb", opener=open_private) as file:
                file.write(data)
                file.flush()
                sync_file(file.fileno())
            replace_file(temporary, path)
        except OSError:
            with suppress(OSError):
                temporary.unlink()
            raise
        sync_folder(path.parent)


@contextmanager
def replacing(path: Path, *, private: bool = False) -> Iterator[BufferedWriter]:
    """A user's output file. What was there stays until the new one is whole."""
    temporary = path.parent / f".{path.name}.{os.getpid()}{TEMPORARY_SUFFIX}"
    try:
        if path.exists() and not path.is_file():
            raise IsADirectoryError(0, "it is not a regular file")
        temporary.touch(0o600 if private else 0o666)
        file = temporary.open("wb")
    except OSError as error:
        raise BadInput(f"cannot write {path}: {error.strerror}; choose another place") from error
    try:
        with writing(path):
            with file:
                yield file
                file.flush()
                sync_file(file.fileno())
            replace_file(temporary, path)
    finally:
        temporary.unlink(missing_ok=True)


def write_output(path: Path, data: bytes) -> None:
    with replacing(path) as file:
        file.write(data)


def sync_file(descriptor: int) -> None:
    """Make what was written outlast a power cut. On macOS, fsync leaves it in the drive's cache."""
    if sys.platform == "darwin":
        import fcntl

        try:
            fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
            return
        except OSError as error:
            # After a failed write, a second sync may report success for data that is lost.
            if error.errno not in _NOT_OFFERED:
                raise
    os.fsync(descriptor)


def sync_files(paths: Sequence[str | PurePath]) -> None:
    """Files of one disk. Many are synced by one call for the whole disk, where that can be relied on."""
    for count, path in enumerate(paths):
        with open(path, "r+b", buffering=0) as file:  # noqa: PTH123 (pathlib costs more than the call)
            if not count and len(paths) > _FEW_FILES and _sync_disk(file.fileno()):
                return
            sync_file(file.fileno())


def _sync_disk(descriptor: int) -> bool:
    if sys.platform != "linux" or not _is_synced_whole(descriptor):
        return False
    if ctypes.CDLL(None, use_errno=True).syncfs(descriptor):
        raise OSError(number := ctypes.get_errno(), os.strerror(number))
    return True


def _is_synced_whole(descriptor: int) -> bool:
    """Before Linux 5.8 syncfs hid failed writes, and FUSE and network shares may not pass it on."""
    if tuple(map(int, re.findall(r"\d+", platform.release())[:2])) < (5, 8):
        return False
    with suppress(OSError):
        if mount := re.search(rb"mnt_id:\s*(\d+)", Path(f"/proc/self/fdinfo/{descriptor}").read_bytes()):
            kind = re.search(rb"(?m)^%b .* - (\S+)" % mount[1], Path("/proc/self/mountinfo").read_bytes())
            return bool(kind and kind[1] in _LOCAL_FILE_SYSTEMS)
    return False


def sync_folder(folder: Path) -> None:
    """Make renames durable. Windows, and some mounted file systems, cannot sync a folder."""
    if sys.platform != "win32":
        with suppress(OSError):
            descriptor = os.open(folder, os.O_RDONLY)
            try:
                sync_file(descriptor)
            finally:
                os.close(descriptor)


def open_regular(path: Path) -> BinaryIO:
    """It may have become a link or a pipe since it was listed. Its owner may still delete or rename it."""
    more = 0
    if sys.platform != "win32":
        more = os.O_NOFOLLOW | os.O_NONBLOCK
    file = open(path, "rb", opener=lambda name, flags: open_deletable(name, flags | more))  # noqa: SIM115
    if not stat.S_ISREG(os.fstat(file.fileno()).st_mode):
        file.close()
        raise OSError(0, "it is no longer a regular file", str(path))
    return file


def has_writer(descriptor: int) -> bool | None:
    """Only Linux can tell: it grants a read lease only on a file that nobody has open for writing."""
    if sys.platform == "linux":
        import fcntl

        try:
            # A writer that comes during the lease is announced by a signal, and the usual one would kill.
            fcntl.fcntl(descriptor, fcntl.F_SETSIG, signal.SIGURG)
            fcntl.fcntl(descriptor, fcntl.F_SETLEASE, fcntl.F_RDLCK)
            fcntl.fcntl(descriptor, fcntl.F_SETLEASE, fcntl.F_UNLCK)
        except OSError as error:
            return (isinstance(error, BlockingIOError) and not _is_on_a_share(descriptor)) or None
        return False
    return None


def _is_on_a_share(descriptor: int) -> bool:
    """There a lease is also refused whenever the server has not delegated the file."""
    if sys.platform == "linux":
        device = os.fstat(descriptor).st_dev
        with suppress(OSError):
            for line in MOUNTS.read_text(errors="replace").splitlines():
                if line.split()[2] == f"{os.major(device)}:{os.minor(device)}":
                    return line.partition(" - ")[2].startswith(("nfs", "cifs", "smb"))
    return False


def read_state(path: Path, parse: Callable[[bytes], T]) -> T:
    """Read a file of the state folder."""
    try:
        with open(path, "rb", opener=open_deletable) as file:
            data = file.read()
        return parse(data)
    except OSError as error:
        raise BadInput(f"cannot read {path}: {error.strerror}; restore it, or use a new --dir") from error
    except (ProtocolError, ValueError, RecursionError) as error:
        raise BadInput(f"{path} is damaged ({error}); restore it, or use a new --dir") from error


def check_distinct(outputs: Iterable[Path | None], inputs: Iterable[Path | None]) -> None:
    """Refuse to write over a file that the same command reads or writes."""
    taken = [path for path in inputs if path]
    for path in filter(None, outputs):
        for other in taken:
            is_same = path.exists() and other.exists() and path.samefile(other)
            if is_same or path.resolve() == other.resolve():
                raise BadInput(f"{path} is also another file of this command; give the output another name")
        taken.append(path)
