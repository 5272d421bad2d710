"""The routes that peers call. TLS lets in enrolled devices only."""

from typing import cast

from aiohttp import web
from aiohttp.typedefs import Handler

from agent.adapters.presence import Presence
from agent.serving import Serving
from machine.web import SEGMENT_ROUTE, caller, expected_errors, requested_digest, segment_response
from protocol import wire
from protocol.peering import MAX_ASK, Ask


def peer_app(serving: Serving, presence: Presence) -> web.Application:
    async def ask(request: web.Request) -> web.Response:
        digests = wire.decode(await request.read(), Ask).digests
        return web.Response(body=wire.encode(serving.offer(caller(request), digests)))

    async def segment(request: web.Request) -> web.Response:
        payload = await serving.read(caller(request), requested_digest(request))
        return segment_response(request, cast(bytes | None, payload))

    async def manifest(request: web.Request) -> web.Response:
        name = wire.decode(await request.read(), str)
        return web.Response(body=wire.encode(serving.manifest(caller(request), name)))

    @web.middleware
    async def members_only(request: web.Request, handler: Handler) -> web.StreamResponse:
        serving.check(caller(request))
        return await handler(request)

    app = web.Application(middlewares=[expected_errors, members_only], client_max_size=64 * MAX_ASK)
    app.router.add_get("/v1/presence", presence.accept)
    app.router.add_post("/v1/ask", ask)
    app.router.add_get(SEGMENT_ROUTE, segment)
    app.router.add_post("/v1/manifest", manifest)
    return app
