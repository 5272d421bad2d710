"""The files inside a file or a folder: gz, bz2, xz, zip and tar, in any nesting, up to a limit."""

import bz2
import gzip
import lzma
import re
import tarfile
import zipfile
import zlib
from collections.abc import Iterator
from functools import partial
from io import BufferedIOBase, BytesIO
from itertools import islice
from pathlib import Path
from typing import IO

from protocol.errors import BadInput
from protocol.units import show_size

MAX_MEMBERS = 50_000
_MAX_DEPTH = 3
_CHUNK_BYTES = 2**22
_MOST_SHRINKAGE = 1000
"""No real table packs this tightly, so a bomb is known long before it reaches the limit."""
_CLUTTER = re.compile(r"(^|/)(\.[^./]|__MACOSX|Thumbs\.db|desktop\.ini)")
_FAULTS = (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, tarfile.TarError, RuntimeError)


class TooLarge(BadInput):
    """A file holds more than is read at once."""


def unpack(path: Path, limit_bytes: int) -> dict[str, bytes]:
    """By name. A plain file is its own one member."""
    reader = _Reader(path, limit_bytes)
    try:
        files = [file for file in sorted(path.rglob("*")) if file.is_file()] if path.is_dir() else [path]
        members: dict[str, bytes] = {}
        for file in files:
            name = file.name if file == path else file.relative_to(path).as_posix()
            if file == path or not _CLUTTER.search(name):
                with file.open("rb") as stream:
                    members.update(reader.members(name, reader.read(stream), 0))
    except (*_FAULTS, NotImplementedError) as error:
        raise _unreadable(path, error) from error
    return members


def first_lines(path: Path, count: int, limit_bytes: int) -> bytes | None:
    """Of a plain or compressed file of any size. None for what must be unpacked whole, such as a zip."""
    if not path.is_file():
        return None
    try:
        with path.open("rb") as file:
            stream, lines, size_bytes = _decompressed(file.peek(8), file) or file, [], 0
            for line in islice(iter(partial(stream.readline, _CHUNK_BYTES), b""), count):
                if (size_bytes := size_bytes + len(line)) > limit_bytes:
                    raise TooLarge(
                        f"{path} holds over {show_size(limit_bytes)} in those lines; ask for fewer"
                    )
                if b"\0" in line or len(line) == _CHUNK_BYTES:
                    return None  # An archive, UTF-16, or lines that end in no line feed.
                lines.append(line)
    except _FAULTS as error:
        raise _unreadable(path, error) from error
    return b"".join(lines)


def _decompressed(start: bytes, file: IO[bytes]) -> BufferedIOBase | None:
    if start.startswith(b"\x1f\x8b"):
        return gzip.GzipFile(fileobj=file)
    if re.match(rb"BZh\d1AY", start):
        return bz2.BZ2File(file)
    return lzma.LZMAFile(file) if start.startswith(b"\xfd7zXZ") else None


def _unreadable(path: Path, error: Exception) -> BadInput:
    cause = getattr(error, "strerror", None) or error
    return BadInput(f"cannot read {path}: {cause}; check the path, and that the file is whole")


class _Reader:
    def __init__(self, path: Path, limit_bytes: int) -> None:
        self._path = path
        self._limit_bytes = limit_bytes
        self._kept_bytes = self._count = 0

    def read(self, stream: IO[bytes] | BufferedIOBase, packed_bytes: int | None = None) -> bytes:
        chunks, size_bytes = [], 0
        while chunk := stream.read(_CHUNK_BYTES):
            chunks.append(chunk)
            size_bytes += len(chunk)
            if self._kept_bytes + size_bytes > self._limit_bytes:
                raise TooLarge(
                    f"{self._path} holds over {show_size(self._limit_bytes)} of text; cut it down first"
                )
            if packed_bytes and size_bytes > max(_CHUNK_BYTES, _MOST_SHRINKAGE * packed_bytes):
                raise BadInput(
                    f"{self._path} unpacks to over {_MOST_SHRINKAGE} times its size; check the file"
                )
        return b"".join(chunks)

    def members(self, name: str, data: bytes, depth: int) -> Iterator[tuple[str, bytes]]:
        self._count += 1
        if self._count > MAX_MEMBERS or depth > _MAX_DEPTH:
            raise BadInput(
                f"{self._path} holds too many files or archives; unpack it, and name the one to read"
            )
        if (inner := self._open(name, data)) is None:
            self._kept_bytes += len(data)
            yield name, data
            return
        for inner_name, stream in inner:
            if not _CLUTTER.search(inner_name) or inner_name in name:
                yield from self.members(inner_name, self.read(stream, len(data)), depth + 1)

    def _open(self, name: str, data: bytes) -> Iterator[tuple[str, IO[bytes] | BufferedIOBase]] | None:
        file, stem = BytesIO(data), re.sub(r"\.(gz|bz2|xz)$", "", name)
        if stream := _decompressed(data, file):
            return iter([(stem, stream)])
        if data.startswith(b"\x28\xb5\x2f\xfd"):
            raise BadInput(f"{self._path} is packed with Zstandard; unpack it with `zstd -d`")
        if data.startswith(b"PK\x03\x04"):
            zipped = zipfile.ZipFile(file)
            if {"[Content_Types].xml", "mimetype"} & set(zipped.namelist()):
                raise BadInput(f"{self._path} is a spreadsheet; save it as CSV")
            return ((one.filename, zipped.open(one)) for one in zipped.infolist() if not one.is_dir())
        if data[257:262] == b"ustar":
            tarred = tarfile.TarFile(fileobj=file)
            return (
                (one.name, inner) for one in tarred if one.isfile() and (inner := tarred.extractfile(one))
            )
        return None
