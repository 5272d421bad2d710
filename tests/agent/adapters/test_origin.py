"""Whatever may come back from an outside origin, over real sockets."""

import gzip
import hashlib
from random import Random
from types import SimpleNamespace

import pytest

from agent.adapters.https import LONGEST_RETRY_AFTER_S, FleetClient, new_session
from agent.adapters.origin import HttpOrigin
from agent.requests.request import State
from coordinator.content.catalogue import Draft
from machine.network.tls import trusting
from protocol.errors import Busy, Diverted, JobFailed, Refused, Unreachable
from protocol.manifest import Segment
from tests.support.internet import PAGE, certified, http, ranged, scripted, shorten_pauses
from tests.support.real import LOOPBACK, agent_in, coordinator_in, fetched
from tests.support.systems import needs_cert_file

FILM = Random(1).randbytes(300_000)
DIGEST = hashlib.sha256(FILM).digest()
HTML = {"Content_Type": "text/html"}
REST = "bytes 1000-299999/300000"
BAD_ANSWERS = [
    (http(200, PAGE, **HTML), Unreachable, "sign-in page"),
    (http(200, PAGE, Content_Length=None), Unreachable, "sign-in page"),
    (http(200, gzip.compress(PAGE), Content_Encoding="gzip", **HTML), Unreachable, "sign-in page"),
    (http(206, PAGE, Content_Range=REST, **HTML), Unreachable, "sign-in page"),
    (ranged(PAGE, **HTML), Unreachable, "sign-in page"),
    (http(511, PAGE), Unreachable, "this network wants"),
    (http(407), Unreachable, "the proxy wants"),
    (http(503), Unreachable, "server 127.0.0.1 answers 503"),
    (b"SSH-2.0-OpenSSH\r\n\r\n", Unreachable, "not HTTP"),
    (http(206, Content_Range=REST, Content_Length=None), Unreachable, "cut short"),
    *((http(code, PAGE, **HTML), Refused, f"127.0.0.1 answers {code}") for code in (302, 401, 403, 404, 410)),
    (http(416), Refused, "shorter file"),
    (ranged(FILM[:2000]), Refused, "shorter file"),
    (http(200, FILM), Refused, "no longer honours Range"),
    (http(206, FILM[:-1000], Content_Range="bytes 0-298999/300000"), Refused, "another part"),
    (http(206, FILM, Content_Range=REST), Refused, "another part"),
    (http(206, FILM[:9]), Refused, "which part"),
    (
        http(206, gzip.compress(FILM[1000:]), Content_Range=REST, Content_Encoding="gzip"),
        Refused,
        "compressed",
    ),
    (http(302, Location="/film"), Refused, "in a circle"),
    (http(302, Location="wifi:login"), Refused, "not a web address"),
]


@pytest.fixture
async def here(tmp_path):
    async with (
        coordinator_in(tmp_path / "hub") as service,
        new_session() as session,
        scripted(ranged(FILM)) as server,
    ):
        client = FleetClient(session, trusting(service.authority.credentials.fleet_pem))
        origin, url = (
            HttpOrigin(client, service.address, metered=True),
            f"http://127.0.0.1:{server.port}/film",
        )
        yield SimpleNamespace(service=service, client=client, server=server, origin=origin, url=url)


async def pulled(origin, url, content=FILM, offset_bytes=0):
    chunks = []
    await origin.pull(
        Segment(hashlib.sha256(content).digest(), len(content), url), offset_bytes, chunks.append
    )
    return b"".join(chunks)


async def failure(origin, url, size_bytes=300_000, offset_bytes=1000):
    """No byte of it may join the part of the segment that is here already."""
    chunks = []
    with pytest.raises(JobFailed) as caught:
        await origin.pull(Segment(DIGEST, size_bytes, url), offset_bytes, chunks.append)
    assert chunks == [] and "revoked" not in str(caught.value)
    return caught.value


async def test_each_bad_answer_is_laid_at_the_right_door(here):
    for here.server.usual, kind, cause in BAD_ANSWERS:
        error = await failure(here.origin, here.url)
        assert isinstance(error, kind) and cause in str(error), (cause, error)


async def test_a_sign_in_page_is_known_behind_a_redirect_and_in_place_of_a_small_file(here):
    async with scripted(http(200, b"Please sign in")) as portal:
        here.server.usual = http(302, Location=f"http://127.0.0.1:{portal.port}/")
        assert "sign-in page" in str(await failure(here.origin, here.url))
    here.server.usual = ranged(PAGE, **HTML)
    assert "sign-in page" in str(await failure(here.origin, here.url, size_bytes=20, offset_bytes=0))
    assert await pulled(here.origin, here.url, PAGE) == PAGE
    assert isinstance(await failure(here.origin, here.url + ".html"), Refused)


