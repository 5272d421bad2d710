"""What the dashboard and the agent's page both need: serving assets, and keeping other sites out."""

from collections.abc import Mapping
from importlib.resources.abc import Traversable

from aiohttp import web
from aiohttp.typedefs import Handler

PAGE_GUARDS = {
    "Cache-Control": "no-store",
    "Content-Security-Policy": "default-src 'self'; img-src data:; frame-ancestors 'none'; base-uri 'none'",
    "Cross-Origin-Opener-Policy": "same-origin",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "no-referrer",
    "X-Content-Type-Options": "nosniff",
}
# Not `mimetypes`, which on Windows takes any program's word from the registry.
_KINDS = {"html": "text/html", "css": "text/css", "js": "text/javascript"}


def asset_handler(asset: Traversable) -> Handler:
    async def handle(request: web.Request) -> web.Response:
        kind = _KINDS[asset.name.rpartition(".")[2]]
        return web.Response(body=asset.read_bytes(), content_type=kind, charset="utf-8")

    return handle


def with_headers(app: web.Application, headers: Mapping[str, str]) -> web.Application:
    """On every answer, refusals too."""

    async def add(request: web.Request, response: web.StreamResponse) -> None:
        response.headers.update(headers)

    app.on_response_prepare.append(add)
    return app
