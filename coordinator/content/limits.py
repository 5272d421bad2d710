"""How much may be published. A catalogue that is past a limit still opens, and may change without growing."""

from protocol.errors import BadInput
from protocol.units import show_size

MAX_FOLDER_FILES = 150_000
"""With those of its subfolders."""
MAX_CATALOGUE_FILES = 250_000
MAX_FILE_SEGMENTS = 60_000


def check_folder(name: str, files: int) -> None:
    if files > MAX_FOLDER_FILES:
        raise BadInput(
            f"{name!r} would hold over {MAX_FOLDER_FILES:,} files, the most for a folder; "
            "publish its parts under names of their own, or as archives"
        )


def check_catalogue(files: int) -> None:
    if files > MAX_CATALOGUE_FILES:
        raise BadInput(
            f"the catalogue would hold {files:,} files, and {MAX_CATALOGUE_FILES:,} is the most; "
            "withdraw some, or publish these as archives"
        )


def check_file(name: str, size_bytes: int, segment_bytes: int) -> None:
    if size_bytes > (most_bytes := MAX_FILE_SEGMENTS * segment_bytes):
        raise BadInput(
            f"{name!r} is over {show_size(most_bytes)}, or {MAX_FILE_SEGMENTS:,} segments, "
            "the most for a file; split it, or leave it out"
        )
