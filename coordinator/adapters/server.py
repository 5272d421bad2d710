"""The coordinator's routes."""

import asyncio
import logging

from aiohttp import web
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey

from coordinator.adapters.authority import Authority
from coordinator.adapters.pacing import PacedConnection, Pacer
from coordinator.admin import erase
from coordinator.connection import ConnectionHandler
from coordinator.coordinator import Coordinator
from coordinator.dashboard.routes import health_response
from machine.network.frames import FrameChannel
from machine.network.web import SEGMENT_ROUTE, Route, caller, guarded_app, segment_handler
from machine.segment_files import SegmentFiles
from protocol import identity, wire
from protocol.errors import JobFailed, Unreachable
from protocol.invite import Join
from protocol.manifest import Digest

log = logging.getLogger(__name__)

MAX_SENDING = 256
MESSAGES_PER_S = 500
_HEARTBEAT_S = 150.0
_MAX_JOIN_BYTES = 4096


def coordinator_app(coordinator: Coordinator, authority: Authority, files: SegmentFiles) -> web.Application:
    pacer = Pacer()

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
        socket = web.WebSocketResponse(heartbeat=_HEARTBEAT_S, max_msg_size=wire.MAX_FRAME_BYTES)
        await socket.prepare(request)
        connection = PacedConnection(channel := FrameChannel(socket), pacer)
        handler, count = ConnectionHandler(coordinator, device, connection), 0
        try:
            while True:
                handler.receive(await channel.receive())
                connection.flush()
                # A device that floods is slowed down, so that other devices get their turn.
                if (count := count + 1) % 10 == 0:
                    await asyncio.sleep(10 / MESSAGES_PER_S)
        except Unreachable:
            pass
        except JobFailed as error:
            log.warning("hanging up on device %s: %s", device.id, error)
        finally:
            handler.close()
            connection.flush()
            await channel.close()
        return socket

    async def read(request: web.Request, digest: Digest) -> bytes | None:
        return await asyncio.to_thread(files.read, digest)

    async def health(request: web.Request) -> web.Response:
        return health_response(coordinator)

    async def leave(request: web.Request) -> web.Response:
        if (device := caller(request)) in coordinator.fleet.devices:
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
        Route("GET", SEGMENT_ROUTE, segment_handler(read, MAX_SENDING), member),
    ]
    return guarded_app(routes, _MAX_JOIN_BYTES)
