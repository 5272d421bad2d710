"""The coordinator's routes."""

import asyncio
import logging
from collections import Counter, defaultdict

from aiohttp import web
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey

from coordinator.adapters.authority import Authority
from coordinator.adapters.pacing import PacedConnection, Pacer
from coordinator.admin import erase
from coordinator.connection import ConnectionHandler
from coordinator.coordinator import Coordinator
from coordinator.dashboard.routes import health_response
from coordinator.fleet.plausible import longest_frame_bytes
from coordinator.scheduling import in_turns
from machine.network.frames import FrameChannel
from machine.network.web import BATCH_ROUTE, SEGMENT_ROUTE, Route, caller, guarded_app, segment_handler
from machine.segment_files import SegmentFiles
from protocol import identity, wire
from protocol.errors import JobFailed, Unreachable
from protocol.identity import DeviceId
from protocol.invite import Join
from protocol.manifest import Digest

log = logging.getLogger(__name__)

MAX_SENDING = 256
MAX_SENDING_TO_ONE = 32
MAX_UNPLACED = 2
"""Of one device's control connections that have not said hello, or have been hung up on."""
MESSAGES_PER_S = 500
_HEARTBEAT_S = 150.0
_MAX_JOIN_BYTES = 4096


def coordinator_app(coordinator: Coordinator, authority: Authority, files: SegmentFiles) -> web.Application:
    pacer = Pacer()
    connections = defaultdict[DeviceId, dict[ConnectionHandler, web.Request]](dict)
    sending = Counter[DeviceId]()

    async def fleet(request: web.Request) -> web.Response:
        return web.Response(body=authority.credentials.fleet_pem)

    async def join(request: web.Request) -> web.Response:
        joining = wire.decode(await request.read(), Join)
        key = Ed25519PublicKey.from_public_bytes(joining.public_key)
        label = "".join(filter(str.isprintable, joining.label))
        if coordinator.invites.redeem(joining.secret, device := identity.device_id(key), label):
            coordinator.history.note("join", device)
            log.info("device %s joined, as %r", device, label)
        return web.Response(body=identity.device_certificate(authority.key, key))

    async def control(request: web.Request) -> web.StreamResponse:
        device = coordinator.fleet.member(caller(request))
        # With room for the catalogue to grow. Past that, the agent dials again and gets a new limit.
        longest_bytes = min(wire.MAX_FRAME_BYTES, 2 * longest_frame_bytes(coordinator.known_segments))
        socket = web.WebSocketResponse(heartbeat=_HEARTBEAT_S, max_msg_size=longest_bytes, compress=False)
        await socket.prepare(request)
        connection = PacedConnection(channel := FrameChannel(socket), pacer)
        handler, count = ConnectionHandler(coordinator, device, connection), 0
        own = connections[device.id]
        own[handler] = request
        for oldest in [one for one in own if not one.has_place][:-MAX_UNPLACED]:
            if transport := own.pop(oldest).transport:
                transport.abort()
        try:
            while True:
                await in_turns(handler.take(await channel.receive()))
                connection.flush()
                # A device that floods is slowed down, so that other devices get their turn.
                if (count := count + 1) % 10 == 0:
                    await asyncio.sleep(10 / MESSAGES_PER_S)
        except Unreachable:
            pass
        except JobFailed as error:
            log.warning("hanging up on device %s: %s", device.id, error)
        finally:
            own.pop(handler, None)
            handler.close()
            connection.flush()
            await channel.close()
        return socket

    async def read(request: web.Request, digests: list[Digest]) -> list[bytes]:
        return await asyncio.to_thread(files.read_batch, digests)

    send_segment = segment_handler(read, MAX_SENDING)

    async def segment(request: web.Request) -> web.StreamResponse:
        if sending[device := caller(request)] >= MAX_SENDING_TO_ONE:
            text = f"{MAX_SENDING_TO_ONE} segments are being sent to this device; try again"
            raise web.HTTPServiceUnavailable(text=text, headers={"Retry-After": "1"})
        sending[device] += 1
        try:
            return await send_segment(request)
        finally:
            sending[device] -= 1

    async def health(request: web.Request) -> web.Response:
        return health_response(coordinator)

    async def leave(request: web.Request) -> web.Response:
        if (device := caller(request)) in coordinator.fleet.devices:
            if coordinator.fleet.devices[device].is_cloned and not coordinator.fleet.devices[device].revoked:
                raise web.HTTPServiceUnavailable(
                    text="another agent runs as this device, and would be shut out too"
                )
            erase(coordinator, device)
            log.info("a device left, and its data is erased")
        return web.Response()

    def member(request: web.Request) -> None:
        coordinator.fleet.member(caller(request))

    routes = [
        Route("GET", "/v1/health", health, None),
        Route("GET", "/v1/fleet", fleet, None),
        Route("POST", "/v1/join", join, None),
        Route("POST", "/v1/leave", leave, caller),  # A revoked device too has the right to be forgotten.
        Route("GET", "/v1/control", control, member),
        Route("GET", SEGMENT_ROUTE, segment, member),
        Route("POST", BATCH_ROUTE, segment, member),
    ]
    return guarded_app(routes, _MAX_JOIN_BYTES)