async def test_a_page_may_be_the_servers_own_while_the_coordinator_answers(here):
    here.server.usual = http(200, PAGE, **HTML)
    error = await failure(here.origin, here.url)
    assert isinstance(error, Diverted) and "link has expired" in str(error) and "sign-in page" in str(error)
    error = await failure(HttpOrigin(here.client, LOOPBACK, metered=True), here.url)
    assert type(error) is Unreachable and "expired" not in str(error) and "sign-in page" in str(error)


@needs_cert_file
async def test_with_no_way_out_only_a_refusal_over_tls_is_believed(here, tmp_path, monkeypatch):
    cut_off, (context, file) = (
        HttpOrigin(here.client, LOOPBACK, metered=True),
        certified(tmp_path, "localhost"),
    )
    here.server.usual = http(403)
    error = await failure(cut_off, here.url)
    assert isinstance(error, Unreachable) and "sign-in page" in str(error)
    async with scripted(http(403), context) as server:
        url = f"https://localhost:{server.port}/film"
        error = await failure(cut_off, url)
        assert isinstance(error, Unreachable) and "certificate is not trusted" in str(error)
        monkeypatch.setenv("SSL_CERT_FILE", file)
        assert isinstance(await failure(cut_off, url), Refused)
        server.usual = http(200, PAGE, **HTML)
        error = await failure(cut_off, url)
        assert isinstance(error, Refused) and "its login page" in str(error)


async def test_retry_after_is_read_by_the_servers_clock_and_bounded(here):
    for status, retry_after, wait_s in [
        (429, "120", 120),
        (403, "7", 7),
        (503, "Sun, 06 Nov 1994 08:50:07 GMT", 30),
        (503, "Sun Nov  6 08:50:07 1994", 30),
        (503, "9" * 5000, LONGEST_RETRY_AFTER_S),
        (503, "Sun, 06 Nov 1994 08:00:00 GMT", None),
        (503, "-5", None),
        (503, "soon", None),
    ]:
        here.server.usual = http(status, Retry_After=retry_after, Date="Sun, 06 Nov 1994 08:49:37 GMT")
        error = await failure(here.origin, here.url)
        assert (
            isinstance(error, Unreachable) and (error.wait_s if isinstance(error, Busy) else None) == wait_s
        )


async def test_what_follows_the_wanted_bytes_is_left_unread(here):
    here.server.usual = http(206, FILM[1000:] + PAGE, Content_Range=REST, Content_Length=None)
    assert await pulled(here.origin, here.url, offset_bytes=1000) == FILM[1000:]


async def test_coded_bytes_that_the_first_release_signed_still_come(here):
    here.server.usual = ranged(coded := gzip.compress(FILM), Content_Encoding="gzip")
    assert await pulled(here.origin, here.url, coded, 1000) == coded[1000:]


async def test_a_url_is_sent_as_published_and_so_is_its_redirect(here):
    for written, sent in [
        ("/a%2Fb/%7e:@?sig=a%2Fb%3d+%2B&x=[1]|/", "/a%2Fb/%7e:@?sig=a%2Fb%3d+%2B&x=[1]|/"),
        ("/à la 100%.bin?q=é %2F#part", "/%C3%A0%20la%20100%25.bin?q=%C3%A9%20%2F"),
    ]:
        here.server.script = [http(307, Location=written)]
        assert await pulled(here.origin, here.url.removesuffix("/film") + written) == FILM
        assert [head.split()[1] for head in here.server.heads[-2:]] == [sent, sent]


async def test_a_request_rides_out_every_bad_answer_and_pays_once(here, tmp_path, monkeypatch):
    shorten_pauses(monkeypatch)
    monkeypatch.setattr("agent.uplink.origin_fetcher.backoff_s", lambda *_: 0.001)
    here.service.coordinator.catalogue.publish([Draft("film", len(FILM), (DIGEST,), here.url)])
    begun = http(206, FILM[:1000], Content_Range="bytes 0-299999/300000", Content_Length=None)
    here.server.script = [begun, *(answer for answer, _, _ in BAD_ANSWERS)]
    async with agent_in(tmp_path / "a", here.service) as agent:
        request = await fetched(agent, "film", tmp_path / "film")
    assert (request.state, (tmp_path / "film").read_bytes()) == (State.DONE, FILM)
    assert (here.server.script, agent.ledger.origin, agent.ledger.wasted) == ([], len(FILM), 0)
