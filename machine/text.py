"""Text files as people save them: compressed or not, in their usual encodings, with any line ends."""

import bz2
import codecs
import gzip
import logging
import lzma
import re
import zipfile
import zlib
from contextlib import ExitStack
from io import BufferedIOBase, BufferedReader
from pathlib import Path
from typing import IO

from protocol.errors import BadInput
from protocol.units import show_size

log = logging.getLogger(__name__)

MAX_TEXT_BYTES = 500_000_000

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: Path, limit_bytes: int = MAX_TEXT_BYTES) -> str:
    """The file's text, with every line ending in a line feed alone."""
    try:
        with ExitStack() as stack:
            data = _unpacked(stack.enter_context(path.open("rb")), path, stack).read(limit_bytes + 1)
    except (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, RuntimeError) as error:
        cause = getattr(error, "strerror", None) or error
        raise BadInput(f"cannot read {path}: {cause}; check the path, and that the file is whole") from error
    if len(data) > limit_bytes:
        raise BadInput(f"{path} holds over {show_size(limit_bytes)} of text; cut it down first")
    text = _decoded(data, path).replace("\r\n", "\n").replace("\r", "\n")
    # Files that were joined end to end carry a mark each, and DOS ended a file with Ctrl-Z.
    return text.replace("\ufeff", "").removesuffix("\x1a")


def _unpacked(file: BufferedReader, path: Path, stack: ExitStack) -> IO[bytes] | BufferedIOBase:
    start = file.peek(6)
    if start.startswith(b"\x1f\x8b"):
        return stack.enter_context(gzip.GzipFile(fileobj=file))
    if re.match(rb"BZh\d1AY", start):
        return stack.enter_context(bz2.BZ2File(file))
    if start.startswith(b"\xfd7zXZ"):
        return stack.enter_context(lzma.LZMAFile(file))
    if start.startswith(b"PK\x03\x04"):
        archive = stack.enter_context(zipfile.ZipFile(file))
        names = [name for name in archive.namelist() if not re.search(r"/$|(^|/)(\.|__MACOSX)", name)]
        if "[Content_Types].xml" in names or "mimetype" in names:
            raise BadInput(f"{path} is a spreadsheet; save it as CSV")
        if len(names) != 1:
            raise BadInput(f"{path} holds {len(names)} files; unpack it, and name the one to read")
        return stack.enter_context(archive.open(names[0]))
    return file


def _decoded(data: bytes, path: Path) -> str:
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and data[:2].count(0) == 1:
        encoding = "utf-16-le" if data[0] else "utf-16-be"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        text = data.decode("cp1252", errors="replace")
        if encoding != "utf-8" or "\ufffd" in text or "\0" in text:
            raise BadInput(
                f"{path}, line {line}: this is not {encoding.upper()} text; save it as UTF-8"
            ) from error
        log.warning(
            "%s, line %d is not UTF-8, so the file is read as Windows-1252, like Excel's CSV", path, line
        )
    if "\0" in text:
        raise BadInput(f"{path} is not a text file; check the path")
    return text
