"""The routes that peers call. TLS lets in enrolled devices only."""

from typing import cast

from aiohttp import web
from aiohttp.typedefs import Handler, Middleware

from agent.adapters.peers.peer_connections import PeerConnections
from agent.peers.serving import Serving
from agent.radio.link_activity import LinkActivity
from machine.network.web import BATCH_ROUTE, SEGMENT_ROUTE, Route, caller, guarded_app, segment_handler
from protocol import wire
from protocol.manifest import Digest
from protocol.messages.handover import Handover
from protocol.messages.peer import MAX_ASK, Ask, Downloads, NewsQuery

MAX_SENDING = 48
_PRESENCE_ROUTE = "/v1/presence"


def peer_app(
    serving: Serving, connections: PeerConnections, activity: LinkActivity | None
) -> web.Application:
    async def ask(request: web.Request) -> web.Response:
        digests = wire.decode(await request.read(), Ask).digests
        return web.Response(body=wire.encode(serving.offer(caller(request), digests)))

    async def read(request: web.Request, digests: list[Digest]) -> list[bytes]:
        return cast(list[bytes], await serving.read(caller(request), digests))

    async def manifest(request: web.Request) -> web.Response:
        name = wire.decode(await request.read(), str)
        return web.Response(body=wire.encode(serving.manifest(caller(request), name)))

    async def news(request: web.Request) -> web.Response:
        query = wire.decode(await request.read(), NewsQuery)
        return web.Response(body=wire.encode(serving.news(caller(request), query)))

    async def page(request: web.Request) -> web.Response:
        return web.Response(body=serving.page(caller(request), wire.decode(await request.read(), bytes)))

    async def share(request: web.Request) -> web.Response:
        downloads = wire.decode(await request.read(), Downloads)
        return web.Response(body=wire.encode(serving.share(caller(request), downloads)))

    async def hand_over(request: web.Request) -> web.Response:
        step = wire.decode(await request.read(), Handover)
        return web.Response(body=wire.encode(serving.hand_over(caller(request), step)))

    def member(request: web.Request) -> None:
        serving.check(caller(request))

    send = segment_handler(read, MAX_SENDING)
    routes = [
        Route("GET", _PRESENCE_ROUTE, connections.accept, member),
        Route("POST", "/v1/ask", ask, member),
        Route("GET", SEGMENT_ROUTE, send, member),
        Route("POST", BATCH_ROUTE, send, member),
        Route("POST", "/v1/manifest", manifest, member),
        Route("POST", "/v1/news", news, member),
        Route("POST", "/v1/page", page, member),
        Route("POST", "/v1/share", share, member),
        Route("POST", "/v1/handover", hand_over, member),
    ]
    app = guarded_app(routes, 128 * MAX_ASK)
    if activity:
        app.middlewares.append(_counting(activity))
    return app


def _counting(activity: LinkActivity) -> Middleware:
    @web.middleware
    async def count(request: web.Request, handler: Handler) -> web.StreamResponse:
        if request.path == _PRESENCE_ROUTE:
            return await handler(request)
        with (activity.transfer if request.path.startswith(BATCH_ROUTE) else activity.call)(caller(request)):
            return await handler(request)

    return count
