"""Requests over HTTP, with their failures put in the ports' terms."""

import ssl
from collections.abc import AsyncIterator
from contextlib import AbstractAsyncContextManager, asynccontextmanager
from typing import Any

import aiohttp

from agent.ports import Sink
from machine.network.client import LINK_ERRORS, link_fault
from protocol.address import Address
from protocol.errors import Refused, Unreachable
from protocol.manifest import Segment

Answer = AbstractAsyncContextManager[aiohttp.ClientResponse]

_PASSING = (408, 425, 429)
_REMEDIES = {403: "ask the organiser whether this device has been revoked or barred"}


def new_session() -> aiohttp.ClientSession:
    return aiohttp.ClientSession(
        connector=aiohttp.TCPConnector(limit=0),
        timeout=aiohttp.ClientTimeout(connect=10, sock_read=30),
        cookie_jar=aiohttp.DummyCookieJar(),
        headers={"Accept-Encoding": "identity"},
        auto_decompress=False,
        read_bufsize=2**19,
    )


@asynccontextmanager
async def answer(
    session: aiohttp.ClientSession, who: str, method: str, url: str, **options: Any
) -> AsyncIterator[aiohttp.ClientResponse]:
    """A successful response. Anything else, while reading it too, raises `Unreachable` or `Refused`."""
    try:
        async with session.request(method, url, **options) as response:
            if response.status >= 500 or response.status in _PASSING:
                raise Unreachable(f"{who} answers {response.status}")
            if response.status not in (200, 206):
                remedy = _REMEDIES.get(response.status, "ask the organiser to publish it again")
                raise Refused(f"{who} answers {response.status}; {remedy}")
            yield response
    except aiohttp.TooManyRedirects as error:
        raise Refused(f"{who} redirects in a circle; ask the organiser to publish it again") from error
    except LINK_ERRORS as error:
        raise Unreachable(f"cannot reach {who}: {link_fault(error)}") from error


class FleetClient:
    """Calls members of the fleet over mutual TLS, checking that each is the one it was meant to be."""

    def __init__(self, session: aiohttp.ClientSession, context: ssl.SSLContext) -> None:
        self.session = session
        self.context = context

    def call(self, who: str, address: Address, name: str, method: str, path: str, **options: Any) -> Answer:
        url = f"https://{address}/v1/{path}"
        options |= {"ssl": self.context, "server_hostname": name, "allow_redirects": False}
        return answer(self.session, who, method, url, **options)

    async def socket(
        self, address: Address, name: str, path: str, **options: Any
    ) -> aiohttp.ClientWebSocketResponse[bool]:
        url = f"wss://{address}/v1/{path}"
        socket: aiohttp.ClientWebSocketResponse[bool] = await self.session.ws_connect(
            url, ssl=self.context, server_hostname=name, **options
        )
        return socket


def range_header(segment: Segment, offset_bytes: int, start_bytes: int = 0) -> dict[str, str]:
    return {"Range": f"bytes={start_bytes + offset_bytes}-{start_bytes + segment.size_bytes - 1}"}


async def drain(response: aiohttp.ClientResponse, sink: Sink) -> None:
    async for chunk in response.content.iter_any():
        sink(chunk)
