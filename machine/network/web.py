"""The serving side of HTTP: listening, knowing the caller, and answering with part of a segment."""

import asyncio
import errno
import re
import socket
import ssl
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable
from contextlib import asynccontextmanager
from typing import NamedTuple, cast

from aiohttp import web
from aiohttp.typedefs import Handler

from machine.network.accepting import serve
from machine.network.listener import Admission, Listener
from machine.network.socket_errors import error_words
from machine.network.tls import device_of
from protocol import wire
from protocol.address import Address
from protocol.batch import MAX_BATCH_SEGMENTS, BatchQuestion
from protocol.errors import BadInput, DiskFault, ProtocolError, Refused
from protocol.identity import DeviceId
from protocol.manifest import Digest

SEGMENT_ROUTE = "/v1/segments/{digest:[0-9a-f]{64}}"
BATCH_ROUTE = "/v1/segments"
USUAL_ADMISSION = Admission()
SLOWEST_SEND_S = 300.0
IDLE_S = 75.0
# TLS encrypts a whole write before it sends any, and a connection keeps a buffer of that size.
_PIECE_BYTES = 2**18
_LONGEST_QUESTION_BYTES = 64 * MAX_BATCH_SEGMENTS
_BYTE_RANGE = re.compile("([0-9]*)-([0-9]*)")


class Route(NamedTuple):
    """An HTTP route, with the check on who may call it."""

    method: str
    path: str
    handle: Handler
    check_caller: Callable[[web.Request], object] | None
    """Raises for those who may not call it. None admits anyone."""


def guarded_app(routes: Iterable[Route], max_body_bytes: int) -> web.Application:
    """No route can be added without saying who may call it."""

    def guarded(route: Route) -> Handler:
        async def handle(request: web.Request) -> web.StreamResponse:
            if route.check_caller:
                route.check_caller(request)
            return await route.handle(request)

        return handle

    app = web.Application(middlewares=[_expected_errors], client_max_size=max_body_bytes)
    app.add_routes(web.route(route.method, route.path, guarded(route)) for route in routes)
    return app


@asynccontextmanager
async def listening(
    app: web.Application,
    address: Address,
    context: ssl.SSLContext | None = None,
    *,
    abandon: bool = False,
    option: str = "listen",
    admission: Admission = USUAL_ADMISSION,
) -> AsyncIterator[Address]:
    """Serve `app`, and yield its address, with the port that the system chose for port 0.

    With `abandon`, a handler is cancelled when its caller goes away.
    """
    async with running(app, abandon=abandon) as runner:
        yield await listen(runner, address, context, option, admission)


@asynccontextmanager
async def running(app: web.Application, *, abandon: bool = False) -> AsyncIterator[web.AppRunner]:
    # aiohttp logs a traceback for a handler that ends just as this runs out, so it outlasts a close.
    grace_s = 0.25 if abandon else 3.0
    runner = web.AppRunner(
        app, access_log=None, keepalive_timeout=IDLE_S, shutdown_timeout=grace_s, handler_cancellation=abandon
    )
    await runner.setup()
    try:
        yield runner
    finally:
        await runner.cleanup()


async def listen(
    runner: web.AppRunner,
    address: Address,
    context: ssl.SSLContext | None,
    option: str = "listen",
    admission: Admission = USUAL_ADMISSION,
) -> Address:
    try:
        listener = Listener.on(address, admission)
        await _Site(runner, listener, context).start()
    except OSError as error:
        raise BadInput(cannot_listen(address, error, option)) from error
    return Address(address.host, listener.getsockname()[1])


class _Site(web.BaseSite):
    """As aiohttp's `SockSite`, but through `serve`."""

    def __init__(self, runner: web.AppRunner, listener: Listener, context: ssl.SSLContext | None) -> None:
        super().__init__(runner, ssl_context=context)
        self._listener = listener

    @property
    def name(self) -> str:
        return str(Address(*self._listener.getsockname()[:2]))

    async def start(self) -> None:
        await super().start()
        assert self._runner.server
        self._server = cast(
            asyncio.Server, await serve(self._listener, self._runner.server, self._ssl_context)
        )


def cannot_listen(address: Address, error: OSError, option: str = "listen") -> str:
    if error.errno == errno.EADDRINUSE:
        return f"port {address.port} is already in use on {address.host}; choose another with --{option}"
    if error.errno == errno.EACCES and address.port >= 1024:  # Windows keeps ranges for itself.
        return f"the system or another program keeps port {address.port}; choose another with --{option}"
    if error.errno == errno.EACCES:
        return f"this user may not listen on port {address.port}; give --{option} a port from 1024 up"
    return f"cannot listen on {address}: {error_words(error)}; give --{option} an address of this machine"


