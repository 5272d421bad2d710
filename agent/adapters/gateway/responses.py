"""Sending a file or a part of it, on the conditions that the request sets (RFC 9110, sections 13 and 14)."""

import hashlib
import re
import time
from email.utils import formatdate
from typing import cast
from urllib.parse import quote

from aiohttp import web

from agent.adapters.gateway.content_types import is_utf8, media_type, needs_charset
from agent.agent import Agent
from agent.requests.streaming import READ_AHEAD
from machine.network.dates import date_s
from machine.network.web import asked_range
from protocol.errors import BadInput, JobFailed
from protocol.manifest import Manifest, SignedManifest

FETCHED_FOR_HEAD_BYTES = 2**16
"""Text up to this size is fetched to tell a HEAD its character set."""

_LISTED_TAG = re.compile(r'(?:W/)?"[^"]*"|\A\*\Z')
# Section 5.6.7 has three forms. A list of dates, or any other that mail allows, must be ignored.
_HTTP_DATE = re.compile(
    r"[A-Z][a-z]+(, \d\d( \w{3} \d{4}|-\w{3}-\d\d) [\d:]{8} GMT| \w{3} [ \d]\d [\d:]{8} \d{4})"
)


def send_page(request: web.Request, html: str) -> web.Response:
    _check_conditions(request, tag := _tag(html.encode()), None)
    return web.Response(text=html, content_type="text/html", headers={"ETag": tag})


async def send_file(
    agent: Agent, request: web.Request, signed: SignedManifest, manifest: Manifest
) -> web.StreamResponse:
    tag, modified_s = _tag(signed.body), _modified_s(manifest)
    _check_conditions(request, tag, modified_s)
    size_bytes, step_bytes = manifest.size_bytes, manifest.segment_bytes
    headers = {
        "Accept-Ranges": "bytes",
        "Content-Disposition": f"inline; filename*=UTF-8''{quote(manifest.name.rpartition('/')[2], safe='')}",
        "Content-Type": media_type(manifest.name),
        "ETag": tag,
    }
    if modified_s is not None:
        headers["Last-Modified"] = formatdate(modified_s, usegmt=True)
    is_get = request.method == "GET"
    is_same_version = request.headers.get("If-Range", tag) in (tag, headers.get("Last-Modified"))
    part = asked_range(request, size_bytes) if is_get and is_same_version else None
    start, stop = part or (0, size_bytes)
    if part:
        headers["Content-Range"] = f"bytes {start}-{stop - 1}/{size_bytes}"
    response = web.StreamResponse(status=206 if part else 200, headers=headers)
    response.content_length = stop - start
    indexes = range(start // step_bytes, (stop - 1) // step_bytes + 1)
    with agent.streaming.reading(signed):
        may_fetch = is_get or (size_bytes <= FETCHED_FOR_HEAD_BYTES and agent.control.is_online)
        if needs_charset(response.content_type) and await _is_utf8(
            agent, signed, manifest, indexes, may_fetch
        ):
            response.charset = "utf-8"
        for index in indexes if is_get else ():
            try:
                data = cast(bytes, await agent.streaming.read(signed, manifest, index, indexes[-1]))
                await response.prepare(request)
                await response.write(data[max(0, start - index * step_bytes) : stop - index * step_bytes])
            except (JobFailed, BadInput, ConnectionError):
                if not response.prepared:
                    raise
                # Too late for a status. The reader sees that the body is short.
                response.force_close()
                break
    return response


async def _is_utf8(
    agent: Agent, signed: SignedManifest, manifest: Manifest, indexes: range, may_fetch: bool
) -> bool:
    """By the first of these segments that is not plain ASCII, among those that are read ahead anyway."""
    kind, end = media_type(manifest.name), len(manifest.digests) - 1
    for index in indexes[: READ_AHEAD + 1]:
        if may_fetch:
            payload = await agent.streaming.read(signed, manifest, index, indexes[: READ_AHEAD + 1][-1])
        elif (local := await agent.subscriber.read_local(manifest.segment(index))) is None:
            return False
        else:
            payload = local
        if not is_utf8(kind, data := bytes(cast(bytes, payload)), is_start=index == 0, is_end=index == end):
            return False
        if not data.isascii():
            break
    return True


def _tag(body: bytes) -> str:
    return f'"{hashlib.sha256(body).hexdigest()[:24]}"'


def _modified_s(manifest: Manifest) -> int | None:
    """A later version's date may be no later than the first's, and a cache would then keep the first."""
    modified_s = manifest.modified_s
    return modified_s if manifest.version == 1 and modified_s and 0 < modified_s <= time.time() else None


def _check_conditions(request: web.Request, tag: str, modified_s: int | None) -> None:
    """In the order of section 13.2.2. A date counts only where no tag is given."""

    def tags(header: str) -> list[str]:
        return _LISTED_TAG.findall(",".join(request.headers.getall(header)))

    def has_changed_since(header: str) -> bool | None:
        text = ",".join(request.headers.getall(header, ()))
        since_s = date_s(text) if _HTTP_DATE.fullmatch(text) else None
        return None if since_s is None or modified_s is None else modified_s > since_s

    if "If-Match" in request.headers:
        has_failed = {tag, "*"}.isdisjoint(tags("If-Match"))
    else:
        has_failed = bool(has_changed_since("If-Unmodified-Since"))
    if has_failed:
        raise web.HTTPPreconditionFailed(text="another version is published; ask without the condition")
    if "If-None-Match" in request.headers:
        is_known = not {tag, f"W/{tag}", "*"}.isdisjoint(tags("If-None-Match"))
    else:
        is_known = has_changed_since("If-Modified-Since") is False
    if is_known:
        raise web.HTTPNotModified(headers={"ETag": tag})
