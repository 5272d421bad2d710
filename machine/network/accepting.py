"""Handing a listener's connections to the event loop.

Windows's event loop closes a listening socket for good when one caller resets its connection before it is
accepted (python/cpython#93821), and never calls `Listener.accept`. There, connections are accepted here.
"""

import asyncio
import logging
import select
import socket
import ssl
import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

from machine.network.listener import BACKLOG, Listener
from machine.network.socket_errors import error_words

log = logging.getLogger(__name__)

RETRY_S = 1.0

MakeProtocol = Callable[[], asyncio.BaseProtocol]


async def serve(
    listener: Listener, make_protocol: MakeProtocol, context: ssl.SSLContext | None = None
) -> "asyncio.Server | Acceptor":
    """Closing what this returns closes the listener, and leaves its connections open."""
    if sys.platform == "win32":
        return Acceptor(listener, make_protocol, context)
    loop = asyncio.get_running_loop()
    return await loop.create_server(make_protocol, sock=listener, ssl=context, backlog=BACKLOG)


class Acceptor:
    """Accepts until it is closed, whatever one connection does. A thread waits for callers."""

    def __init__(
        self, listener: Listener, make_protocol: MakeProtocol, context: ssl.SSLContext | None
    ) -> None:
        listener.setblocking(False)
        self._listener, self._make_protocol, self._context = listener, make_protocol, context
        self._loop = asyncio.get_running_loop()
        self._thread = ThreadPoolExecutor(1, "listener")
        self._woken, self._waker = socket.socketpair()
        self._handshakes: set[asyncio.Task[None]] = set()
        self._accepting = asyncio.create_task(self._accept_all())
        # If the loop ends first, the thread would keep the process from exiting.
        self._accepting.add_done_callback(lambda _: self.close())

    def close(self) -> None:
        for task in (self._accepting, *self._handshakes):
            task.cancel()
        self._waker.close()
        self._thread.shutdown()  # No socket may be closed while `select` has it.
        self._woken.close()
        self._listener.close()

    async def _accept_all(self) -> None:
        while True:
            try:
                connection, _ = self._listener.accept()
            except BlockingIOError:
                waited = [self._listener, self._woken]
                await self._loop.run_in_executor(self._thread, select.select, waited, (), ())
            except ConnectionError:
                await asyncio.sleep(0)
            except OSError as error:
                log.warning("cannot accept a connection: %s", error_words(error))
                await asyncio.sleep(RETRY_S)
            else:
                self._handshakes.add(task := asyncio.create_task(self._hand_over(connection)))
                task.add_done_callback(self._handshakes.discard)
                await asyncio.sleep(0)

    async def _hand_over(self, connection: socket.socket) -> None:
        try:
            connection.getpeername()
        except OSError:  # It was reset while it waited.
            connection.close()
            return
        with suppress(OSError):  # A failed handshake closes its connection.
            await self._loop.connect_accepted_socket(self._make_protocol, connection, ssl=self._context)
