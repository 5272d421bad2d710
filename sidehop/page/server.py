"""Serving the page to its owner, and to nobody else.

Published scripts run on other loopback ports and names, which share cookies. So the secret is in the
address, and the page has an origin to itself.
"""

import hmac
import inspect
import logging
import secrets
from collections.abc import AsyncIterator, Callable
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from importlib.resources import files
from pathlib import Path
from typing import Annotated, Any, get_type_hints

import msgspec
from aiohttp import web

from agent.adapters.membership import PAGE_FILE
from agent.adapters.run import RunningAgent
from machine.files import write_private
from machine.network.browser import PAGE_GUARDS, asset_handler, with_headers
from machine.network.web import Route, guarded_app, listen
from machine.network.web import running as running_app
from machine.tasks import Tasks
from protocol.address import Address
from protocol.errors import BadInput, DiskFault, SidehopError
from sidehop.cli.local.server import Operations
from sidehop.page.desktop.notices import Notices
from sidehop.page.operations import PageOperations
from sidehop.page.totals import Totals
from sidehop.page.viewer import running_viewer
from sidehop.page.words import plain

log = logging.getLogger(__name__)

HOST = "127.0.0.1"


class PageAddress(msgspec.Struct):
    """Kept in the state folder, so that a bookmark or an open tab outlasts a restart."""

    port: Annotated[int, msgspec.Meta(ge=0, le=65_535)] = 0
    secret: Annotated[str, msgspec.Meta(pattern=r"^[\w-]{22,}$")] = msgspec.field(
        default_factory=lambda: secrets.token_urlsafe(16)
    )


@asynccontextmanager
async def running_page(running: RunningAgent, folder: Path, local: Operations) -> AsyncIterator[Operations]:
    """Yields the local operations, with `page` added, which gives its address."""
    async with AsyncExitStack() as stack:
        agent, tasks = running.agent, Tasks()
        stack.push_async_callback(tasks.stop)
        totals = Totals(agent)
        stack.callback(totals.close)
        Notices(agent, tasks)
        viewer = await stack.enter_async_context(running_viewer(agent))
        operations = PageOperations(running, folder, local, tasks, totals, viewer).by_name()
        address = _saved_address(folder)
        runner = await stack.enter_async_context(running_app(page_app(operations, address)))
        await _listen(runner, folder, address)
        yield {**local, "page": lambda: f"http://{HOST}:{address.port}/{address.secret}/"}


def page_app(operations: Operations, address: PageAddress) -> web.Application:
    def owner(request: web.Request) -> None:
        headers, host = request.headers, f"{HOST}:{address.port}"
        offered = request.match_info["secret"].encode(errors="replace")
        if not (
            hmac.compare_digest(offered, address.secret.encode())
            and headers.get("Host") == host
            and headers.get("Origin", f"http://{host}") == f"http://{host}"
            and headers.get("Sec-Fetch-Site", "none") in ("none", "same-origin")
        ):
            raise web.HTTPForbidden(text="this is not the page's address; `sidehop open` opens it")

    async def call(request: web.Request) -> web.Response:
        if not (operation := operations.get(request.match_info["operation"])):
            raise web.HTTPNotFound
        if request.content_type != "application/json":  # No form can send that.
            raise web.HTTPUnsupportedMediaType
        try:
            result = operation(**_arguments(operation, await request.read()))
            result = await result if inspect.isawaitable(result) else result
        except SidehopError as error:
            body = plain(str(error)).encode(errors="backslashreplace")
            return web.Response(status=400 if isinstance(error, BadInput) else 409, body=body)
        return web.Response(body=msgspec.json.encode(result), content_type="application/json")

    async def elsewhere(request: web.Request) -> web.Response:
        raise web.HTTPFound(f"/{address.secret}/")

    assets = {one.name: one for one in (files(__package__) / "assets").iterdir()}
    assets |= {"": assets["page.html"], "text.js": files("coordinator") / "dashboard" / "text.js"}
    routes = [Route("GET", f"/{{secret}}/{name}", asset_handler(one), owner) for name, one in assets.items()]
    routes += [Route("POST", "/{secret}/{operation}", call, owner)]
    routes += [Route("GET", "/{secret:[^/]*}", elsewhere, owner)]
    return with_headers(guarded_app(routes, 2**16), PAGE_GUARDS)


def _arguments(operation: Callable[..., object], body: bytes) -> dict[str, Any]:
    try:
        given, kinds = (
            msgspec.json.decode(body, type=dict[str, Any]),
            get_type_hints(operation, None, None, True),
        )
        inspect.signature(operation).bind(**given)
        return {name: msgspec.convert(value, kinds[name]) for name, value in given.items()}
    except (msgspec.DecodeError, TypeError, UnicodeError, RecursionError) as error:
        raise BadInput(f"the page asked for something unknown ({error}); reload it") from error


def _saved_address(folder: Path) -> PageAddress:
    with suppress(OSError, ValueError, msgspec.DecodeError):
        return msgspec.json.decode((folder / PAGE_FILE).read_bytes(), type=PageAddress)
    return PageAddress()


async def _listen(runner: web.AppRunner, folder: Path, address: PageAddress) -> None:
    """Whatever took the old port may have been sent the old secret by an open tab, so both change."""
    if address.port:
        with suppress(BadInput):
            await listen(runner, Address(HOST, address.port), None)
            return
        log.warning("the page's port %d is taken; `sidehop open` opens its new address", address.port)
    address.secret, address.port = PageAddress().secret, (await listen(runner, Address(HOST, 0), None)).port
    try:
        write_private(folder / PAGE_FILE, msgspec.json.encode(address))
    except DiskFault as fault:
        log.warning("the page's address holds for this run only: %s", fault)
