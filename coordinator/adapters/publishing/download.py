"""Downloading a URL to publish it, and finding out whether devices could fetch it from there too."""

import asyncio
import hashlib
import re
from collections.abc import AsyncGenerator, Awaitable, Callable
from functools import partial
from itertools import count
from typing import NamedTuple, TypeVar
from urllib.parse import unquote

import aiohttp
from aiohttp import hdrs
from yarl import URL

from coordinator.adapters.publishing.decoding import Chunks, decoded, peek
from coordinator.adapters.publishing.sign_in_pages import HEAD_BYTES, is_sign_in_page, message_in_place_of
from coordinator.adapters.publishing.staging import Stage
from coordinator.content import limits
from coordinator.content.catalogue import Draft
from coordinator.record.status_types import Progress
from machine.network.client import LINK_ERRORS, link_fault, proxy_refusal, read_limited
from machine.network.dates import date_s, retry_after_s
from machine.network.session import content_coding, exact_url, web_session
from protocol.errors import BadInput, DiskFault, ProtocolError, Unreachable
from protocol.units import show_duration, show_size

T = TypeVar("T")

ATTEMPTS = 4
FIRST_PAUSE_S = 0.5
LONGEST_PAUSE_S = 60.0

_BROKEN = (ProtocolError, aiohttp.ClientPayloadError, aiohttp.ServerDisconnectedError, ConnectionResetError)
_SIGNED = re.compile(
    r"(^|[-_])(sig|signature|token|hmac|exp|expires?|expiry|se|hdnts)($|[-_])", re.IGNORECASE
)
_NO_RANGES = "devices cannot fetch parts of that URL"


class _Busy(Exception):
    """The server has asked to be called again later."""

    def __init__(self, response: aiohttp.ClientResponse) -> None:
        super().__init__(f"it answers {response.status}")
        self.wait_s = retry_after_s(response.headers)


class _Part(NamedTuple):
    """What a device would get for a range. With no `digest`, it gets no such part."""

    digest: bytes | None
    whole_bytes: int | None
    validators: object


def name_in(url: str) -> str:
    parsed = _parsed(url)
    if not (name := unquote(parsed.raw_name)):
        raise BadInput(f"{parsed.with_user(None)} does not end in a file name; give one with --name")
    return name


