"""Content over plain HTTP on loopback, for curl, a browser or a player.

Every address holds a secret from the state folder, so no other user and no other site's page can use it.
"""

import hashlib
import hmac
import mimetypes
import secrets
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from functools import partial
from html import escape
from pathlib import Path
from typing import NamedTuple, cast
from urllib.parse import quote

from aiohttp import web

from agent.agent import Agent
from agent.status import freshness
from machine.files import read_state, write_private
from machine.network.web import Route, asked_range, guarded_app, listening
from protocol.address import Address
from protocol.errors import BadInput, JobFailed
from protocol.manifest import SignedManifest
from protocol.names import clean_name

SECRET_FILE = "gateway.secret"

# A published page runs no scripts and loads nothing from elsewhere, so it cannot pass the address on.
_GUARDS = {
    "Content-Security-Policy": (
        "default-src 'self' data:; style-src 'self' 'unsafe-inline'; script-src 'none'; form-action 'none'; "
        "frame-ancestors 'self'"
    ),
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "no-referrer",
    "X-Content-Type-Options": "nosniff",
}


class Gateway(NamedTuple):
    """Where a running gateway listens, and the secret that its URLs need."""

    address: Address
    secret: str

    def url(self, name: str = "") -> str:
        return f"http://{self.address}/{self.secret}/{quote(name)}"


@asynccontextmanager
async def running_gateway(agent: Agent, folder: Path, port: int) -> AsyncIterator[Gateway]:
    if not (folder / SECRET_FILE).exists():
        write_private(folder / SECRET_FILE, secrets.token_urlsafe(16).encode())
    secret = read_state(folder / SECRET_FILE, lambda data: data.decode("ascii").strip())
    address = Address("127.0.0.1", port)
    async with listening(gateway_app(agent, secret), address, abandon=True, option="gateway-port") as bound:
        yield Gateway(bound, secret)


def gateway_app(agent: Agent, secret: str) -> web.Application:
    async def serve(request: web.Request) -> web.StreamResponse:
        name = request.match_info["name"]
        try:
            if not name or name.endswith("/"):
                return _listing(
                    name,
                    [entry.name for entry in await agent.resolver.browse(name)],
                    freshness(agent).remark(),
                )
            manifests = await agent.resolver.resolve(name := clean_name(name), agent.encounters.in_range)
            if manifests[0].read().name != name:
                raise web.HTTPFound(f"/{secret}/{quote(name)}/")
            return await _send(agent, request, manifests[0])
        except BadInput as error:
            raise web.HTTPNotFound(text=str(error)) from error
        except JobFailed as error:
            raise web.HTTPBadGateway(text=str(error)) from error

    async def guard(request: web.Request, response: web.StreamResponse) -> None:
        response.headers.update(_GUARDS)
        if response.status < 400 and (age_s := freshness(agent).catalogue_age_s):
            response.headers["Sidehop-Catalogue-Age"] = str(round(age_s))

    app = guarded_app(
        [Route("GET", "/{secret}/{name:.*}", serve, partial(_check_caller, secret=secret))], 1024
    )
    app.on_response_prepare.append(guard)
    return app


def _check_caller(request: web.Request, secret: str) -> None:
    headers, host = request.headers, request.headers.get("Host", "")
    is_local = host.rpartition(":")[0] in ("127.0.0.1", "localhost")
    is_own_page = headers.get("Sec-Fetch-Site", "none") in ("none", "same-origin")
    is_own_origin = headers.get("Origin", f"http://{host}") == f"http://{host}"
    knows_secret = hmac.compare_digest(request.match_info["secret"].encode(errors="replace"), secret.encode())
    if not (is_local and is_own_page and is_own_origin and knows_secret):
        raise web.HTTPForbidden(text="this is not for other sites' pages; `sidehop url` prints the address")


def _listing(folder: str, names: list[str], remark: str | None) -> web.Response:
    children = dict.fromkeys("".join(name[len(folder) :].partition("/")[:2]) for name in names)
    if folder and not children:
        raise BadInput(f"nothing is published in {folder!r}; `sidehop catalogue` lists what is")
    items = "".join(f'<li><a href="./{quote(child)}">{escape(child)}</a>' for child in children)
    title = escape(folder or "sidehop")
    page = f'<!doctype html><meta name="viewport" content="width=device-width"><title>{title}</title>'
    note = f"<p>{escape(remark.capitalize())}.</p>" if remark else ""
    return web.Response(text=f"{page}<h1>{title}</h1>{note}<ul>{items}</ul>", content_type="text/html")


async def _send(agent: Agent, request: web.Request, signed: SignedManifest) -> web.StreamResponse:
    manifest, tag = signed.read(), f'"{hashlib.sha256(signed.body).hexdigest()[:24]}"'
    size_bytes, step_bytes = manifest.size_bytes, manifest.segment_bytes
    # A range of another version, or several ranges, gets the whole file, as RFC 9110 allows.
    is_plain = request.headers.get("If-Range", tag) == tag and "," not in request.headers.get("Range", "")
    part = asked_range(request, size_bytes) if is_plain else None
    start, stop = part or (0, size_bytes)
    kind, packing = mimetypes.guess_type(quote(manifest.name))
    headers = {
        "Accept-Ranges": "bytes",
        "Content-Length": str(stop - start),
        "Content-Type": kind if kind and not packing else "application/octet-stream",
        "Content-Disposition": f"inline; filename*=UTF-8''{quote(manifest.name.rpartition('/')[2], safe='')}",
        "ETag": tag,
    }
    if part:
        headers["Content-Range"] = f"bytes {start}-{stop - 1}/{size_bytes}"
    response = web.StreamResponse(status=206 if part else 200, headers=headers)
    last = (stop - 1) // step_bytes
    for index in range(start // step_bytes, last + 1) if request.method == "GET" else ():
        try:
            data = cast(bytes, await agent.streaming.read(signed, manifest, index, last))
            await response.prepare(request)
            await response.write(data[max(0, start - index * step_bytes) : stop - index * step_bytes])
        except (JobFailed, BadInput, ConnectionError):
            if not response.prepared:
                raise
            # Too late for a status. The reader sees that the body is short.
            response.force_close()
            break
    return response
