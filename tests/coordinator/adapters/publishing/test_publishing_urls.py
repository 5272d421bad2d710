"""Publishing from web servers as they really behave."""

import asyncio
import gzip
import shutil
import zlib
from contextlib import AsyncExitStack
from itertools import count
from random import Random
from types import SimpleNamespace

import pytest
from aiohttp import web

from coordinator.adapters.publishing import download
from machine.network.web import listening
from protocol.errors import BadInput, DiskFault, JobFailed, Unreachable
from tests.support.real import LOOPBACK, coordinator_in, eventually, made_up

FILM = Random(0).randbytes(1_000_050)
TEXT = b"a line of text\n" * 70_000
LOGIN = b'\n<!-- sso --><!DOCTYPE html><html><form><input type="password"></form></html>'
HTML = {"Content-Type": "text/html"}


def ranged(request, body=FILM, **headers):
    if "Range" not in request.headers:
        return web.Response(body=body, headers=headers)
    part = body[span := request.http_range]
    headers["Content-Range"] = f"bytes {span.start}-{span.start + len(part) - 1}/{len(body)}"
    return web.Response(status=206, body=part, headers=headers)


def redirect(to, **headers):
    return web.Response(status=302, headers={"Location": to, **headers})


class Site:
    """A coordinator, and a web server that answers as the test says."""

    def __init__(self, service, segments):
        self.publisher, self.segments = service.publisher, segments
        self.contents = service.coordinator.catalogue.contents
        self.asked, self.pauses_s = [], []

    async def handle(self, request):
        self.asked.append(request.raw_path)
        answer = self.answer(request)
        return await answer if asyncio.iscoroutine(answer) else answer

    async def pause(self, pause_s):
        self.pauses_s.append(pause_s)

    async def publish(self, path, answer, **options):
        self.answer = answer
        published = await self.publisher.publish_url(self.url + path, None, **options)
        self.manifest = self.contents[published.name].manifest if self.contents else None
        return " ".join(published.notes)

    def copy(self):
        assert self.manifest.url is None
        assert {path.name for path in self.segments.iterdir()} == {one.hex() for one in self.manifest.digests}
        return b"".join((self.segments / one.hex()).read_bytes() for one in self.manifest.digests)

    async def assert_refused(self, path, answer, kind, cause, **options):
        with pytest.raises(kind, match=cause):
            await self.publish(path, answer, **options)
        assert not self.contents and not any(self.segments.iterdir())

    async def clear(self):
        await self.publisher.withdraw(self.manifest.name)


@pytest.fixture
async def site(tmp_path, monkeypatch):
    async with AsyncExitStack() as stack:
        service = await stack.enter_async_context(coordinator_in(tmp_path / "hub", segment_bytes=1_000_000))
        site, app = Site(service, tmp_path / "hub/segments"), web.Application()
        app.router.add_get("/{path:.*}", site.handle)
        site.url = f"http://{await stack.enter_async_context(listening(app, LOOPBACK, abandon=True))}"
        monkeypatch.setattr(download, "asyncio", SimpleNamespace(sleep=site.pause))
        yield site


async def test_a_signed_url_is_sent_and_stored_as_typed_and_can_be_switched_to_a_copy(site):
    def dated(request):
        return ranged(request, **{"Last-Modified": "Sun, 06 Nov 1994 08:49:37 GMT"})

    path = "/a%2Fb/%7Efilm?sig=a%2Fb%3d+c"
    assert "--copy" in await site.publish(path, dated)
    assert (site.manifest.url, site.manifest.modified_s) == (site.url + path, 784111777)
    assert set(site.asked) == {path} and not any(site.segments.iterdir())
    await site.publish(path, dated, copy=True, dry_run=True)
    assert site.manifest.version == 1 and not any(site.segments.iterdir())
    site.asked.clear()
    assert not await site.publish(path, dated, copy=True)
    assert (site.copy(), site.manifest.version) == (FILM, 2)
    assert len(site.asked) == 1  # The link may work only once.


