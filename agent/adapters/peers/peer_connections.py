"""Connections to peers: each is an open WebSocket.

`--peer`, mDNS and beacons only suggest addresses. Dialling one proves who is there, tells the other side
too, shows when the contact ends, and carries `notify`.
"""

import asyncio
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from itertools import chain

from aiohttp import web

from agent.adapters.https import FleetClient
from agent.ports import ContactListener
from machine.network.client import LINK_ERRORS, link_fault
from machine.network.frames import FrameChannel
from machine.network.tls import device_of
from machine.network.web import caller, caller_host
from machine.tasks import Tasks, outlasting_bugs
from protocol.address import Address
from protocol.errors import Unreachable
from protocol.identity import ANY_DEVICE_NAME, DeviceId, device_name

HEARTBEAT_S = 10.0
MAX_DIALLED = 512
MAX_CONNECTIONS_PER_PEER = 8
_DIAL_S = 5.0
_STEADY_S = 1.0
"""A shorter connection is no meeting: a peer that has too many accepts one, and then hangs up."""
_NOTIFY = b"hail"


@dataclass(eq=False)
class _Connection:
    channel: FrameChannel
    address: Address
    is_dialled: bool
    is_on_demand: bool = False

    @property
    def interface(self) -> str:
        """Known only for a link-local address, which is what direct links have."""
        return self.address.host.partition("%")[2]


class PeerConnections:
    """Dials and accepts peers, and counts each as in contact while it has a connection."""

    def __init__(self, client: FleetClient, device: DeviceId, own_port: Callable[[], int]) -> None:
        self.own_port = own_port
        """Where this device's peer server listens. For port 0 that is known only once it does."""
        self.unanswered: dict[Address, str] = {}
        """Why the last call failed, for each `--peer` that is not connected."""
        self._client = client
        self._device = device
        self._listener: ContactListener | None = None
        self._connections: dict[DeviceId, list[_Connection]] = {}
        self._dialling: dict[Address, asyncio.Event] = {}
        """The event hurries that address's task, which stops once it is no longer listed here."""
        self._fixed: set[Address] = set()
        self._tasks = Tasks()

    def listen(self, listener: ContactListener) -> None:
        self._listener = listener
        for peer in self._connections:
            listener.sighted(peer)

    def notify(self, peer: DeviceId) -> None:
        for connection in self._connections.get(peer, [])[-1:]:
            connection.channel.send(_NOTIFY)

    def address_of(self, peer: DeviceId) -> Address | None:
        """An address that this device dialled is known to work. One that called in may be firewalled."""
        connections = sorted(self._connections.get(peer, []), key=lambda connection: connection.is_dialled)
        return connections[-1].address if connections else None

    def peers_on(self, interface: str) -> list[DeviceId]:
        return [
            peer
            for peer, connections in self._connections.items()
            if any(one.interface == interface for one in connections)
        ]

    async def call(self, peer: DeviceId, address: Address) -> None:
        try:
            _, channel = await self._connect(address, device_name(peer))
        except LINK_ERRORS as error:
            raise Unreachable(f"{address}: {link_fault(error)}") from error
        self._tasks.spawn(self._hold_open(peer, _Connection(channel, address, True, is_on_demand=True)))
        await asyncio.sleep(0)  # The task's first step lists the connection.

    def hang_up(self, peer: DeviceId) -> None:
        for connection in self._connections.get(peer, []):
            if connection.is_on_demand:
                connection.channel.hang_up()

    def cut(self, interface: str) -> None:
        """Hang up every connection over a direct link that is going down."""
        for connection in chain(*self._connections.values()):
            if connection.interface == interface:
                connection.channel.hang_up()

    def dial(self, address: Address, *, for_good: bool = False) -> None:
        """Keep in touch with whichever device is at this address, starting now."""
        if for_good:
            self._fixed.add(address)
        if address in self._dialling:
            self._dialling[address].set()
        elif len(self._dialling) < MAX_DIALLED:
            hurry = self._dialling[address] = asyncio.Event()
            self._tasks.spawn(self._keep_dialling(address, hurry))

    def forget(self, address: Address) -> None:
        """Stop dialling. A connection that is open stays so while the peer answers."""
        if address not in self._fixed:
            self._dialling.pop(address, None)

    async def accept(self, request: web.Request) -> web.StreamResponse:
        peer, host, port = caller(request), caller_host(request), request.query.get("port", "")
        if not (port.isdecimal() and len(port) <= 5 and 0 < int(port) < 65_536 and host):
            raise web.HTTPBadRequest(text="give the port that you listen on")
        socket = web.WebSocketResponse(heartbeat=HEARTBEAT_S, max_msg_size=64)
        await socket.prepare(request)
        await self._hold_open(peer, _Connection(FrameChannel(socket), Address(host, int(port)), False))
        return socket

    async def close(self) -> None:
        for connection in chain(*self._connections.values()):
            connection.channel.hang_up()
        await self._tasks.stop()

    async def _keep_dialling(self, address: Address, hurry: asyncio.Event) -> None:
        loop = asyncio.get_running_loop()
        last_met_s = loop.time()
        while self._dialling.get(address) is hurry:
            hurry.clear()
            with outlasting_bugs(), suppress(*LINK_ERRORS):
                try:
                    peer, channel = await self._connect(address, ANY_DEVICE_NAME)
                except LINK_ERRORS as error:
                    if address in self._fixed:
                        self.unanswered[address] = link_fault(error)
                    raise
                self.unanswered.pop(address, None)
                opened_s = loop.time()
                await self._hold_open(peer, _Connection(channel, address, True))
                if peer == self._device:
                    return
                if loop.time() - opened_s >= _STEADY_S:
                    last_met_s = loop.time()
            # A peer that was just here is likely to be back soon. One long gone costs a dial in 15 s.
            with suppress(TimeoutError):
                async with asyncio.timeout(min(15.0, 0.25 + (loop.time() - last_met_s) / 10)):
                    await hurry.wait()

    async def _connect(self, address: Address, name: str) -> tuple[DeviceId | None, FrameChannel]:
        async with asyncio.timeout(_DIAL_S):
            socket = await self._client.socket(
                address, name, f"presence?port={self.own_port()}", heartbeat=HEARTBEAT_S, max_msg_size=64
            )
        return device_of(socket.get_extra_info("peercert")), FrameChannel(socket)

    async def _hold_open(self, peer: DeviceId | None, connection: _Connection) -> None:
        if (
            peer is None
            or peer == self._device
            or len(self._connections.get(peer, [])) >= MAX_CONNECTIONS_PER_PEER
        ):
            await connection.channel.close()
            return
        self._connections.setdefault(peer, []).append(connection)
        try:
            with suppress(Unreachable):
                while True:
                    if self._listener:
                        self._listener.sighted(peer)
                    await connection.channel.receive()
        finally:
            self._connections[peer].remove(connection)
            if not self._connections[peer]:
                del self._connections[peer]
                if self._listener:
                    self._listener.lost(peer)
            await connection.channel.close()
