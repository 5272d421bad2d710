"""The coordinator's routes. Anyone may call `fleet` and `join`; the others are for members."""

import asyncio
import logging

from aiohttp import web
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey

from coordinator.adapters.authority import Authority
from coordinator.conversation import Conversation
from coordinator.hub import Coordinator
from machine.frames import FrameChannel
from machine.segment_files import SegmentFiles
from machine.web import SEGMENT_ROUTE, caller, expected_errors, requested_digest, segment_response
from protocol import identity, wire
from protocol.errors import JobFailed, Unreachable
from protocol.invite import Join

log = logging.getLogger(__name__)

_HEARTBEAT_S = 150.0
_MAX_JOIN_BYTES = 4096


def coordinator_app(hub: Coordinator, authority: Authority, files: SegmentFiles) -> web.Application:
    async def fleet(request: web.Request) -> web.Response:
        return web.Response(body=authority.credentials.fleet_pem)

    async def join(request: web.Request) -> web.Response:
        joining = wire.decode(await request.read(), Join)
        key = Ed25519PublicKey.from_public_bytes(joining.public_key)
        label = "".join(filter(str.isprintable, joining.label))
        hub.fleet.redeem(joining.secret, identity.device_id(key), label)
        log.info("device %s (%s) joined", identity.device_id(key), label)
        return web.Response(body=identity.device_certificate(authority.key, key))

    async def control(request: web.Request) -> web.StreamResponse:
        device = hub.fleet.member(caller(request))
        socket = web.WebSocketResponse(heartbeat=_HEARTBEAT_S, max_msg_size=wire.MAX_FRAME_BYTES)
        await socket.prepare(request)
        channel = FrameChannel(socket)
        conversation = Conversation(hub, device, channel)
        try:
            while True:
                conversation.receive(await channel.receive())
        except Unreachable:
            pass
        except JobFailed as error:
            log.warning("hanging up on device %s: %s", device.id, error)
        finally:
            conversation.close()
            await channel.close()
        return socket

    async def segment(request: web.Request) -> web.Response:
        hub.fleet.member(caller(request))
        return segment_response(request, await asyncio.to_thread(files.read, requested_digest(request)))

    app = web.Application(middlewares=[expected_errors], client_max_size=_MAX_JOIN_BYTES)
    app.router.add_get("/v1/fleet", fleet)
    app.router.add_post("/v1/join", join)
    app.router.add_get("/v1/control", control)
    app.router.add_get(SEGMENT_ROUTE, segment)
    return app
