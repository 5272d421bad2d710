"""The gateway as a web server."""

import mimetypes
import os

import pytest

from agent.adapters.gateway import SECRET_FILE, running_gateway
from agent.adapters.gateway.content_types import is_utf8, media_type
from agent.adapters.gateway.origins import Origins, Scope
from protocol.errors import BadInput
from tests.support.real import agent_in, eventually, pinned

TAB = {"Sec-Fetch-Dest": "document"}
DATE, DATE_S = "Sun, 06 Nov 1994 08:49:37 GMT", 784111777
EARLIER = "Sat, 05 Nov 1994 08:49:37 GMT"
OLDER_FORMS = "Sunday, 06-Nov-94 08:49:37 GMT", "Sun Nov  6 08:49:37 1994"
COURSE = {
    "index.html": "home",
    "week1/index.htm": "week",
    "week1/a+b.txt": "sum",
    "week2/notes.html": "notes",
}


async def check_paths(served):
    for path, status, body in (
        ("course/", 200, b"home"),
        ("course/week1/?page=2", 200, b"week"),
        ("course/week1/.", 200, b"week"),
        ("/course/.//week2/../week1/a+b.txt", 200, b"sum"),
        ("../../course/week1/a%2bb.txt", 200, b"sum"),
        ("course/week2/", 200, b'href="./notes.html"'),
        ("", 200, b'href="./course/"'),
        *((f"course/{name}", 404, b"") for name in ("InRelease", "week3/", "index.html/", "%00", "a%5Cb")),
    ):
        response = await served.ask(path)
        assert (response.status, body in response.body) == (status, True), path
    moved = await served.ask("course/week1?a=%26")
    assert served.gateway.url("course/week1/").endswith(moved.headers["Location"].removesuffix("?a=%26"))
    assert moved.headers["Location"].endswith("/?a=%26")
    opened = await served.ask("course/week2/notes.html?a=1", TAB)
    assert opened.headers["Location"] == served.gateway.url("course", site=True) + "week2/notes.html?a=1"


async def test_a_folder_gives_its_index_page_and_paths_are_resolved(served):
    await served.publish("course", COURSE)
    await check_paths(served)
    assert (await served.session.get(served.gateway.url().removesuffix("/"))).url.path.endswith("/")


async def test_offline_the_same_comes_from_a_peer_by_the_bulletin(served, tmp_path):
    await served.publish("course", COURSE)
    seed = await served.enter(agent_in(tmp_path / "seed", served.service, peers=[served.agent.address]))
    await pinned(seed, "course")
    await eventually(lambda: served.agent.encounters.in_range)
    await served.go_offline("course/index.html")
    await check_paths(served)
    assert served.agent.ledger.seed and not served.agent.ledger.origin


async def test_ranges_and_conditions_follow_rfc_9110(served, tmp_path):
    (tmp_path / "f").mkdir()
    (path := tmp_path / "f/digits").write_bytes(whole := b"0123456789")
    os.utime(path, (DATE_S, DATE_S))
    await served.publish("f", {"empty": b""})
    tag = (await served.ask("f/digits", method="HEAD")).headers["ETag"]
    assert (await served.ask("f/digits", {"If-None-Match": tag})).headers["ETag"] == tag
    assert not served.agent.ledger.origin
    part = {"Range": "bytes=1-2"}
    for headers, status, body in (
        *(({"Range": one}, 200, whole) for one in ("items=0-1", "bytes", "bytes=0-1,5-6")),
        *(({"Range": f"bytes={one}"}, 416, None) for one in ("-0", "10-", "5-2", "-", "x", "", "10-,-0")),
        ({"Range": "bytes=" + "9" * 5000 + "-"}, 416, None),
        ({"Range": "bytes=8-" + "9" * 5000}, 206, b"89"),
        ({"Range": "BYTES= 0-0, 20-,"}, 206, b"0"),
        ({"Range": "bytes=-99"}, 206, whole),
        *(({"If-Range": one} | part, 206, b"12") for one in (tag, DATE)),
        *(({"If-Range": one} | part, 200, whole) for one in (f"W/{tag}", '"old"', EARLIER)),
        *(({"If-None-Match": one} | part, 304, b"") for one in (tag, f'"a,b", W/{tag}', "*")),
        ({"If-None-Match": '"*"', "If-Modified-Since": DATE}, 200, whole),
        *(({"If-Modified-Since": one}, 304, b"") for one in (DATE, *OLDER_FORMS)),
        *(({"If-Modified-Since": one}, 200, whole) for one in (EARLIER, "soon", "7 Nov 1994 08:49 EST")),
        ({"If-Modified-Since": f"{DATE}, {EARLIER}"}, 200, whole),
        ({"If-Unmodified-Since": f"{EARLIER}, {DATE}"}, 200, whole),
        ({"If-None-Match": "a*b"}, 200, whole),
        *(({"If-Match": one, "If-None-Match": tag}, 412, None) for one in ('"old"', f"W/{tag}")),
        *(({"If-Match": one, "If-Unmodified-Since": EARLIER}, 200, whole) for one in (tag, "*")),
        ({"If-Unmodified-Since": EARLIER}, 412, None),
    ):
        response = await served.ask("f/digits", headers)
        assert response.status == status and body in (None, response.body), headers
    assert (await served.ask("f/empty", {"Range": "bytes=0-"})).status == 200
    path.write_bytes(b"new")
    os.utime(path, (DATE_S, DATE_S))
    await served.publish("f")
    for headers in ({"If-Modified-Since": DATE}, {"If-None-Match": tag}, {"If-Range": DATE} | part):
        assert (await served.ask("f/digits", headers)).body == b"new"


