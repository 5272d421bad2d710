"""Serving peers on a direct link, for as long as it is up."""

import asyncio
import errno
import ssl
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from dataclasses import dataclass

from aiohttp import web

from agent.adapters.peers.peer_connections import PeerConnections
from agent.radio.ports import RadioFault

_TRIES = 40


@dataclass(eq=False)
class DirectServer:
    """Has the peer server listen on a direct link too, and cuts that link's connections at its end."""

    host: str
    """This device's link-local address."""
    _context: ssl.SSLContext
    _connections: PeerConnections
    _runner: Callable[[], web.AppRunner]

    @asynccontextmanager
    async def serving_on(self, interface: str) -> AsyncIterator[None]:
        site = await self._listen(interface)
        try:
            yield
        finally:
            self._connections.cut(interface)
            await site.stop()

    async def _listen(self, interface: str) -> web.TCPSite:
        runner, port = self._runner(), self._connections.own_port()
        for tries_left in reversed(range(_TRIES)):
            site = web.TCPSite(runner, f"{self.host}%{interface}", port, ssl_context=self._context)
            try:
                await site.start()
                break
            except OSError as error:
                # With --listen [::], the agent serves on every link already.
                if error.errno == errno.EADDRINUSE and any(host == "::" for host, *_ in runner.addresses):
                    break
                await site.stop()
                if not tries_left:
                    fix = "check that IPv6 is not disabled there"
                    raise RadioFault(f"cannot listen on {interface} ({error})", fix) from error
            await asyncio.sleep(0.25)  # A new address is tentative until the kernel has checked for a twin.
        return site
