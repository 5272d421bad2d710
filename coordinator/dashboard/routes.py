"""The dashboard's routes. The page itself holds no data, so anyone may load it."""

import sqlite3
from importlib.resources import files

import msgspec
from aiohttp import web
from prometheus_client import CONTENT_TYPE_LATEST

from coordinator.coordinator import Coordinator
from coordinator.dashboard.login import SESSION_S, Logins
from coordinator.dashboard.metrics import metrics_text
from coordinator.dashboard.overview import overview
from coordinator.scheduling import in_turns
from machine.network.browser import PAGE_GUARDS, asset_handler, with_headers
from machine.network.web import Route, guarded_app
from protocol.errors import DiskFault, Refused

_ASSETS = {"/": "page.html"} | {f"/{name}": name for name in ("page.css", "page.js", "figures.js", "text.js")}


def health_response(coordinator: Coordinator) -> web.Response:
    try:
        coordinator.database.execute("SELECT count(*) FROM fleet").fetchone()
    except sqlite3.Error as error:
        raise DiskFault("the coordinator cannot read its database; see its log") from error
    return web.json_response({"status": "ok"})


def dashboard_app(coordinator: Coordinator, logins: Logins, listen: str) -> web.Application:
    # Cookies ignore ports, so two coordinators on one host must not share a name.
    cookie = f"sidehop-{listen.rpartition(':')[2]}"

    def organiser(request: web.Request) -> None:
        bearer = request.headers.get("Authorization", "").removeprefix("Bearer ")
        if not (logins.is_session(request.cookies.get(cookie, "")) or logins.is_password(bearer)):
            raise web.HTTPUnauthorized(
                text="log in first; `sidehop dashboard` prints a link", headers={"WWW-Authenticate": "Bearer"}
            )

    async def log_in(request: web.Request) -> web.Response:
        if not (session := logins.log_in((await request.read()).decode(errors="replace"))):
            raise Refused("that password is wrong, or the link is used up; `sidehop dashboard` prints both")
        response = web.Response(status=204)
        response.set_cookie(
            cookie, session, max_age=int(SESSION_S), httponly=True, secure=request.secure, samesite="Strict"
        )
        return response

    async def log_out(request: web.Request) -> web.Response:
        response = web.Response(status=204)
        response.del_cookie(cookie)
        return response

    async def state(request: web.Request) -> web.Response:
        coordinator.watch.renew()
        shown = await in_turns(overview(coordinator, listen, request.query.get("prefix", "")))
        return web.Response(body=msgspec.json.encode(shown), content_type="application/json")

    async def metrics(request: web.Request) -> web.Response:
        text = await in_turns(metrics_text(coordinator))
        return web.Response(body=text, headers={"Content-Type": CONTENT_TYPE_LATEST})

    async def health(request: web.Request) -> web.Response:
        return health_response(coordinator)

    app = guarded_app(
        [
            *(
                Route("GET", path, asset_handler(files(__package__) / name), None)
                for path, name in _ASSETS.items()
            ),
            Route("GET", "/health", health, None),
            Route("POST", "/login", log_in, None),
            Route("POST", "/logout", log_out, organiser),
            Route("GET", "/state", state, organiser),
            Route("GET", "/metrics", metrics, organiser),
        ],
        max_body_bytes=1024,
    )
    return with_headers(app, PAGE_GUARDS)
