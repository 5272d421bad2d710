"""Telling the bytes that were asked of an outside server from whatever else may come back."""

import re
from collections.abc import Iterable

from aiohttp import ClientResponse, hdrs
from yarl import URL

from machine.network.client import read_up_to
from machine.network.session import content_coding
from protocol.manifest import Segment

LARGEST_PAGE_BYTES = 250_000
_CONTENT_RANGE = re.compile(r"bytes[ =]([0-9]{1,20})-([0-9]{1,20})/([0-9]{1,20}|\*)", re.IGNORECASE)
_MARKUP = re.compile(rb"<(!doctype html|html|head|body|meta|script|form)\b", re.IGNORECASE)
_SNIFFED_BYTES = 512


def is_authentic(url: URL, hops: Iterable[ClientResponse]) -> bool:
    """Whether every answer came over TLS, so that the network cannot have written it."""
    return url.scheme == "https" and all(hop.url.scheme == "https" for hop in hops)


def misfit(response: ClientResponse, segment: Segment, offset_bytes: int) -> str | None:
    """What shows, in the headers of a 200 or a 206, that its body does not begin with the wanted bytes."""
    start, stop = segment.start_bytes + offset_bytes, segment.start_bytes + segment.size_bytes
    length = response.content_length
    # Release 0.1.0 signed whatever came, so a coded body of just the right length may be what is wanted.
    if content_coding(response) and length != stop - start:
        return "sends the file compressed (Content-Encoding), though it was asked not to"
    if response.status == 200:
        return None if (start, length) == (0, stop) else "no longer honours Range"
    if hdrs.CONTENT_RANGE not in response.headers:
        return None if length == stop - start else "does not say which part of the file it sends"
    if not (stated := _CONTENT_RANGE.fullmatch(response.headers[hdrs.CONTENT_RANGE].strip())):
        return "does not say which part of the file it sends"
    first, last = int(stated[1]), int(stated[2])
    if stated[3] != "*" and int(stated[3]) < stop:
        return "now has a shorter file"
    if first != start or last < first or length not in (None, last + 1 - first):
        return "sends another part of the file than was asked for"
    return None


def is_labelled_page(url: URL, response: ClientResponse) -> bool:
    return response.content_type in ("text/html", "application/xhtml+xml") and not _is_own_page(url, response)


async def is_page(url: URL, response: ClientResponse, segment: Segment) -> bool:
    """Whether an answer that does not fit is a page for people to read. It reads the start of the body."""
    if _is_own_page(url, response):
        return False
    length = response.content_length
    if is_labelled_page(url, response) and (length or 0) <= LARGEST_PAGE_BYTES:
        return True
    is_too_short = length is not None and length < min(LARGEST_PAGE_BYTES, segment.size_bytes)
    is_from_elsewhere = (response.url.host, response.url.port) != (url.host, url.port)
    if response.status == 200 and is_too_short and is_from_elsewhere:
        return True
    return bool(_MARKUP.search(await read_up_to(response, _SNIFFED_BYTES)))


def _is_own_page(url: URL, response: ClientResponse) -> bool:
    """The published file is a page itself, and comes in parts from where it was published."""
    is_named_so = url.path.lower().endswith((".html", ".htm", ".xhtml"))
    return is_named_so and response.status == 206 and not response.history
