"""The origin: the coordinator's own store, or any HTTP server with Range."""

import hashlib
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager
from functools import partial
from typing import Any

import aiohttp
from aiohttp import ClientResponse, ClientTimeout
from yarl import URL

from agent.adapters.https import Answer, FleetClient, check_not_busy, pull_from_member, range_header, reaching
from agent.adapters.outside_answers import (
    LARGEST_PAGE_BYTES,
    is_authentic,
    is_labelled_page,
    is_page,
    misfit,
)
from agent.ports import Sink
from machine.network.client import SIGN_IN, proxy_refusal, read_up_to
from machine.network.proxies import proxy_for
from machine.network.session import exact_url
from protocol.address import Address
from protocol.batch import Batch, Load
from protocol.errors import Diverted, JobFailed, Refused, Unreachable
from protocol.identity import COORDINATOR_NAME
from protocol.manifest import Segment

LONGEST_PULL_S = 600.0
"""No peer is asked for a segment while an origin drips it. A slow link loses nothing, as it is resumed."""
_PROBE = ClientTimeout(total=5)
_REPUBLISH = "ask the organiser to publish it again"


class _Doubtful(Refused):
    """A refusal over plain HTTP, which anything on the way may have written."""


class HttpOrigin:
    """Downloads segments over the uplink, from the coordinator or the server that a manifest names.

    `Refused` is for what the origin itself seems to say. What the network may have said is `Unreachable`.
    """

    def __init__(self, client: FleetClient, coordinator: Address, *, metered: bool) -> None:
        self.metered = metered
        self._client = client
        self._coordinator = coordinator

    async def pull(self, load: Load, offset_bytes: int, sink: Sink) -> None:
        usual = self._client.session.timeout
        timeout = ClientTimeout(total=LONGEST_PULL_S, connect=usual.connect, sock_read=usual.sock_read)
        if isinstance(load, Batch) or not load.url:
            await pull_from_member(partial(self._ask_coordinator, timeout=timeout), load, offset_bytes, sink)
            return
        headers = range_header(load, offset_bytes, load.start_bytes)
        try:
            url = exact_url(load.url)
        except ValueError as error:
            raise Refused(f"its address is not a URL; {_REPUBLISH}") from error
        try:
            async with self._ask_outside(url, headers=headers, timeout=timeout) as response:
                await self._take(url, response, load, offset_bytes, sink)
        except _Doubtful as error:
            if not await self._has_way_out():
                raise Unreachable(
                    f"this network, or {_who(url)}, turns the download away, "
                    f"and the coordinator is out of reach too; {SIGN_IN}"
                ) from error
            raise
        except Diverted as error:
            if not await self._has_way_out():
                raise Unreachable(f"{_page_from(url)}; {SIGN_IN}") from error
            raise

    def _ask_coordinator(self, method: str, path: str, **options: Any) -> Answer:
        who = f"the coordinator at {self._coordinator}"
        return self._client.call(who, self._coordinator, COORDINATOR_NAME, method, path, **options)

    async def _has_way_out(self) -> bool:
        """No sign-in page can answer in the coordinator's place."""
        try:
            async with self._ask_coordinator("GET", "fleet", timeout=_PROBE):
                return True
        except JobFailed:
            return False

    @asynccontextmanager
    async def _ask_outside(self, url: URL, **options: Any) -> AsyncIterator[ClientResponse]:
        with reaching(_who(url)):
            try:
                response = await self._client.session.get(url, **options)
            except aiohttp.TooManyRedirects as error:
                raise _refusal(url, error.history, "redirects in a circle") from error
            except (aiohttp.RedirectClientError, ValueError) as error:
                if isinstance(error, OSError):  # A refused certificate is a ValueError too.
                    raise
                raise _refusal(url, (), "redirects to something that is not a web address") from error
            async with response:
                yield response

    async def _take(
        self, url: URL, response: ClientResponse, segment: Segment, offset_bytes: int, sink: Sink
    ) -> None:
        """Nothing reaches the sink, where it would join bytes already paid for, until the answer fits."""
        hops = (*response.history, response)
        if response.status == 407:
            raise Unreachable(f"cannot reach {_who(url)}: {proxy_refusal(407)}")
        if response.status == 511:
            raise Unreachable("this network wants its users to sign in (511); do so in a browser")
        check_not_busy(response, _who(url, hops))
        if response.status == 416:
            # A sign-in page that is served as a file is shorter than the range, as a shrunken file is.
            async with self._ask_outside(url, headers={"Range": "bytes=0-0"}) as start:
                if start.status in (200, 206) and await is_page(url, start, segment):
                    raise _page(url, hops)
            raise _refusal(url, hops, "now has a shorter file (416)")
        if response.status not in (200, 206):
            raise _refusal(url, hops, f"answers {response.status}")
        if cause := misfit(response, segment, offset_bytes):
            raise _page(url, hops) if await is_page(url, response, segment) else _refusal(url, hops, cause)
        wanted_bytes = segment.size_bytes - offset_bytes
        is_small_file = segment.start_bytes + segment.size_bytes <= LARGEST_PAGE_BYTES
        if is_small_file and not offset_bytes and is_labelled_page(url, response):
            # A page can fill the range of a small file, and some servers label every file as a page.
            body = await read_up_to(response, wanted_bytes)
            if hashlib.sha256(body).digest() != segment.digest:
                raise _page(url, hops)
            sink(body)
            return
        while wanted_bytes and (chunk := await response.content.read(wanted_bytes)):
            wanted_bytes -= len(chunk)
            sink(chunk)
        if wanted_bytes:
            raise Unreachable(f"the answer from {_who(url)} was cut short")


def _who(url: URL, hops: Sequence[ClientResponse] | None = None) -> str:
    """Given the answers, it allows for a proxy that could have written them."""
    who = f"the server {url.host}"
    is_proxied = hops is not None and not is_authentic(url, hops) and proxy_for(url)
    return f"{who}, or the proxy on the way to it," if is_proxied else who


def _refusal(url: URL, hops: Sequence[ClientResponse], cause: str) -> Refused:
    kind = Refused if is_authentic(url, hops) else _Doubtful
    return kind(f"{_who(url, hops)} {cause}; {_REPUBLISH}")


def _page(url: URL, hops: Sequence[ClientResponse]) -> JobFailed:
    if is_authentic(url, hops):
        return _refusal(url, hops, "sends a web page, such as its login page, in place of the file")
    return Diverted(
        f"{_page_from(url)}, so either the link has expired or this network wants a sign-in; "
        f"{SIGN_IN}, and otherwise {_REPUBLISH}"
    )


def _page_from(url: URL) -> str:
    return f"a web page came in place of the file from {url.host}"
