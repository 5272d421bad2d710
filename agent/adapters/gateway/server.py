"""From an address to a file, an index page, a listing or a redirect."""

import secrets
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import dataclass
from html import escape
from pathlib import Path
from typing import NamedTuple
from urllib.parse import quote

from aiohttp import web
from yarl import URL

from agent.adapters.gateway.content_types import is_page
from agent.adapters.gateway.lookups import find_file, find_index, site_root
from agent.adapters.gateway.origins import Origins, Scope, is_navigation
from agent.adapters.gateway.responses import send_file, send_page
from agent.agent import Agent
from agent.status import freshness
from machine.files import read_state, write_private
from machine.network.web import Route, guarded_app, listening
from protocol.address import Address
from protocol.errors import BadInput, JobFailed
from protocol.names import clean_name

SECRET_FILE = "gateway.secret"


class Gateway(NamedTuple):
    """Where a running gateway listens, and the origins that it answers for."""

    address: Address
    origins: Origins

    def url(self, name: str = "", site: bool = False) -> str:
        """With `site`, the name is a folder, and the address is that of a site with this root."""
        if site:
            return f"http://{self.origins.site_host(clean_name(name) + '/')}:{self.address.port}/"
        return f"http://{self.address}/{self.origins.secret}/{quote(name)}"


@asynccontextmanager
async def running_gateway(agent: Agent, folder: Path, port: int) -> AsyncIterator[Gateway]:
    if not (folder / SECRET_FILE).exists():
        write_private(folder / SECRET_FILE, secrets.token_urlsafe(16).encode())
    secret = read_state(folder / SECRET_FILE, _read_secret)
    origins, address = Origins(secret, agent.ports.journal), Address("127.0.0.1", port)
    async with listening(gateway_app(agent, origins), address, abandon=True, option="gateway-port") as bound:
        yield Gateway(bound, origins)


def _read_secret(data: bytes) -> str:
    if not (secret := data.decode("utf-8-sig").strip()):
        raise ValueError("it is empty")
    return secret


def gateway_app(agent: Agent, origins: Origins) -> web.Application:
    server = _Server(agent, origins)
    app = guarded_app([Route("GET", "/{path:.*}", server.serve, origins.admit)], 1024)
    app.on_response_prepare.append(server.add_headers)
    return app


@dataclass(eq=False)
class _Server:
    _agent: Agent
    _origins: Origins

    async def serve(self, request: web.Request) -> web.StreamResponse:
        scope, path = self._origins.admit(request)
        # A site is not told the causes, which may name other content or the coordinator.
        try:
            return await self._answer(request, scope, scope.name_at(path))
        except BadInput as error:
            text = "this site has no such file" if scope.is_site else str(error)
            raise web.HTTPNotFound(text=text) from error
        except JobFailed as error:
            text = "this cannot be had now; see `sidehop requests`" if scope.is_site else str(error)
            raise web.HTTPBadGateway(text=text) from error

    async def add_headers(self, request: web.Request, response: web.StreamResponse) -> None:
        response.headers.update(self._origins.guards(request))
        # Any name may get a new version, and a page is answered in one way to a browser, in another to pip.
        response.headers.update({"Cache-Control": "no-cache", "Vary": "Sec-Fetch-Dest"})
        if response.status < 400 and (age_s := freshness(self._agent).catalogue_age_s):
            response.headers["Sidehop-Catalogue-Age"] = str(round(age_s))

    async def _answer(self, request: web.Request, scope: Scope, name: str) -> web.StreamResponse:
        agent = self._agent
        if not name and not request.path.endswith(("/", "/.", "/..")):
            raise _redirect(request, scope.path_of(""))
        if not name or name.endswith("/"):
            if not (signed := await find_index(agent, name) if name else None):
                return send_page(request, await _listing(agent, name))
        elif not (signed := await find_file(agent, name)):
            raise _redirect(request, scope.path_of(name + "/"))
        manifest = signed.read()
        if not scope.is_site and is_navigation(request) and is_page(manifest.name):
            site = Scope("/", await site_root(agent, manifest.name))
            origin = f"http://{self._origins.site_host(site.root)}:{request.url.port}"
            raise _redirect(request, origin + site.path_of(name))
        return await send_file(agent, request, signed, manifest)


def _redirect(request: web.Request, location: str) -> web.HTTPFound:
    query = request.rel_url.raw_query_string
    return web.HTTPFound(URL(f"{location}?{query}" if query else location, encoded=True))


async def _listing(agent: Agent, folder: str) -> str:
    names = (entry.name for entry in await agent.resolver.browse(folder))
    children = dict.fromkeys("".join(name[len(folder) :].partition("/")[:2]) for name in names)
    if folder and not children:
        raise BadInput(f"nothing is published in {folder!r}; `sidehop catalogue` lists what is")
    items = "".join(f'<li><a href="./{quote(child)}">{escape(child)}</a>' for child in children)
    title, remark = escape(folder or "sidehop"), freshness(agent).remark()
    page = f'<!doctype html><meta name="viewport" content="width=device-width"><title>{title}</title>'
    note = f"<p>{escape(remark.capitalize())}.</p>" if remark else ""
    return f"{page}<h1>{title}</h1>{note}<ul>{items}</ul>"
