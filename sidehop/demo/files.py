"""Made-up files, and the check that a file arrived whole."""

import hashlib
from pathlib import Path
from random import Random


def made_up(path: Path, size_bytes: int) -> Path:
    path.write_bytes(Random(path.name).randbytes(size_bytes))
    return path


def sha256(path: Path) -> str:
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()
