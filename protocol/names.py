"""Content names: relative paths with `/` between their parts, safe to write below a folder."""

import re
import unicodedata
from itertools import accumulate

from protocol.errors import BadInput

MAX_NAME_BYTES = 1024
MAX_PART_BYTES = 255

_PLAIN_NAME = re.compile(r"\w[\w .-]*(?:/\w[\w .-]*)*", re.ASCII)
_UNPORTABLE_LETTER = re.compile(r'["*:<>?|]|[. ]$')
_DEVICE_NAME = re.compile(r"^(con|prn|aux|nul|com[0-9¹²³]|lpt[0-9¹²³])(?= *(\.|$))", re.IGNORECASE)


def clean_name(text: str) -> str:
    """The canonical form of a name. macOS decomposes accents, so they are composed here."""
    if len(text) <= MAX_PART_BYTES and _PLAIN_NAME.fullmatch(text):
        return text  # As most are, and each manifest that is read comes through here.
    name = unicodedata.normalize("NFC", text).removesuffix("/")
    if fault := name_fault(name):
        raise BadInput(f"{text!r} cannot be a content name: {fault}; choose another")
    return name


def name_fault(name: str) -> str | None:
    """Why this cannot be a content name, if it cannot."""
    parts = name.split("/")
    if not {"", ".", ".."}.isdisjoint(parts):
        return "it must be a relative path with no empty, '.' or '..' part"
    if "\\" in name:
        return "it holds a backslash"
    if not name.isprintable() and any(unicodedata.category(letter) in ("Cc", "Cs") for letter in name):
        return "it holds a control character, or bytes that are not UTF-8"
    if len(encoded := name.encode()) > MAX_NAME_BYTES or max(map(len, encoded.split(b"/"))) > MAX_PART_BYTES:
        return f"it is longer than {MAX_NAME_BYTES} bytes, or has a part longer than {MAX_PART_BYTES}"
    return None


def is_within(name: str, folder: str) -> bool:
    """Whether `name` is `folder` itself or lies below it."""
    return name == folder or name.startswith(folder + "/")


def with_folders(name: str) -> list[str]:
    """`a`, `a/b` and `a/b/c` for `a/b/c`."""
    return list(accumulate(name.split("/"), lambda folder, part: f"{folder}/{part}"))


def portable(part: str) -> str:
    """One part of a name as Windows, exFAT and FAT can hold it. Most come back unchanged."""
    if not (_UNPORTABLE_LETTER.search(part) or _DEVICE_NAME.match(part)):
        return part  # Each `sub` with a template costs several times as much, even with no match.
    return _DEVICE_NAME.sub(r"\1_", _UNPORTABLE_LETTER.sub("_", part))


def folded(name: str) -> str:
    """Equal for names that a disk which ignores case takes for one."""
    return unicodedata.normalize("NFC", name.upper().casefold())