async def test_a_content_encoding_is_undone_unless_it_is_the_file(site):
    packed = gzip.compress(TEXT)
    for name, coding, sent, expected in [
        ("a.txt", "gzip", packed, TEXT),
        ("a.txt", "X-GZip", packed + gzip.compress(b"end"), TEXT + b"end"),
        ("a.txt", "deflate", zlib.compress(TEXT), TEXT),
        ("a.txt", "deflate", zlib.compress(TEXT, wbits=-15), TEXT),
        ("a.txt", "deflate, gzip", gzip.compress(zlib.compress(TEXT)), TEXT),
        ("a.txt", "utf-8", b"plain", b"plain"),
        ("a.tar.gz", "gzip", packed, packed),
        ("a.tar.gz", "gzip", gzip.compress(packed), packed),
    ]:
        notes = await site.publish(
            f"/{name}", lambda r, s=sent, c=coding: ranged(r, s, **{"Content-Encoding": c})
        )
        assert site.copy() == expected and "Content-Encoding" in notes and "own copy" in notes
        await site.clear()


async def test_what_cannot_be_decoded_or_would_fill_the_disk_is_refused(site, monkeypatch):
    usage = shutil.disk_usage(site.segments)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage._replace(total=0, free=2_500_000))
    for coding, sent, kind, cause in [
        ("gzip", gzip.compress(TEXT)[:-9], Unreachable, "cut short"),
        ("gzip", b"not gzip at all", Unreachable, "not compressed as"),
        ("br", b"\x0b\x00\x80a\x03", BadInput, "cannot decode"),
        ("gzip", gzip.compress(bytes(4_000_000)), DiskFault, "unpacks to more than"),
    ]:
        headers = {"Content-Encoding": coding}
        await site.assert_refused("/a.txt", lambda r, s=sent, h=headers: ranged(r, s, **h), kind, cause)


async def test_a_login_page_is_not_published_as_the_file(site):
    def behind(login, page, **headers):
        return lambda request: ranged(request, page, **headers) if request.path == login else redirect(login)

    for path, answer in [
        ("/lecture.mp4", behind("/portal", LOGIN, **HTML)),
        ("/lecture.mp4", behind("/login", b"Please log in")),
        ("/lecture.mp4", lambda request: ranged(request, LOGIN)),
        ("/lecture.mp4", lambda request: ranged(request, b"Members only", **HTML)),
        ("/marks.csv", lambda request: ranged(request, b"<html>Accept the terms</html>", **HTML)),
        ("/download", lambda request: ranged(request, LOGIN, **HTML)),
        ("/notes.html", behind("/portal", LOGIN, **HTML)),
    ]:
        for copy in (False, True):
            await site.assert_refused(path, answer, BadInput, "login or other web page", copy=copy)
    for path, answer in [
        ("/lecture.mp4", lambda request: ranged(request, **HTML)),
        ("/marks.csv", lambda request: ranged(request, b"a,b\n", **HTML)),
        ("/login.html", lambda request: ranged(request, LOGIN, **HTML)),
        ("/about", behind("/en/about/", b"<html>Us</html>", **HTML)),
        ("/latest", behind("/auth/notes.txt", b"notes")),
    ]:
        assert not await site.publish(path, answer)


async def test_an_error_message_is_not_published_as_the_file(site):
    def sending(body, kind):
        return lambda request: ranged(request, body, **{"Content-Type": kind})

    error, xml = b'{"error":"login required"}', b'<?xml version="1.0"?>\n<Error><Code>Expired</Code></Error>'
    for path, body, kind, cause in [
        ("/lecture.mp4", error, "application/json", "login required"),
        ("/Book.PDF", "Accès refusé\n\x1b[2J".encode("latin-1"), "text/plain", r"the text 'Acc.*x1b"),
        ("/all.tar.gz", xml, "application/xml", "Expired"),
        ("/talk.pptx", b"Forbidden", "application/octet-stream", "Forbidden"),
        ("/marks.csv", error, "application/json", "login required"),
        ("/lecture.mp4", b"", "video/mp4", "an empty answer"),
    ]:
        await site.assert_refused(path, sending(body, kind), BadInput, cause, copy=True)
    await site.assert_refused("/lecture.mp4", sending(error, "application/json"), BadInput, "login required")
    for path, body, kind in [
        ("/example.json", error, "application/json"),
        ("/tiny.pdf", b"%PDF-1.1\n%%EOF\n", "text/plain"),
        ("/dot.gif", b"GIF89a\x01\x00\x01\x00", "text/plain"),
    ]:
        assert not await site.publish(path, sending(body, kind))