async def test_only_text_that_is_utf_8_is_labelled_so(served):
    files = {
        "utf8.txt": ("école".encode(), "utf-8"),
        "utf8.html": ("<p>école".encode(), "utf-8"),
        "cut.txt": (b"a" + "é".encode() * 1_000_001, "utf-8"),
        "latin.txt": ("café".encode("latin-1"), None),
        "late.txt": (b"a" * 2_000_000 + "école".encode("latin-1"), None),
        "wide.txt": ("school".encode("utf-16-le"), None),
        "declared.html": (b'<meta charset="windows-1252"><p>school', None),
        "bytes.bin": (b"school", None),
    }
    await served.publish("t", {name: data for name, (data, _) in files.items()})
    assert (await served.ask("t/utf8.txt", method="HEAD")).charset == "utf-8"
    for name, (data, charset) in files.items():
        got, head = await served.ask(f"t/{name}"), await served.ask(f"t/{name}", method="HEAD")
        assert (got.body == data, got.charset, head.charset) == (True, charset, charset), name
    assert is_utf8("text/plain", "éé".encode()[1:], is_start=False, is_end=True)


def test_types_do_not_depend_on_the_machine(monkeypatch):
    mimetypes.init()
    monkeypatch.setitem(mimetypes.types_map, ".css", "text/plain")
    names = ["a.css", "a.M3U8", "a.ts", "a.mjs", "a.wasm", "a.vtt", "a.tar.gz", "a.png", "a.b/c"]
    assert list(map(media_type, names)) == [
        *("text/css", "application/vnd.apple.mpegurl", "video/mp2t", "text/javascript", "application/wasm"),
        *("text/vtt", "application/gzip", "image/png", "application/octet-stream"),
    ]


async def test_a_site_has_its_own_folder_and_no_word_of_any_other(served):
    await served.publish("course", COURSE)
    await served.publish("courses", {"index.html": "other", "loose/page.html": "loose"})
    site = served.gateway.url("course/week1", site=True)
    assert (await served.ask("", site=site)).body == (await served.ask("../", site=site)).body == b"week"
    for path in ("../index.html", "%2e%2e/index.html", "..%2findex.html", "../../courses/", "a+b.tx"):
        response = await served.ask(path, site=site)
        assert (response.status, b"course" in response.body) == (404, False), path
    assert (await served.ask(f"{served.gateway.origins.secret}/course/", site=site)).status == 404
    for headers in ({"Sec-Fetch-Site": "cross-site"}, {"Origin": "null"}, {"Service-Worker": "script"}):
        assert (await served.ask("", headers, site=site)).status == 403
    assert (await served.ask("", site=f"http://{'0' * 32}.localhost")).status == 403
    for caller, status in (("same-site", 302), ("cross-site", 403)):
        assert (await served.ask("course/", TAB | {"Sec-Fetch-Site": caller})).status == status
    assert "script-src 'none'" in (await served.ask("course/")).headers["Content-Security-Policy"]


async def test_a_site_keeps_its_host_after_a_restart_and_a_lone_page_gets_no_neighbours(served, tmp_path):
    for name in ("quiz.html", "answers.txt"):
        (tmp_path / name).write_text(name)
        await served.publish(name)
    site = (await served.ask("quiz.html", TAB)).headers["Location"]
    answers = [await served.ask(path, site=site) for path in ("", "quiz.html", "answers.txt", "course/")]
    assert [one.status for one in answers] == [200, 200, 404, 404]
    origins, journal = served.gateway.origins, served.agent.ports.journal
    request = type("Request", (), {"headers": {"Host": origins.site_host("quiz.html")}, "path": "/"})
    assert Origins(origins.secret, journal).admit(request) == (Scope("/", "quiz.html"), "/")
    assert Origins("another", journal).site_host("quiz.html") not in site


async def test_an_emptied_secret_is_no_secret(served, tmp_path):
    (tmp_path / SECRET_FILE).write_text("\n")
    with pytest.raises(BadInput, match="damaged"):
        await served.enter(running_gateway(served.agent, tmp_path, 0))
