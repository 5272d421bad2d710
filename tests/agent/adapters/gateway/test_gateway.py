import asyncio
import io
import shutil
import wave
from types import SimpleNamespace

import aiohttp
import pytest
from aiohttp import web

from agent.requests import streaming
from machine.network.web import listening
from tests.support.browser import browser_page
from tests.support.real import LOOPBACK, agent_in, eventually, made_up, pinned

NAME = 'talks/é "<b>"; #1%.bin'
SIZE = 9_000_000


@pytest.fixture
async def rig(served, tmp_path):
    await served.service.publisher.publish_path(film := made_up(tmp_path / "film", SIZE), NAME)
    return SimpleNamespace(**vars(served), data=film.read_bytes(), url=served.gateway.url(NAME))


async def test_a_range_costs_only_its_own_segments_and_is_not_fetched_twice(rig):
    for header, part in (
        ("bytes=4000001-4000009", slice(4000001, 4000010)),
        ("bytes=-5", slice(-5, None)),
    ) * 2:
        async with rig.session.get(rig.url, headers={"Range": header}) as response:
            assert (response.status, await response.read()) == (206, rig.data[part])
    assert rig.agent.ledger.origin == 3_000_000
    assert response.headers["Content-Range"] == f"bytes {SIZE - 5}-{SIZE - 1}/{SIZE}"
    assert response.content_disposition.filename == NAME.partition("/")[2]
    tries = (
        {"Range": f"bytes={SIZE}-"},
        {"Range": "bytes=0-1", "If-Range": '"old"'},
        {"Range": "bytes=0-1,5-6"},
    )
    assert (await rig.session.get(rig.url, headers=tries[0])).status == 416
    assert [(await rig.session.head(rig.url, headers=headers)).status for headers in tries] == [200] * 3
    assert (await rig.session.get(rig.gateway.url("nothing"))).status == 404
    assert rig.agent.ledger.origin == 3_000_000


async def test_curl_reads_a_file_from_a_peer_and_an_idle_stream_leaves_nothing(rig, tmp_path, monkeypatch):
    if not shutil.which("curl"):
        pytest.skip("needs curl")
    monkeypatch.setattr(streaming, "IDLE_S", 0.5)
    monkeypatch.setattr(streaming, "PEERS_FIRST_S", 60)
    await pinned(await rig.enter(agent_in(tmp_path / "seed", rig.service, peers=[rig.agent.address])), NAME)
    await eventually(lambda: rig.agent.encounters.in_range)
    curl = await asyncio.create_subprocess_exec(
        "curl", "-sf", "--noproxy", "*", rig.url, stdout=asyncio.subprocess.PIPE
    )
    assert (await curl.communicate())[0] == rig.data and rig.agent.ledger.seed == SIZE
    await eventually(lambda: not rig.agent.subscriber.is_busy)
    assert list((tmp_path / "a/scratch").iterdir()) == []


async def test_an_origin_that_fails_midway_gives_a_short_body_and_then_an_error(rig, tmp_path):
    digest = rig.service.coordinator.catalogue.contents[NAME].manifest.digests[-1]
    (tmp_path / "coordinator/segments" / digest.hex()).write_bytes(b"rot")
    with pytest.raises(aiohttp.ClientPayloadError):
        await (await rig.session.get(rig.url)).read()
    response = await rig.session.get(rig.url, headers={"Range": "bytes=-5"})
    assert (response.status, "origin cannot supply" in await response.text()) == (502, True)


@pytest.mark.parametrize(
    "header", [{"Host": "rebound.example:80"}, {"Origin": "null"}, {"Sec-Fetch-Site": "same-site"}]
)
async def test_a_call_that_another_site_made_is_refused_even_with_the_secret(rig, header):
    assert (await rig.session.get(rig.url, headers=header)).status == 403


async def test_a_browser_lists_and_plays_content_but_lends_none_to_another_site(rig, tmp_path):
    with wave.open(sound := io.BytesIO(), "wb") as writer:
        writer.setparams((1, 2, 8000, 0, "NONE", ""))
        writer.writeframes(bytes(16_000 * 300))
    for name, data in (
        ("talk.wav", sound.getvalue()),
        ("page.html", b"<script>document.title = location.href + document.referrer</script>"),
    ):
        (tmp_path / name).write_bytes(data)
        await rig.service.publisher.publish_path(tmp_path / name, None)
    page = await rig.enter(browser_page())

    async def elsewhere(request):
        return web.Response(text="<p>another site", content_type="text/html")

    (other := web.Application()).router.add_get("/", elsewhere)
    await page.goto(f"http://{await rig.enter(listening(other, LOOPBACK))}/")
    attempts = """url => Promise.all([
        fetch(url, {mode: "no-cors"}).then(() => "read", () => "refused"),
        new Promise(done => Object.assign(new Audio(url), {
            oncanplay: () => done("read"), onerror: () => done("refused"),
        })),
    ])"""
    assert await page.evaluate(attempts, rig.gateway.url("talk.wav")) == ["refused"] * 2
    assert not rig.agent.subscriber.requests
    await page.goto(rig.gateway.url("talks"))
    assert await page.locator("li").all_inner_texts() == [NAME.partition("/")[2]]
    await page.goto(rig.gateway.url("page.html"))
    assert await page.title() == page.url and rig.gateway.origins.secret not in page.url
    await page.goto(rig.gateway.url("talk.wav"))
    seek = """video => new Promise(done => {
        video.onseeked = () => done([video.duration, Math.floor(video.currentTime)]);
        video.currentTime = 280;
    })"""
    assert await page.locator("video").evaluate(seek) == [300, 280]
