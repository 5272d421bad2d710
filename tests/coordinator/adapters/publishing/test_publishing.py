"""Files, folders and URLs, from publication to a real agent's disk."""

import os
import socket
from contextlib import asynccontextmanager

import pytest
from aiohttp import web

from agent.requests.request import State, Target
from coordinator.adapters.run import running_coordinator
from coordinator.policies.paper import Paper
from machine.network.web import listening
from protocol.errors import BadInput, Unreachable
from tests.support.real import LOOPBACK, agent_in, coordinator_in, eventually, fetched, made_up
from tests.support.story import bare_settings


@pytest.fixture
async def service(tmp_path):
    async with coordinator_in(tmp_path / "coordinator") as running:
        yield running


@pytest.fixture
async def agent(service, tmp_path):
    async with agent_in(tmp_path / "agent", service, quota_bytes=0) as running:
        yield running


@asynccontextmanager
async def web_server(folder):
    async def without_range(request):
        return web.Response(body=(folder / request.match_info["name"]).read_bytes())

    async def moved(request):
        raise web.HTTPFound(f"/files/{request.match_info['name']}")

    app = web.Application()
    app.router.add_static("/files", folder)
    app.router.add_get("/plain/{name}", without_range)
    app.router.add_get("/moved/{name}", moved)
    async with listening(app, LOOPBACK) as address:
        yield f"http://{address}"


def tree(folder):
    return {str(path.relative_to(folder)): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


async def test_a_folder_arrives_as_it_was(service, agent, tmp_path):
    source = tmp_path / "cours d'été"
    for name, size_bytes in {
        "vide": 0,
        "a b/ü.bin": 2_000_001,
        "a b/c/exact": 2_000_000,
        "-rf [x]": 5,
    }.items():
        made_up(source / name, size_bytes)
    (source / "zeros").write_bytes(bytes(6_000_000))
    expected = tree(source)
    (source / "link").symlink_to(tmp_path / "coordinator" / "fleet.key")
    os.mkfifo(source / "pipe")
    published = await service.publisher.publish_path(source, None)
    assert len(published.notes) == 2
    request = await fetched(agent, "cours d'été", tmp_path / "out")
    assert tree(tmp_path / "out") == expected
    assert request.bytes.origin == request.size_bytes == 10_000_006
    assert agent.ledger.origin == 6_000_006  # The three segments of zeros travel once.
    assert [entry.name for entry in await agent.resolver.browse("cours d'été/a")] == [
        "cours d'été/a b/c/exact",
        "cours d'été/a b/ü.bin",
    ]


async def test_the_fleets_keys_are_never_published(service, tmp_path):
    made_up(tmp_path / "film", 1)
    published = await service.publisher.publish_path(tmp_path, "all")
    assert [entry.name for entry in published.files] == ["all/film"]
    with pytest.raises(BadInput, match="coordinator's own folder"):
        await service.publisher.publish_path(tmp_path / "coordinator" / "fleet.key", None)


async def test_a_request_for_an_old_version_still_completes(service, agent, tmp_path):
    source = made_up(tmp_path / "film", 100)
    old = source.read_bytes()
    await service.publisher.publish_path(source, None)
    assert (await service.publisher.publish_path(source, None)).files[0].version == 1
    await agent.get("film", Target(str(tmp_path / "old")), 3600)
    source.write_bytes(b"new")
    assert (await service.publisher.publish_path(source, None)).files[0].version == 2
    await fetched(agent, "film", tmp_path / "old")
    await fetched(agent, "film", tmp_path / "new")
    assert ((tmp_path / "old").read_bytes(), (tmp_path / "new").read_bytes()) == (old, b"new")


async def test_a_name_is_a_file_or_a_folder_but_not_both(service, tmp_path):
    source = made_up(tmp_path / "film", 1)
    await service.publisher.publish_path(source, "a/b")
    for name, kind in (("a", "folder"), ("a/b/c", "file")):
        with pytest.raises(BadInput, match=f"already published as a {kind}"):
            await service.publisher.publish_path(source, name)


@pytest.mark.parametrize(("route", "keeps_a_copy"), [("files", False), ("moved", False), ("plain", True)])
async def test_a_url_stays_the_origin_if_it_honours_range(service, agent, tmp_path, route, keeps_a_copy):
    source = made_up(tmp_path / "www" / "à la.bin", 4_500_000)
    async with web_server(source.parent) as url:
        published = await service.publisher.publish_url(f"{url}/{route}/%C3%A0%20la.bin", None)
        await fetched(agent, "à la.bin", tmp_path / "out")
    assert (tmp_path / "out").read_bytes() == source.read_bytes()
    assert bool(published.notes) == any((tmp_path / "coordinator" / "segments").iterdir()) == keeps_a_copy


@pytest.mark.parametrize(
    "change",
    [lambda path: path.write_bytes(bytes(3_000_000)), os.unlink, lambda path: os.truncate(path, 2_500_000)],
)
async def test_an_origin_that_changed_fails_the_request_and_delivers_nothing(
    service, agent, tmp_path, change
):
    source = made_up(tmp_path / "www" / "film", 3_000_000)
    (tmp_path / "out").mkdir()
    async with web_server(source.parent) as url:
        await service.publisher.publish_url(f"{url}/files/film", None)
        change(source)
        request = await fetched(agent, "film", tmp_path / "out" / "film")
    assert (request.state, list((tmp_path / "out").glob("[!.]*"))) == (State.FAILED, [])
    assert "origin cannot supply" in request.error


async def test_a_dead_origin_holds_up_no_other_request(service, agent, tmp_path):
    async with web_server(made_up(tmp_path / "www" / "gone", 10).parent) as url:
        await service.publisher.publish_url(f"{url}/files/gone", None)
    await service.publisher.publish_path(made_up(tmp_path / "film", 10), None)
    stuck = await agent.get("gone", Target(str(tmp_path / "a")), 0)
    await eventually(lambda: agent.fetcher.outages)
    assert (await fetched(agent, "film", tmp_path / "b")).state is State.DONE
    assert stuck.state is State.FETCHING


async def test_a_bad_url_publishes_nothing(service, tmp_path):
    async with web_server(tmp_path) as url:
        for bad, cause in (
            (f"{url}/files/absent", "404"),
            (f"{url}/", "--name"),
            ("http://[/x", "not a URL"),
        ):
            with pytest.raises(BadInput, match=cause):
                await service.publisher.publish_url(bad, None)
    with socket.socket() as closed:
        closed.bind(LOOPBACK)
        with pytest.raises(Unreachable, match="refused"):
            await service.publisher.publish_url(f"http://127.0.0.1:{closed.getsockname()[1]}/x", None)
    assert service.coordinator.catalogue.contents == {}


async def test_the_segment_size_is_fixed_only_by_the_first_publication(tmp_path):
    def start(segment_bytes):
        return running_coordinator(
            tmp_path / "c", bare_settings(Paper(), segment_bytes=segment_bytes), LOOPBACK
        )

    (tmp_path / "c").mkdir()
    async with start(2_000_000):
        pass
    async with start(1_000_000) as service:
        published = await service.publisher.publish_path(made_up(tmp_path / "film", 3_000_000), None)
    assert published.files[0].segments == 3
    with pytest.raises(BadInput, match="leave out --segment-size"):
        await start(2_000_000).__aenter__()
