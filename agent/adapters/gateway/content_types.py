"""A file's media type by its name, and its character set by its bytes."""

import codecs
import mimetypes
import re
from functools import cache
from pathlib import PurePosixPath

# What Python's own table lacks, or has otherwise in some of its versions.
_SUFFIXES = {
    "application/dash+xml": "mpd",
    "application/epub+zip": "epub",
    "application/gzip": "gz tgz",
    "application/json": "map ipynb geojson",
    "application/manifest+json": "webmanifest",
    "application/vnd.apple.mpegurl": "m3u8",
    "application/vnd.debian.binary-package": "deb",
    "application/vnd.oasis.opendocument.presentation": "odp",
    "application/vnd.oasis.opendocument.spreadsheet": "ods",
    "application/vnd.oasis.opendocument.text": "odt",
    "application/vnd.openxmlformats-officedocument.presentationml.presentation": "pptx",
    "application/vnd.openxmlformats-officedocument.spreadsheetml.sheet": "xlsx",
    "application/vnd.openxmlformats-officedocument.wordprocessingml.document": "docx",
    "application/wasm": "wasm",
    "application/x-xz": "xz",
    "application/xhtml+xml": "xhtml",
    "application/xml": "xml xsl",
    "audio/flac": "flac",
    "audio/mp4": "m4a m4b",
    "audio/mpegurl": "m3u",
    "audio/ogg": "ogg oga opus",
    "audio/wav": "wav",
    "audio/webm": "weba",
    "font/otf": "otf",
    "font/ttf": "ttf",
    "font/woff": "woff",
    "font/woff2": "woff2",
    "image/apng": "apng",
    "image/avif": "avif",
    "image/webp": "webp",
    "text/calendar": "ics",
    "text/javascript": "js mjs cjs",
    "text/markdown": "md markdown",
    "text/plain": "srt log rst tex bib toml yaml yml ini cfg asc cpp hpp java rs go r sql",
    "text/vtt": "vtt",
    "video/iso.segment": "m4s",
    "video/mp2t": "ts m2ts",
    "video/mp4": "m4v",
    "video/ogg": "ogv",
    "video/x-matroska": "mkv",
}
_PAGES = ("text/html", "application/xhtml+xml")
_DECLARATIONS = {
    "text/html": re.compile(rb"<meta\s[^>]{0,200}?charset\s*=\s*[\"']?([\w-]+)", re.IGNORECASE),
    "text/css": re.compile(rb'\A@charset "([\w-]+)'),
}
_DECLARED_WITHIN_BYTES = 4096
_CONTINUATIONS = bytes(range(0x80, 0xC0))


def media_type(name: str) -> str:
    return _types().get(PurePosixPath(name).suffix.lower(), "application/octet-stream")


def is_page(name: str) -> bool:
    return media_type(name) in _PAGES


def needs_charset(kind: str) -> bool:
    """XML says its own, and HLS playlists are UTF-8 by definition."""
    return kind.startswith("text/") or kind == "application/json"


def is_utf8(kind: str, data: bytes, *, is_start: bool, is_end: bool) -> bool:
    """Of a stretch of a file, which may cut a character in two. A file's own word on it is believed."""
    if not is_start:
        data = data[:3].lstrip(_CONTINUATIONS) + data[3:]
    elif _declared(kind, data) not in (None, b"utf-8", b"utf8"):
        return False
    try:
        codecs.getincrementaldecoder("utf-8")().decode(data, final=is_end)
    except UnicodeDecodeError:
        return False
    return b"\0" not in data and b"\x1b$" not in data  # UTF-16 and ISO-2022 can pass for ASCII.


def _declared(kind: str, data: bytes) -> bytes | None:
    found = _DECLARATIONS[kind].search(data[:_DECLARED_WITHIN_BYTES]) if kind in _DECLARATIONS else None
    return found[1].lower() if found else None


@cache
def _types() -> dict[str, str]:
    """Unlike the module's functions, a new `MimeTypes` has nothing from this machine's files or registry."""
    own = {f".{suffix}": kind for kind, suffixes in _SUFFIXES.items() for suffix in suffixes.split()}
    return mimetypes.MimeTypes().types_map[True] | own
