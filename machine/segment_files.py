"""Segments on disk, one file each, named by digest. The folder is its own index."""

import hashlib
import logging
import os
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path

from xxhash import xxh3_64_intdigest

from machine.files import (
    TEMPORARY_SUFFIX,
    WRITE_ONLY,
    open_deletable,
    open_private,
    replace_file,
    sync_files,
    sync_folder,
    write_all,
    writing,
)
from protocol.batch import MAX_BATCH_BYTES
from protocol.manifest import Digest

log = logging.getLogger(__name__)

_NAME = re.compile("[0-9a-f]{64}")


class SegmentFiles:
    """A folder of segments. It blocks, so `read` and `write` belong in a thread."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._checksums: dict[Digest, int] = {}
        """Of bytes that were found to have their digest. It shows rot as well, at a twentieth of the cost."""
        with writing(folder):
            folder.mkdir(exist_ok=True)

    def scan(self) -> dict[Digest, int]:
        """The size of each segment. It clears away unfinished writes, so none may be under way."""
        sizes = {}
        with writing(self._folder), os.scandir(self._folder) as entries:
            for entry in entries:
                if _NAME.fullmatch(entry.name):
                    sizes[bytes.fromhex(entry.name)] = entry.stat().st_size
                elif _NAME.fullmatch(entry.name.removesuffix(TEMPORARY_SUFFIX)):
                    Path(entry).unlink()
        return sizes

    def write(self, digest: Digest, data: bytes) -> None:
        """The caller has verified it."""
        self.write_batch({digest: data})

    def write_batch(self, segments: Mapping[Digest, bytes]) -> None:
        """All are synced before any gets its name. After a fault, some may have theirs."""
        paths = [self._path(digest) for digest in segments]
        made = [path + TEMPORARY_SUFFIX for path in paths]
        with writing(self._folder):
            try:
                for temporary, data in zip(made, segments.values(), strict=True):
                    descriptor = open_private(temporary, WRITE_ONLY | os.O_CREAT | os.O_TRUNC)
                    try:
                        write_all(descriptor, data)
                    finally:
                        os.close(descriptor)
                sync_files(made)
                for temporary, path in zip(made, paths, strict=True):
                    replace_file(temporary, path)
            except OSError:
                for path in made:
                    with suppress(OSError):
                        Path(path).unlink()
                raise
            sync_folder(self._folder)
        self._checksums |= {digest: xxh3_64_intdigest(data) for digest, data in segments.items()}

    def read_batch(self, digests: Sequence[Digest]) -> list[bytes]:
        """As many as can be read, from the first on, and no more than a batch holds."""
        found: list[bytes] = []
        room_bytes = MAX_BATCH_BYTES
        for digest in digests:
            if (data := self.read(digest)) is None or ((room_bytes := room_bytes - len(data)) < 0 and found):
                break
            found.append(data)
        return found

    def read(self, digest: Digest) -> bytes | None:
        """The segment, or None if it is absent or no longer matches its digest."""
        try:
            with open(self._path(digest), "rb", buffering=0, opener=open_deletable) as file:
                data = file.readall()
        except OSError:
            return None
        checksum = xxh3_64_intdigest(data)
        if checksum != self._checksums.get(digest) and hashlib.sha256(data).digest() != digest:
            log.warning("segment %s is damaged on disk", digest.hex()[:12])
            return None
        self._checksums[digest] = checksum
        return data

    def delete(self, digest: Digest) -> None:
        self._checksums.pop(digest, None)
        with writing(self._folder), suppress(FileNotFoundError):
            os.unlink(self._path(digest))  # noqa: PTH108

    def _path(self, digest: Digest) -> str:
        """As text, since pathlib would cost more than a small segment's system calls."""
        return f"{self._folder}{os.sep}{digest.hex()}"
