"""Text files as people save them: compressed or not, in their usual encodings, with any line ends."""

import codecs
import logging
import re
from pathlib import Path

from machine.archives import TooLarge, first_lines, unpack
from protocol.errors import BadInput
from protocol.units import show_size

log = logging.getLogger(__name__)

MAX_TEXT_BYTES = 300_000_000
MAX_LINES = 10_000_000

_ABOUT_THE_DATA = re.compile(
    r"((^|/)(licen[cs]e|copying|citation|meta[.d]|ent\.)|(^|[^a-z])readme)[^/]*$"
    r"|\.(md|pdf|bib|docx?|jpe?g|png|gif|py|sh|pl)$",
    re.IGNORECASE,
)
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: Path, limit_bytes: int = MAX_TEXT_BYTES) -> str:
    """The file's text, with every line ending in a line feed alone."""
    return sole_text(read_texts(path, limit_bytes), path)


def read_texts(
    path: Path, limit_bytes: int = MAX_TEXT_BYTES, most_lines: int | None = None
) -> dict[str, str]:
    """The same for each file of an archive or a folder, leaving out any README and the like."""
    return _texts(unpack(path, limit_bytes), path, most_lines)


def read_first_lines(path: Path, count: int) -> dict[str, str]:
    """The same, but only so many lines of each file. One that is in no archive may be of any size."""
    top = first_lines(path, count, MAX_TEXT_BYTES)
    texts = read_texts(path) if top is None else _texts({path.name: top}, path)
    return {
        name: "".join(f"{line}\n" for line in text.removesuffix("\n").split("\n", count)[:count])
        for name, text in texts.items()
    }


def check_size(texts: dict[str, str], path: Path) -> None:
    """Hold texts that were read with higher limits to the usual ones."""
    if sum(map(len, texts.values())) > MAX_TEXT_BYTES:
        raise TooLarge(f"{path} holds over {show_size(MAX_TEXT_BYTES)} of text; cut it down first")
    _check_lines(texts, path, MAX_LINES)


def _check_lines(texts: dict[str, str], path: Path, most: int) -> None:
    if sum(text.count("\n") for text in texts.values()) > most:
        raise TooLarge(f"{path} holds over {most:,} lines; cut it down first")


def _texts(members: dict[str, bytes], path: Path, most_lines: int | None = None) -> dict[str, str]:
    texts, is_alone = {}, len(members) == 1
    for name in list(members):
        if is_alone or not _ABOUT_THE_DATA.search(name):
            text = _decoded(members.pop(name), path if is_alone else path / name)
            # Files that were joined end to end carry a mark each, and DOS ended a file with Ctrl-Z.
            texts[name] = (
                text.replace("\r\n", "\n").replace("\r", "\n").replace("\ufeff", "").removesuffix("\x1a")
            )
    _check_lines(texts, path, most_lines or MAX_LINES)
    return texts


def sole_text(texts: dict[str, str], path: Path) -> str:
    if len(texts) != 1:
        how = "name the one to read" if path.is_dir() else "unpack it, and name the one to read"
        raise BadInput(f"{path} holds {len(texts)} files; {how}")
    return next(iter(texts.values()))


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
