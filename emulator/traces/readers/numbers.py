"""Numbers as people write them, with a decimal point or comma, and perhaps with thousands set apart."""

import math
import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np

from coordinator.planning.arrays import Floats
from protocol.errors import BadInput

_GROUPED = {
    ",": re.compile(r"[1-9]\d{0,2}(,\d{3})+(\.\d+)?"),
    ".": re.compile(r"[1-9]\d{0,2}(\.\d{3})+(,\d+)?"),
}
_SPACED = re.compile(r"[1-9]\d{0,2}([\s'\u2019]\d{3})+([.,]\d+)?")
_NUMBER = re.compile(r"[-+]?[\d.,]*\d([eE][-+]?\d+)?")


def is_number(text: str) -> bool:
    return bool(_NUMBER.fullmatch(text))


def is_decimal(text: str) -> bool:
    """A number with a fraction."""
    return bool(re.fullmatch(r"[-+]?\d*[.,]\d*[1-9]\d*([eE][-+]?\d+)?", text[:40]))


def decimal_marks(texts: Iterable[str]) -> set[str]:
    """The marks that some text can only have meant as its decimal one."""
    others = [text for text in texts if not text.isdecimal()]
    return {
        mark for mark in ".," if any(mark in text and not _GROUPED[mark].fullmatch(text) for text in others)
    }


def numbers(texts: Sequence[str], marks: set[str], path: Path, lines: Sequence[int]) -> Floats:
    """A column of them, as `number` reads each."""
    if "." in marks:
        with suppress(ValueError):
            return np.fromiter(map(float, texts), np.float64, len(texts))
    return np.array([number(text, marks, path, line) for line, text in zip(lines, texts, strict=True)])


def measures(texts: Sequence[str], path: Path, lines: Sequence[int]) -> Floats:
    """Coordinates, distances and the like, in which a lone mark is the decimal one."""
    with suppress(ValueError):
        return np.fromiter(map(float, texts), np.float64, len(texts))
    return numbers(texts, decimal_marks(filter(is_number, texts)) or {".", ","}, path, lines)


def number(text: str, marks: set[str], path: Path, line: int) -> float:
    """NaN if it is not one. With no decimal mark known, one that reads two ways is refused."""
    if not text.isdecimal():
        if _SPACED.fullmatch(text):
            text = re.sub(r"[^\d.,]", "", text)
        for mark in ".,":
            if mark not in marks and mark in text and _GROUPED[mark].fullmatch(text):
                if not marks and len(re.findall("[.,]", text)) == 1:
                    raise BadInput(
                        f"{path}, line {line}: {text!r} may have a decimal mark or a thousands separator; "
                        "write numbers with no separator, and any fraction after a point"
                    )
                text = text.replace(mark, "")
                break
    try:
        return float(text.replace(",", "."))
    except ValueError:
        return math.nan