class Download:
    """One URL on its way to a draft. The server stays its origin only if it has passed a device's test."""

    def __init__(self, url: str, name: str, stage: Stage) -> None:
        self._typed, self._url, self._name, self._stage = url, _parsed(url), name, stage
        self._shown = self._url.with_user(None)
        self._cookies = aiohttp.CookieJar(unsafe=True, quote_cookie=False)
        self._has_sent_cookies = False
        self._coding: str | None = None
        self._validators: object = None

    async def draft(self, *, copy: bool) -> tuple[Draft, list[str]]:
        """Returns notes for the publisher too."""
        try:
            async with web_session(aiohttp.ClientTimeout(connect=15, sock_read=60)) as self._session:
                if copy:
                    return await self._download(None), []
                draft, cause = await self._draft_by_test()
        except aiohttp.TooManyRedirects as error:
            raise BadInput(f"{self._shown} redirects in a circle; check the address") from error
        except aiohttp.RedirectClientError as error:
            raise BadInput(f"{self._shown} redirects to no web address; check the address") from error
        except (aiohttp.InvalidURL, UnicodeError) as error:
            raise _not_a_url(str(self._shown)) from error
        except (*LINK_ERRORS, ProtocolError) as error:
            fault = error if isinstance(error, ProtocolError) else link_fault(error)
            raise Unreachable(
                f"cannot fetch {self._shown}: {fault}; check the address and try again"
            ) from error
        if draft.url is None:
            if self._coding:
                cause = f"that URL is sent with Content-Encoding: {self._coding}"
            elif self._has_sent_cookies and cause == _NO_RANGES:
                cause = f"{cause} without a cookie"
            return draft, [f"{cause}, so the coordinator serves its own copy"]
        if any(map(_SIGNED.search, self._url.query)):
            return draft, ["that URL looks signed, and requests will fail if it expires; --copy keeps a copy"]
        return draft, []

    async def _draft_by_test(self) -> tuple[Draft, str | None]:
        """The draft, and why it is a copy if it is one."""
        if self._url != self._shown:
            return await self._download(None), "that URL holds a password, which devices must not learn"
        if not (await self._part(0, 1)).digest:  # Found out first, it saves downloading twice.
            return await self._download(None), _NO_RANGES
        draft = await self._download(self._typed)
        if draft.url and (cause := await self._fault_for_devices(draft)):
            return await self._download(None), cause
        return draft, None

    async def _fault_for_devices(self, draft: Draft) -> str | None:
        """Fetch the first and the last segment as a device will."""
        changes, step_bytes, is_same = "that URL changes between requests", self._stage.segment_bytes, True
        for index in {0, len(draft.digests) - 1} if draft.digests else ():
            start_bytes = index * step_bytes
            part = await self._part(start_bytes, min(step_bytes, draft.size_bytes - start_bytes))
            if not part.digest:
                return _NO_RANGES
            if part.digest != draft.digests[index] or part.whole_bytes not in (None, draft.size_bytes):
                return _NO_RANGES if self._has_sent_cookies else changes
            is_same &= part.validators == self._validators
        # Mirrors give one file different dates and tags, so only the bytes can tell.
        return None if is_same or (await self._download(draft.url))[:4] == draft[:4] else changes

    async def _part(self, start_bytes: int, size_bytes: int) -> _Part:
        try:
            return await self._patiently(partial(self._part_once, start_bytes, size_bytes))
        except (*_BROKEN, aiohttp.TooManyRedirects):
            return _Part(None, None, None)

    async def _part_once(self, start_bytes: int, size_bytes: int) -> _Part:
        span = f"{start_bytes}-{start_bytes + size_bytes - 1}"
        async with self._session.get(self._url, headers={hdrs.RANGE: f"bytes={span}"}) as response:
            _check_passing(response)
            sent = re.fullmatch(
                r"bytes (\d+-\d+)/(\d{1,19}|\*)", response.headers.get(hdrs.CONTENT_RANGE, "")
            )
            if response.status != 206 or not sent or sent[1] != span or content_coding(response):
                return _Part(None, None, None)
            digest = hashlib.sha256(await read_limited(response, size_bytes)).digest()
            return _Part(digest, None if sent[2] == "*" else int(sent[2]), _validators(response))

    async def _download(self, origin: str | None) -> Draft:
        return await self._patiently(partial(self._download_once, origin))

    async def _download_once(self, origin: str | None) -> Draft:
        async with self._session.get(self._url, middlewares=[self._with_cookies]) as response:
            _check_passing(response)
            if response.status != 200:
                raise self._refusal(response.status)
            self._coding, self._validators = content_coding(response), _validators(response)
            size_bytes = 0 if self._coding else response.content_length or 0
            limits.check_file(self._name, size_bytes, self._stage.segment_bytes)
            self._stage.progress = Progress("downloading", size_bytes=size_bytes)
            chunks = await decoded(aiter(response.content.iter_any()), self._coding or "", self._name)
            head, chunks = await peek(chunks, HEAD_BYTES)
            if is_sign_in_page(self._name, response, head):
                led = (
                    f"leads to {response.url.with_user(None).with_query(None)}, "
                    if response.history
                    else "is "
                )
                raise BadInput(
                    f"{self._shown} {led}a login or other web page, and not {self._name}; download the file "
                    "and publish that, or if you mean the page, give its own address and a --name in .html"
                )
            if (message := message_in_place_of(self._name, response, head)) is not None:
                sent = f"the text {message[:80]!r}" if message else "an empty answer"
                raise BadInput(
                    f"{self._shown} sends {sent}, and not {self._name}; check the address, "
                    "or download the file and publish that"
                )
            # A range counts encoded bytes, so no device could fetch a segment of what has been decoded.
            draft = await self._stage.cut(
                self._name, self._segments(chunks), None if self._coding else origin
            )
        is_end_marked = response.content_length is not None or hdrs.TRANSFER_ENCODING in response.headers
        if not (is_end_marked or self._coding) and draft.size_bytes < (
            (await self._part(0, 1)).whole_bytes or 0
        ):
            raise ProtocolError("it is cut short")
        return draft._replace(modified_s=date_s(response.headers.get(hdrs.LAST_MODIFIED, "")))

    async def _segments(self, chunks: Chunks) -> AsyncGenerator[bytes, None]:
        step_bytes, room_bytes = self._stage.segment_bytes, self._stage.room_bytes()
        pending, size_bytes = bytearray(), 0
        async for chunk in chunks:
            pending += chunk
            # Segments that are all alike take no room, so the disk alone would never stop such a stream.
            if self._coding and (size_bytes := size_bytes + len(chunk)) > room_bytes:
                raise DiskFault(
                    f"{self._shown} unpacks to more than the {show_size(max(room_bytes, 0))} that the "
                    "coordinator's disk can spare; check the address, or free some space"
                )
            while len(pending) >= step_bytes:
                yield bytes(pending[:step_bytes])
                del pending[:step_bytes]
        if pending:
            yield bytes(pending)

    async def _with_cookies(
        self, request: aiohttp.ClientRequest, send: aiohttp.ClientHandlerType
    ) -> aiohttp.ClientResponse:
        """As a browser has them, from one redirect to the next. A device has none."""
        request.update_cookies(cookies := self._cookies.filter_cookies(request.url))
        self._has_sent_cookies |= bool(cookies)
        response = await send(request)
        self._cookies.update_cookies_from_headers(response.headers.getall(hdrs.SET_COOKIE, []), request.url)
        return response

    async def _patiently(self, attempt: Callable[[], Awaitable[T]]) -> T:
        for number in count(1):
            pause_s = FIRST_PAUSE_S * 2 ** (number - 1)
            try:
                return await attempt()
            except _Busy as busy:
                pause_s = max(pause_s, busy.wait_s)
                if number == ATTEMPTS or pause_s > LONGEST_PAUSE_S:
                    when = f"in {show_duration(busy.wait_s)}, as it asks" if busy.wait_s > 0 else "later"
                    raise Unreachable(f"cannot fetch {self._shown}: {busy}; try again {when}") from busy
            except _BROKEN:
                if number == ATTEMPTS:
                    raise
            await asyncio.sleep(pause_s)
        raise AssertionError("the last attempt returns or raises")

    def _refusal(self, status: int) -> Exception:
        if status == 407:
            return Unreachable(f"cannot fetch {self._shown}: {proxy_refusal(status)}; set it and try again")
        remedy = (
            "if it needs a login, download the file and publish that; if it works only once, use --copy"
            if status in (401, 403, 410)
            else "check the address"
        )
        return BadInput(f"{self._shown} answers {status}; {remedy}")


def _check_passing(response: aiohttp.ClientResponse) -> None:
    if response.status in (429, 503):
        raise _Busy(response)
    if response.status in (408, 425, 500, 502, 504):
        raise ProtocolError(f"it answers {response.status}")


def _validators(response: aiohttp.ClientResponse) -> object:
    return response.headers.get(hdrs.ETAG), response.headers.get(hdrs.LAST_MODIFIED)


def _parsed(url: str) -> URL:
    try:
        parsed = exact_url(url)
    except ValueError as error:
        raise _not_a_url(url) from error
    if not parsed.raw_host:
        raise _not_a_url(url)
    return parsed


def _not_a_url(url: str) -> BadInput:
    return BadInput(f"{url!r} is not a URL that can be fetched; check the address")