@web.middleware
async def _expected_errors(request: web.Request, handler: Handler) -> web.StreamResponse:
    try:
        return await handler(request)
    except Refused as error:
        raise web.HTTPForbidden(text=str(error)) from error
    except ProtocolError as error:
        raise web.HTTPBadRequest(text=str(error)) from error
    except (DiskFault, ConnectionError) as error:
        raise web.HTTPServiceUnavailable(text=str(error)) from error


def caller(request: web.Request) -> DeviceId:
    """The enrolled device behind a request. Anyone else is turned away."""
    device = device_of(request.get_extra_info("peercert"))
    if device is None:
        raise web.HTTPForbidden(text="only enrolled devices are served; join with an invite")
    return device


def caller_host(request: web.Request) -> str | None:
    """Unlike `request.remote`, this keeps the interface without which a link-local address leads nowhere."""
    match request.get_extra_info("peername"):
        case (str(host), _, _, int(scope)) if scope:
            return f"{host.partition('%')[0]}%{socket.if_indextoname(scope)}"
        case (str(host), _, _, _) if "." in host:  # An IPv4 caller of a listener on [::].
            return host.removeprefix("::ffff:")
    return request.remote


def segment_handler(
    read: Callable[[web.Request, list[Digest]], Awaitable[list[bytes]]], at_once: int
) -> Handler:
    """For both routes. Each segment or batch that is being sent is in memory, so only so many are.

    `read` gives as many as it can, from the first on, and no more than a batch holds.
    """
    places = asyncio.Semaphore(at_once)

    async def handle(request: web.Request) -> web.StreamResponse:
        if "digest" in request.match_info:
            digests = [bytes.fromhex(request.match_info["digest"])]
        else:
            question = await request.clone(client_max_size=_LONGEST_QUESTION_BYTES).read()
            digests = wire.decode(question, BatchQuestion).digests
        if places.locked():
            raise web.HTTPServiceUnavailable(
                text=f"{at_once} segments are being sent; try again", headers={"Retry-After": "1"}
            )
        async with places:
            response, body = _segment_response(request, b"".join(await read(request, digests)))
            try:
                async with asyncio.timeout(SLOWEST_SEND_S):
                    await response.prepare(request)
                    for start in range(0, len(body), _PIECE_BYTES):
                        await response.write(body[start : start + _PIECE_BYTES])
                    await response.write_eof()
            except (TimeoutError, ConnectionError):
                if request.transport:
                    request.transport.abort()
        return response

    return handle


def _segment_response(request: web.Request, data: bytes) -> tuple[web.StreamResponse, memoryview]:
    """For the segment, or the part of it that a Range header names."""
    if not data:
        raise web.HTTPNotFound(text="no sound copy of that segment is here")
    response, body = web.StreamResponse(headers={"Accept-Ranges": "bytes"}), memoryview(data)
    if part := asked_range(request, len(data)):
        response.set_status(206)
        response.headers["Content-Range"] = f"bytes {part[0]}-{part[1] - 1}/{len(data)}"
        body = body[part[0] : part[1]]
    response.content_length = len(body)
    return response, body


def asked_range(request: web.Request, size_bytes: int) -> tuple[int, int] | None:
    """Where it starts and stops. None if the whole is to be sent, as RFC 9110 allows for several ranges."""
    unit, equals, ranges = request.headers.get("Range", "").partition("=")
    if unit.lower() != "bytes" or not equals or not size_bytes:
        return None
    try:
        spans = [_span(one.strip(), size_bytes) for one in ranges.split(",") if one.strip()]
    except ValueError:
        spans = []
    if not (parts := [(start, stop) for start, stop in spans if start < stop]):
        raise web.HTTPRequestRangeNotSatisfiable(headers={"Content-Range": f"bytes */{size_bytes}"})
    return parts[0] if len(parts) == 1 else None


def _span(text: str, size_bytes: int) -> tuple[int, int]:
    """Empty if it lies outside the file. aiohttp's own parser takes `-0` for the whole."""
    if text == "-" or not (found := _BYTE_RANGE.fullmatch(text)):
        raise ValueError(text)
    # `int` refuses thousands of digits, and twenty are past the end of any file.
    first, last = (int(digits.lstrip("0")[:20] or 0) if digits else None for digits in found.groups())
    if first is None:
        return max(0, size_bytes - (last or 0)), size_bytes
    if last is not None and last < first:
        raise ValueError(text)
    return first, size_bytes if last is None else min(last + 1, size_bytes)
