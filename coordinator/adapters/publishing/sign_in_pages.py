"""Telling a file from the page or error message that a server, or a captive portal, sends in its place."""

import re
from pathlib import PurePosixPath

from aiohttp import ClientResponse

HEAD_BYTES = 2**18
LONGEST_MESSAGE_BYTES = 2**16

_PAGE_SUFFIXES = (".html", ".htm", ".xhtml", ".shtml")
_MAYBE_PAGE_SUFFIXES = (".php", ".asp", ".aspx", ".jsp", ".cgi", ".xml")
_TEXT_SUFFIXES = (
    ".txt",
    ".md",
    ".csv",
    ".tsv",
    ".json",
    ".js",
    ".css",
    ".svg",
    ".log",
    ".srt",
    ".vtt",
    ".ics",
)
_BINARY_NAME = re.compile(
    r".*\.(mp[34g]|m4[abv]|mpeg|mkv|webm|mov|avi|wmv|flv|3gp|og[agv]|opus|flac|wav|aac|wma"
    r"|jpe?g|png|gif|webp|avif|heic|tiff?|bmp|psd|pdf|epub|mobi|azw3|djvu|zim|(doc|xls|ppt)x|ppt|od[tspg]"
    r"|zip|[tr]ar|t?gz|bz2|xz|zst|7z|iso|dmg|apk|exe|msi|deb|rpm|jar|whl|appimage|wasm|woff2?|[ot]tf"
    r"|sqlite3?|parquet|np[yz]|h5|pbf|mbtiles|h5p)",
    re.IGNORECASE,
)
_DATA_SUFFIXES = ("", ".json", ".jsonl", ".ndjson", ".xml", ".txt", ".log")
_ERROR = re.compile(rb'\{\s*"errors?"\s*:|<error[\s>]', re.IGNORECASE)
_HTML_TYPES = ("text/html", "application/xhtml+xml")

_PREAMBLE = re.compile(rb"(?:\xef\xbb\xbf|\s|<\?xml[^>]*>|<!--.*?-->)*+", re.DOTALL)
_HTML = re.compile(rb"<(!doctype\s+html|html|head|body|title|meta|script|form)[\s>]", re.IGNORECASE)
_BINARY = re.compile(rb"[\x00-\x08\x0e-\x1a\x1c-\x1f]")
_FORMAT_MARK = re.compile(rb"%PDF-|%!PS|\{\\rtf")
_PASSWORD_FIELD = re.compile(rb"type\s*=\s*[\"']?password", re.IGNORECASE)
_SIGN_IN_WORD = r"(?<![a-z])(log[-_ ]?(in|on)|sign[-_ ]?(in|on)|sso|saml2?|oauth2?|auth|authorize)(?![a-z])"
_SIGN_IN_ADDRESS = re.compile(_SIGN_IN_WORD, re.IGNORECASE)


def message_in_place_of(name: str, response: ClientResponse, head: bytes) -> str | None:
    """The text of a short answer, such as an error in JSON, that cannot be a file of this name."""
    if len(head) > LONGEST_MESSAGE_BYTES or _BINARY.search(head) or _FORMAT_MARK.match(head.lstrip()):
        return None
    start = preamble.end() if (preamble := _PREAMBLE.match(head)) else 0
    is_error = (
        response.content_type.endswith(("json", "xml"))
        and _ERROR.match(head, start)
        and PurePosixPath(name).suffix.lower() not in _DATA_SUFFIXES
    )
    if is_error or _BINARY_NAME.fullmatch(name):
        return " ".join(head[start:].decode(errors="replace").split())
    return None


def is_sign_in_page(name: str, response: ClientResponse, head: bytes) -> bool:
    """Whether an answer that begins with `head` is a page, where `name` promises something else."""
    if not head or _BINARY.search(head[:1024]) or _FORMAT_MARK.match(head):
        return False  # Whatever its Content-Type: scripts often send files as text/html.
    start = preamble.end() if (preamble := _PREAMBLE.match(head)) else 0
    looks_html, claims_html = bool(_HTML.match(head, start)), response.content_type in _HTML_TYPES
    asks_password = (looks_html or claims_html) and bool(_PASSWORD_FIELD.search(head))
    asked, final = (response.history or [response])[0].url, response.url
    # A redirect that keeps the file's name is to a mirror, or from http to https.
    is_diverted = asked.path.rstrip("/").rpartition("/")[2] not in ("", *final.parts) or (
        asked.path == "/" != final.path
    )
    leads_to_sign_in = _SIGN_IN_ADDRESS.search(f"{final.host}{final.path}") and (
        looks_html or not final.suffix
    )
    if is_diverted and (asks_password or leads_to_sign_in):
        return True
    suffix = PurePosixPath(name).suffix.lower()
    if suffix in _PAGE_SUFFIXES:
        return False
    if suffix in _MAYBE_PAGE_SUFFIXES or not re.search("[a-z]", suffix):
        return asks_password
    if suffix in _TEXT_SUFFIXES:
        return asks_password or (looks_html and (claims_html or is_diverted))
    return looks_html or claims_html