@pytest.mark.parametrize("door", ["/film", "/door"])
async def test_a_url_that_needs_a_cookie_is_copied(site, door):
    def answer(request):
        if request.cookies.get("pass") == "a=b":
            return ranged(request)
        if request.path == "/film":
            return redirect(door, **{"Set-Cookie": "pass=a=b; Path=/"})
        return ranged(request, LOGIN, **HTML)

    assert "cookie, so the coordinator serves its own copy" in await site.publish("/film", answer)
    assert site.copy() == FILM


async def test_a_cookie_that_is_not_needed_makes_no_copy(site):
    def answer(request):
        return ranged(request) if request.path == "/cdn" else redirect("/cdn", **{"Set-Cookie": "seen=1"})

    assert not await site.publish("/film", answer)
    assert site.manifest.url


async def test_a_password_reaches_neither_devices_nor_messages(site):
    site.url = site.url.replace("//", "//me:hunter2@")
    with pytest.raises(BadInput, match="404") as refusal:
        await site.publish("/film", lambda _: web.Response(status=404))
    assert "hunter2" not in str(refusal.value)
    notes = await site.publish("/film", lambda r: ranged(r, FILM if "Authorization" in r.headers else b""))
    assert "password" in notes and site.copy() == FILM


async def test_a_server_whose_ranges_are_not_the_file_is_copied(site):
    def from_the_start(request):
        answer = ranged(request)
        answer.body = FILM[: len(answer.body)]
        return answer

    await site.publish("/film", from_the_start)
    assert site.copy() == FILM


async def test_a_file_that_changes_between_requests_is_copied_but_a_new_tag_alone_is_no_change(site):
    tags = map(str, count())
    assert not await site.publish("/film", lambda request: ranged(request, ETag=next(tags)))

    def changing_in_the_middle(request):
        middle = b"old" if len(site.asked) <= 2 else b"new"
        return ranged(request, FILM + middle + FILM, ETag=middle.decode())

    site.asked.clear()
    assert "changes between requests" in await site.publish("/film", changing_in_the_middle)
    assert site.copy() == FILM + b"new" + FILM


@pytest.mark.parametrize("length", [f"Content-Length: {len(FILM)}\r\n", ""])
async def test_a_download_that_is_cut_short_is_tried_again_and_never_published(site, length):
    def cutting(times):
        cuts = iter(range(times))

        def answer(request):
            if "Range" in request.headers or next(cuts, None) is None:
                return ranged(request)
            request.transport.write(f"HTTP/1.1 200 OK\r\n{length}\r\n".encode() + FILM[:-9])
            request.transport.close()
            return web.Response()

        return answer

    await site.assert_refused("/film", cutting(99), Unreachable, "try again", copy=True)
    await site.publish("/film", cutting(1), copy=True)
    assert site.copy() == FILM


async def test_a_busy_server_is_waited_for_as_long_as_it_asks_within_reason(site):
    def busy(status, retry_after):
        headers = {"Retry-After": retry_after, "Date": "Sun, 06 Nov 1994 08:49:37 GMT"}
        return web.Response(status=status, headers=headers)

    await site.assert_refused("/film", lambda _: busy(503, "7200"), Unreachable, "503; try again in 2h")
    assert (len(site.asked), site.pauses_s) == (1, [])
    await site.assert_refused("/film", lambda _: busy(429, "soon"), Unreachable, "429; try again later")
    site.pauses_s.clear()
    answers = [busy(502, ""), busy(503, "Sun, 06 Nov 1994 08:50:07 GMT"), busy(429, "7")]
    assert not await site.publish("/film", lambda request: answers.pop() if answers else ranged(request))
    assert site.pauses_s == [7, 30, 2]


async def test_an_endless_download_holds_up_no_other_name_and_a_withdrawal_stops_it(site, tmp_path):
    async def endless(request):
        await (response := web.StreamResponse()).prepare(request)
        await response.write(FILM + FILM)
        await asyncio.Future()

    stuck = asyncio.create_task(site.publish("/radio", endless, copy=True))
    await eventually(lambda: len([path for path in site.segments.iterdir() if not path.suffix]) == 2)
    await site.publisher.publish_path(made_up(tmp_path / "film", 10), None)
    await site.publisher.withdraw("film")
    await site.publisher.tidy()
    assert len(list(site.segments.iterdir())) == 2
    assert await site.publisher.withdraw("radio") == []
    with pytest.raises(JobFailed, match="withdrawn meanwhile"):
        await stuck
    assert not site.contents and not any(site.segments.iterdir())
