"""Running until stopped, and answering the command line meanwhile."""

import asyncio
import hmac
import inspect
import logging
import os
import secrets
import signal
import sys
import threading
import traceback
from collections.abc import Callable, Coroutine, Mapping
from contextlib import suppress
from typing import Any

import msgspec
from aiohttp import web

from machine.files import write_private
from machine.network.web import Route, guarded_app, listening
from protocol.address import Address
from protocol.errors import BadInput, SidehopError
from sidehop.cli.local.client import ControlFile
from sidehop.cli.local.state_folder import StateFolder
from sidehop.cli.output import emit_json
from sidehop.cli.output.logs import start_logging

log = logging.getLogger(__name__)

Operations = Mapping[str, Callable[..., Any]]

LIFELINE = "SIDEHOP_LIFELINE"
"""With this set, the program stops when its standard input closes, and so cannot outlive its parent."""


def run_until_stopped(main: Coroutine[Any, Any, None]) -> None:
    start_logging()
    with suppress(asyncio.CancelledError):
        asyncio.run(_supervise(main))


async def _supervise(main: Coroutine[Any, Any, None]) -> None:
    loop = asyncio.get_running_loop()
    loop.set_exception_handler(_log_unexpected)
    task = asyncio.create_task(main)

    def stop(*_: object) -> None:
        with suppress(RuntimeError):  # The loop has already closed.
            loop.call_soon_threadsafe(lambda: task.cancelling() or task.cancel())

    def stop_at_end_of_input() -> None:
        while os.read(sys.stdin.fileno(), 1024):
            pass
        stop()

    for number in (signal.SIGINT, signal.SIGTERM):
        try:
            loop.add_signal_handler(number, stop)
        except NotImplementedError:  # Windows
            signal.signal(number, stop)
    if os.environ.get(LIFELINE):
        threading.Thread(target=stop_at_end_of_input, daemon=True).start()
    await task


def _log_unexpected(loop: asyncio.AbstractEventLoop, context: dict[str, Any]) -> None:
    """All but two harmless failures of asyncio to close a connection that was reset.

    It closes one twice if that happens amid a send (CPython's gh-156512), and on Windows it shuts one down.
    """
    error = context.get("exception")
    frames = (
        traceback.extract_tb(error.__traceback__) if isinstance(error, AttributeError | OSError) else None
    )
    if not frames or frames[-1].name != "_call_connection_lost":
        loop.default_exception_handler(context)


async def answer_locally(folder: StateFolder, operations: Operations, *, announce: bool) -> None:
    """Serve whoever can read the state folder. The control file's arrival means ready.

    An operation goes on if its caller goes away, so that no work depends on a terminal.
    """
    secret, stopped = secrets.token_urlsafe(32), asyncio.Event()
    running: set[asyncio.Task[Any]] = set()
    operations = {**operations, "stop": stopped.set}

    def knows_secret(request: web.Request) -> None:
        offered = request.headers.get("Authorization", "").encode(errors="replace")
        if not hmac.compare_digest(offered, f"Bearer {secret}".encode()):
            raise web.HTTPUnauthorized

    async def handle(request: web.Request) -> web.Response:
        if request.match_info["operation"] not in operations:
            raise web.HTTPNotFound
        try:
            result = operations[request.match_info["operation"]](**msgspec.json.decode(await request.read()))
            if inspect.iscoroutine(result):
                running.add(task := asyncio.create_task(result))
                task.add_done_callback(running.discard)
                result = await _outlasting_caller(task)
            return web.Response(body=msgspec.json.encode(result))
        except SidehopError as error:
            body = str(error).encode(errors="backslashreplace")
            return web.Response(status=400 if isinstance(error, BadInput) else 409, body=body)

    app = guarded_app([Route("POST", "/{operation}", handle, knows_secret)], 2**20)
    async with listening(app, Address("127.0.0.1", 0), abandon=True) as address:
        write_private(folder.control_file, msgspec.json.encode(ControlFile(address.port, secret)))
        try:
            if announce:
                status = operations["status"]()
                emit_json(await status if inspect.isawaitable(status) else status)
            await stopped.wait()
        finally:
            with suppress(OSError):
                folder.control_file.unlink()
            for task in running:
                task.cancel()
            await asyncio.gather(*running, return_exceptions=True)


async def _outlasting_caller(task: asyncio.Task[Any]) -> Any:
    try:
        await asyncio.wait([task])
    except asyncio.CancelledError:
        task.add_done_callback(_log_failure)
        raise
    return task.result()


def _log_failure(task: asyncio.Task[Any]) -> None:
    if not task.cancelled() and (error := task.exception()):
        trace = None if isinstance(error, SidehopError) else error
        log.error("a command that was left running has failed: %s", error, exc_info=trace)
