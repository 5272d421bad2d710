"""QR codes, for invites and login links."""

import sys
from pathlib import Path

import segno

from machine.files import replacing
from protocol.errors import BadInput


def show_qr(text: str) -> None:
    """Half blocks are compact, but take the terminal to be dark, and not every encoding has them."""
    is_unicode = (sys.stderr.encoding or "").lower().startswith("utf")
    segno.make_qr(text).terminal(sys.stderr, compact=is_unicode)


def check_qr_file(path: Path, count: int) -> None:
    if count > 1 or path.suffix.lower() not in (".png", ".svg"):
        raise BadInput(
            "--qr-file holds one token, as .png or .svg; name it so, and use --uses for many devices"
        )


def save_qr(text: str, path: Path) -> None:
    with replacing(path, private=True) as file:
        segno.make_qr(text).save(file, kind=path.suffix.lower()[1:], scale=8, light="white")
