"""Segments on disk, one file each, named by digest. The folder is its own index."""

import hashlib
import logging
import os
import re
from contextlib import suppress
from pathlib import Path

from machine.files import TEMPORARY_SUFFIX, write_private, writing
from protocol.manifest import Digest

log = logging.getLogger(__name__)


class SegmentFiles:
    """Blocking, so `read` and `write` belong in a thread."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        with writing(folder):
            folder.mkdir(exist_ok=True)

    def scan(self) -> dict[Digest, int]:
        """The size of each segment. Clears away writes that a crash cut short, so call it at start only."""
        sizes = {}
        with writing(self._folder), os.scandir(self._folder) as entries:
            for entry in entries:
                if not re.fullmatch("[0-9a-f]{64}", entry.name.removesuffix(TEMPORARY_SUFFIX)):
                    continue
                if entry.name.endswith(TEMPORARY_SUFFIX):
                    Path(entry).unlink()
                else:
                    sizes[bytes.fromhex(entry.name)] = entry.stat().st_size
        return sizes

    def write(self, digest: Digest, data: bytes) -> None:
        write_private(self._folder / digest.hex(), data)

    def read(self, digest: Digest) -> bytes | None:
        """The segment, or None if it is absent or no longer matches its digest."""
        try:
            data = (self._folder / digest.hex()).read_bytes()
        except OSError:
            return None
        if hashlib.sha256(data).digest() != digest:
            log.warning("segment %s is damaged on disk", digest.hex()[:12])
            return None
        return data

    def delete(self, digest: Digest) -> None:
        with writing(self._folder), suppress(FileNotFoundError):
            (self._folder / digest.hex()).unlink()
