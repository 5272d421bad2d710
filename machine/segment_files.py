"""Segments on disk, one file each, named by digest. The folder is its own index."""

import hashlib
import logging
import os
import re
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

from xxhash import xxh3_64_intdigest

from machine.files import TEMPORARY_SUFFIX, write_all_private, writing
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
        write_all_private({self._folder / digest.hex(): data for digest, data in segments.items()})
        self._checksums |= {digest: xxh3_64_intdigest(data) for digest, data in segments.items()}

    def read(self, digest: Digest) -> bytes | None:
        """The segment, or None if it is absent or no longer matches its digest."""
        try:
            data = (self._folder / digest.hex()).read_bytes()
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
            (self._folder / digest.hex()).unlink()
