"""Requests over HTTP, with their failures put in the ports' terms."""

import ssl
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import AbstractAsyncContextManager, asynccontextmanager, contextmanager, suppress
from typing import Any

import aiohttp

from agent.ports import Payload, Sink
from machine.network.client import LINK_ERRORS, link_fault
from machine.network.dates import retry_after_s
from machine.network.session import web_session
from protocol import wire
from protocol.address import Address
from protocol.batch import Batch, BatchQuestion, Load, segments_of
from protocol.errors import Busy, Refused, Unreachable
from protocol.manifest import Segment
from protocol.units import show_duration

Answer = AbstractAsyncContextManager[aiohttp.ClientResponse]

LONGEST_RETRY_AFTER_S = 600.0
"""So that one mistaken answer cannot hold a request up for days."""
_PASSING = (408, 425, 429)
_REMEDIES = {403: "ask the organiser whether this device has been revoked or barred"}


def new_session(*, direct: bool = False) -> aiohttp.ClientSession:
    return web_session(aiohttp.ClientTimeout(connect=10, sock_read=30), direct=direct)


@contextmanager
def reaching(who: str) -> Iterator[None]:
    try:
        yield
    except LINK_ERRORS as error:
        raise Unreachable(f"cannot reach {who}: {link_fault(error)}") from error


def check_not_busy(response: aiohttp.ClientResponse, who: str) -> None:
    """Raise `Unreachable` for an answer that means "not now"."""
    if response.status < 400:
        return
    wait_s = min(retry_after_s(response.headers), LONGEST_RETRY_AFTER_S)
    if wait_s >= 1:
        raise Busy(
            f"{who} answers {response.status}, and asks for a pause of {show_duration(wait_s)}", wait_s
        )
    if response.status >= 500 or response.status in _PASSING:
        raise Unreachable(f"{who} answers {response.status}")


class FleetClient:
    """Calls members of the fleet over mutual TLS, checking that each is the one it was meant to be."""

    def __init__(self, session: aiohttp.ClientSession, context: ssl.SSLContext) -> None:
        self.session = session
        self.context = context

    @asynccontextmanager
    async def call(
        self, who: str, address: Address, name: str, method: str, path: str, **options: Any
    ) -> AsyncIterator[aiohttp.ClientResponse]:
        """A successful response. Anything else, while reading it too, raises `Unreachable` or `Refused`."""
        options |= {"ssl": self.context, "server_hostname": name, "allow_redirects": False}
        with reaching(who):
            async with self.session.request(method, f"https://{address}/v1/{path}", **options) as response:
                check_not_busy(response, who)
                if response.status not in (200, 206):
                    remedy = _REMEDIES.get(response.status, "ask the organiser to publish it again")
                    raise Refused(f"{who} answers {response.status}; {remedy}")
                yield response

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


async def pull_from_member(call: Callable[..., Answer], load: Load, offset_bytes: int, sink: Sink) -> None:
    """What a batch does not bring is asked for singly, which tells why. Release 0.1.0 sends no batches."""

    def counting(chunk: Payload) -> None:
        nonlocal offset_bytes
        offset_bytes += len(chunk)
        sink(chunk)

    if isinstance(load, Batch) and not offset_bytes:
        question = wire.encode(BatchQuestion([segment.digest for segment in load.segments]))
        with suppress(Refused):
            await _drain(call("POST", "segments", data=question), counting)
    for segment in segments_of(load):
        if offset_bytes < segment.size_bytes:
            headers = range_header(segment, offset_bytes)
            await _drain(call("GET", f"segments/{segment.digest.hex()}", headers=headers), counting)
        if (offset_bytes := offset_bytes - segment.size_bytes) < 0:
            return


async def _drain(answer: Answer, sink: Sink) -> None:
    async with answer as response:
        async for chunk in response.content.iter_any():
            sink(chunk)
