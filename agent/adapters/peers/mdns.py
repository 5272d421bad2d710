"""Finding addresses by mDNS. The advert has a random name; who is behind it is learned over TLS."""

import asyncio
import hashlib
import hmac
import logging
import secrets
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager, suppress

from zeroconf import Error, IPVersion, ServiceStateChange, Zeroconf
from zeroconf.asyncio import AsyncServiceBrowser, AsyncServiceInfo, AsyncZeroconf

from agent.adapters.peers.peer_connections import MAX_DIALLED, PeerConnections
from agent.adapters.wifi.lan import SystemLan
from machine.tasks import Tasks, outlasting_bugs
from protocol.address import Address

log = logging.getLogger(__name__)
# zeroconf warns, with a traceback, of each send on a network that has just gone, and `run` deals with that.
logging.getLogger("zeroconf").setLevel(logging.ERROR)

SERVICE = "_sidehop._tcp.local."
# No portable event says that a laptop has joined another network, so the addresses are compared this often.
NETWORK_CHECK_S = 5.0
ANNOUNCE_EVERY_S = 60.0
"""A browser asks again only after an hour, so loss or a mended partition would hide peers that long."""
LOOKUP_S = 20.0
MAX_HOSTS = 16
"""Addresses taken from one advert. Anyone on the network can send a copy of it with other addresses."""


class Mdns:
    """Advertises this device on its local networks, and has the fleet's other adverts dialled."""

    def __init__(self, connections: PeerConnections, listen: Address, fleet_fingerprint: bytes) -> None:
        self._connections = connections
        self._listen = listen
        self._lan = SystemLan(listen.host)
        self._fleet_fingerprint = fleet_fingerprint
        self._own_name = ""
        self._found: dict[str, list[Address]] = {}
        self._lookups: dict[str, asyncio.Task[None]] = {}

    async def run(self) -> None:
        """Advertise and browse on the local networks that the agent listens on, as they come and go."""
        while True:
            with outlasting_bugs():
                await self._serve(self._lan.own_hosts())
                continue
            await asyncio.sleep(NETWORK_CHECK_S)

    async def _serve(self, hosts: list[str]) -> None:
        """Until the addresses change."""
        async with AsyncExitStack() as stack:
            if not hosts:
                log.warning("mDNS has no IPv4 interface to use at %s", self._listen.host)
            else:
                try:
                    await stack.enter_async_context(self._active(hosts))
                except (OSError, RuntimeError, Error) as error:
                    log.warning("mDNS cannot start (%s); name peers with --peer instead", error)
            while self._lan.own_hosts() == hosts:
                await asyncio.sleep(NETWORK_CHECK_S)

    @asynccontextmanager
    async def _active(self, hosts: list[str]) -> AsyncIterator[None]:
        nonce = secrets.token_hex(6)
        label = f"{nonce}-{self._tag(nonce)}"
        self._own_name = f"{label}.{SERVICE}"
        advert = AsyncServiceInfo(
            SERVICE, self._own_name, port=self._listen.port, parsed_addresses=hosts, server=f"{label}.local."
        )
        async with (
            AsyncZeroconf(interfaces=hosts, ip_version=IPVersion.V4Only) as zeroconf,
            AsyncServiceBrowser(zeroconf.zeroconf, SERVICE, handlers=[self._changed]),
        ):
            announcing = Tasks()
            try:
                # A random name needs no probing for conflicts, which would cost a second.
                await zeroconf.async_register_service(advert, cooperating_responders=True)
                announcing.spawn(_keep_announcing(zeroconf, advert))
                yield
            finally:
                await announcing.stop()
                for name in [*self._found, *self._lookups]:
                    self._drop(name)

    def _tag(self, nonce: str) -> str:
        """Lets members pass over other fleets' adverts, with nothing that stays the same between runs."""
        return hmac.new(self._fleet_fingerprint, nonce.encode(), hashlib.sha256).hexdigest()[:12]

    def _changed(
        self, zeroconf: Zeroconf, service_type: str, name: str, state_change: ServiceStateChange
    ) -> None:
        nonce, _, tag = name.removesuffix("." + service_type).partition("-")
        if state_change is ServiceStateChange.Removed:
            self._drop(name)
        elif name == self._own_name or tag != self._tag(nonce):
            return
        elif name not in self._lookups and len(self._lookups) < MAX_DIALLED:
            self._lookups[name] = asyncio.create_task(self._look_up(zeroconf, name))

    async def _look_up(self, zeroconf: Zeroconf, name: str) -> None:
        info = AsyncServiceInfo(SERVICE, name)
        try:
            if await info.async_request(zeroconf, 1000 * LOOKUP_S) and info.port:
                hosts = info.parsed_addresses(IPVersion.V4Only)[:MAX_HOSTS]
                # Release 0.1.0 also lists its VPN and cellular addresses.
                self._place(name, [Address(host, info.port) for host in hosts if self._lan.leads_to(host)])
        finally:
            self._lookups.pop(name, None)

    def _drop(self, name: str) -> None:
        if lookup := self._lookups.pop(name, None):
            lookup.cancel()
        self._place(name, [])

    def _place(self, name: str, addresses: list[Address]) -> None:
        """These replace what the advert gave before. With too many adverts, the stalest goes."""
        stale = self._found.pop(name, [])
        if addresses:
            self._found[name] = addresses
        if len(self._found) > MAX_DIALLED:
            stale += self._found.pop(next(iter(self._found)))
        for address in stale:
            # A restarted peer is at the same address under a new name.
            if not any(address in found for found in self._found.values()):
                self._connections.forget(address)
        for address in addresses:
            self._connections.dial(address)


async def _keep_announcing(zeroconf: AsyncZeroconf, advert: AsyncServiceInfo) -> None:
    while True:
        await asyncio.sleep(ANNOUNCE_EVERY_S)
        with suppress(OSError, Error):
            await (await zeroconf.async_update_service(advert))
