"""Showing a file that has arrived, straight from the disk: that costs nothing, and tells nobody.

Only kinds that cannot run are shown, on an origin of their own, by addresses that open one file each.
"""

import hmac
import secrets
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from pathlib import Path
from typing import NamedTuple
from urllib.parse import quote

from aiohttp import web
from aiohttp.abc import AbstractStreamWriter

from agent.agent import Agent
from machine.network.browser import PAGE_GUARDS, with_headers
from machine.network.web import Route, guarded_app, listening
from protocol.address import Address

_KINDS = {
    "pdf": "application/pdf",
    **dict.fromkeys(("txt", "md", "csv", "json", "log", "srt", "vtt", "tex"), "text/plain; charset=utf-8"),
    **{ending: f"image/{ending}" for ending in ("png", "jpeg", "gif", "webp", "avif", "bmp")},
    "jpg": "image/jpeg",
    **dict.fromkeys(("mp4", "m4v", "mov"), "video/mp4"),
    **dict.fromkeys(("webm", "mkv"), "video/webm"),
    **dict.fromkeys(("ogg", "opus"), "audio/ogg"),
    "mp3": "audio/mpeg",
    "m4a": "audio/mp4",
    "wav": "audio/wav",
    "flac": "audio/flac",
}
_GUARDS = PAGE_GUARDS | {
    "Content-Security-Policy": (
        "default-src 'self'; style-src 'unsafe-inline'; script-src 'none'; frame-ancestors 'none'"
    )
}


class Viewer(NamedTuple):
    """Where the viewer listens, and the key that its addresses are signed with for this run."""

    address: Address
    key: bytes

    def url(self, name: str) -> str | None:
        """None for a kind of file that it does not show."""
        return f"http://{self.address}/{_token(self.key, name)}/{quote(name)}" if _kind(name) else None


class _ExactFile(web.FileResponse):
    """To a caller that accepts compression, aiohttp would send `NAME.gz` or `NAME.br` in place of `NAME`."""

    async def prepare(self, request: web.BaseRequest) -> AbstractStreamWriter | None:
        headers = request.headers.copy()
        headers["Accept-Encoding"] = "identity"
        return await super().prepare(request.clone(headers=headers))


@asynccontextmanager
async def running_viewer(agent: Agent) -> AsyncIterator[Viewer]:
    key = secrets.token_bytes(32)

    def has_address(request: web.Request) -> None:
        offered, name = request.match_info["token"].encode(errors="replace"), request.match_info["name"]
        if request.host != str(address) or not hmac.compare_digest(offered, _token(key, name).encode()):
            raise web.HTTPForbidden(text="this address has expired; open the file from sidehop's page")

    async def send(request: web.Request) -> web.FileResponse:
        delivery = agent.outputs.deliveries.newest.get(name := request.match_info["name"])
        if not (delivery and (kind := _kind(name)) and Path(delivery.path).is_file()):
            raise web.HTTPNotFound(text="that file has been moved or deleted; get it again")
        return _ExactFile(delivery.path, headers={"Content-Type": kind})

    app = with_headers(guarded_app([Route("GET", "/{token}/{name:.+}", send, has_address)], 1024), _GUARDS)
    async with listening(app, Address("127.0.0.1", 0), abandon=True) as address:
        yield Viewer(address, key)


def _token(key: bytes, name: str) -> str:
    return hmac.digest(key, name.encode(errors="replace"), "sha256")[:16].hex()


def _kind(name: str) -> str | None:
    _, dot, ending = name.rpartition(".")
    return _KINDS.get(ending.lower()) if dot else None
