"""A coordinator's folder as one archive. A coordinator that is running need not take part."""

import hashlib
import re
import shutil
import sqlite3
import tarfile
import time
from contextlib import closing
from io import BytesIO
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import IO

from coordinator.content.catalogue_tables import CatalogueTables
from coordinator.scheduling import finish
from coordinator.schema import open_state
from machine.files import sync_file, write_private, writing
from protocol import wire
from protocol.errors import BadInput, JobFailed, check_format
from protocol.manifest import Manifest

FORMAT = 1
_HEADER = "sidehop backup, format "
DATABASE = "coordinator.db"
_NEEDED = ("fleet.key", "fleet.crt")
_OPTIONAL = ("dashboard.password", "dashboard.pem")
_SEGMENT = re.compile("segments/([0-9a-f]{64})")
_MOST_SMALL_BYTES = 4 * 2**20


def write_backup(folder: Path, file: IO[bytes]) -> int:
    """Returns the number of segments in it."""
    with closing(open_state(folder / DATABASE, as_copy=True)) as database:
        segments, data = _segments(database), database.serialize()
    with tarfile.open(fileobj=file, mode="w|", pax_headers={"comment": f"{_HEADER}{FORMAT}"}) as archive:
        member = tarfile.TarInfo(DATABASE)
        member.size, member.mode, member.mtime = len(data), 0o600, time.time()
        archive.addfile(member, BytesIO(data))
        try:
            for name in (*_NEEDED, *(name for name in _OPTIONAL if (folder / name).exists()), *segments):
                archive.add((folder / name).resolve(), name)
        except FileNotFoundError as error:
            raise JobFailed(
                f"{error.filename} is gone; try again if it was just withdrawn, or else publish it anew"
            ) from error
    return len(segments)


def restore_backup(path: Path, folder: Path) -> int:
    """Into a folder that holds no fleet. Nothing is put in place until all of it has been checked."""
    with writing(folder), TemporaryDirectory(dir=folder, prefix="restore-") as scratch:
        staged = Path(scratch)
        (staged / "segments").mkdir()
        try:
            with tarfile.open(path) as archive:
                if (header := archive.pax_headers.get("comment", "")).startswith(_HEADER):
                    check_format(path, header.removeprefix(_HEADER), FORMAT)
                for member in archive:
                    _unpack(archive, member, staged)
        except (tarfile.TarError, EOFError) as error:
            raise BadInput(
                f"{path} is cut short, or no archive; give a file from `sidehop backup`"
            ) from error
        missing = [name for name in (DATABASE, *_NEEDED) if not (staged / name).exists()]
        if not missing:
            with closing(open_state(staged / DATABASE)) as database:
                segments = _segments(database)
            missing = [name for name in segments if not (staged / name).exists()]
        if missing:
            raise BadInput(
                f"{path} has no sound copy of {missing[0]}; give a whole file from `sidehop backup`"
            )
        for name in ("segments", DATABASE, *_OPTIONAL, *_NEEDED):
            if (staged / name).exists():
                (staged / name).replace(folder / name)
    return len(segments)


def _unpack(archive: tarfile.TarFile, member: tarfile.TarInfo, staged: Path) -> None:
    """Only files that a backup has, so no name in the archive can lead elsewhere."""
    segment = _SEGMENT.fullmatch(member.name)
    if not (member.isfile() and (source := archive.extractfile(member))):
        return
    if member.name == DATABASE:
        with (staged / DATABASE).open("wb") as target:
            shutil.copyfileobj(source, target)
            target.flush()
            sync_file(target.fileno())
    elif segment or member.name in (*_NEEDED, *_OPTIONAL):
        data = source.read(_MOST_SMALL_BYTES)
        if not segment or hashlib.sha256(data).hexdigest() == segment[1]:
            write_private(staged / member.name, data)


def _segments(database: sqlite3.Connection) -> list[str]:
    """The segments of which the coordinator is the origin. Older versions are left out."""
    finish(CatalogueTables(database).settle())
    manifests = [wire.decode(body, Manifest) for (body,) in database.execute("SELECT manifest FROM contents")]
    digests = {digest for manifest in manifests if not manifest.url for digest in manifest.digests}
    return [f"segments/{digest.hex()}" for digest in sorted(digests)]
