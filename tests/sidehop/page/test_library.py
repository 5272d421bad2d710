"""Listing, searching, marks and costs, and the page's words."""

import cProfile
import pstats
import runpy
from contextlib import AsyncExitStack
from pathlib import Path
from types import SimpleNamespace

import pytest

from machine.tasks import Tasks
from protocol.messages.from_coordinator import Entry
from sidehop.page.library.index import CatalogueIndex, span
from sidehop.page.library.listing import Cost, Library
from sidehop.page.library.nearby import Nearby
from sidehop.page.words import plain
from tests.support.real import agent_in, coordinator_in, eventually, fetched, made_up, pinned
from tests.support.site import site, with_film


def test_folders_come_first_numbers_count_and_a_search_ignores_case_and_accents():
    names = sorted(["a b", "a/x", "a0", "École/week10/notes", "École/week2/notes", "École/week2/old/x"])
    index = CatalogueIndex([Entry(name, 5, 1, 1) for name in names])
    assert index.items("", "") == ["a/", "École/", "a b", "a0"]
    assert index.items("École/", "") == ["École/week2/", "École/week10/"]
    assert index.items("a/", "WEEK2 ecole") == ["École/week2/", "École/week2/notes", "École/week2/old/x"]
    assert [index.size_bytes(span(names, item)) for item in ("", "a/", "a", "a0", "École/")] == [
        30,
        5,
        0,
        5,
        15,
    ]


@pytest.mark.parametrize(
    ("said", "shown"),
    [
        ("the coordinator does not answer", "the organiser's server does not answer"),
        (
            "this month's --cellular-budget does not cover the next segment",
            "this month's mobile data limit does not cover the next part",
        ),
        (
            "'my peers' and /home/peers/segment: see `sidehop peers`",
            "'my peers' and /home/peers/segment: see `sidehop peers`",
        ),
        ("peers.txt has no segmentation", "peers.txt has no segmentation"),
    ],
)
def test_plain_words_leave_names_and_commands_alone(said, shown):
    assert plain(said) == shown


async def test_marks_and_costs_come_without_a_lookup_and_without_telling_peers_what_is_looked_at(
    tmp_path, monkeypatch
):
    monkeypatch.setattr("coordinator.off_grid.bulletins.REST_S", 0.0)
    monkeypatch.setattr("agent.limits.news_allowance.LEAST_BYTES", 0)
    for name in ("film", "map", "song", *(f"notes/{number}" for number in range(40))):
        made_up(tmp_path / "published" / name, 1000)
    async with AsyncExitStack() as stack:
        enter = stack.enter_async_context
        service = await enter(coordinator_in(tmp_path / "hub"))
        for path in (tmp_path / "published").iterdir():
            await service.publisher.publish_path(path, path.name)
        seed = await enter(agent_in(tmp_path / "seed", service))
        for name in ("film", "notes/7"):
            await pinned(seed, name)
        await seed.resolver.resolve("notes", ())  # For the folder's page, by which a peer is asked.
        me = await enter(agent_in(tmp_path / "me", service, 0, peers=[seed.address]))
        await fetched(me, "map", tmp_path / "map")
        await eventually(lambda: me.off_grid.fetcher.announced and me.encounters.in_range)
        assert not me.catalogue.is_known, "the day's allowance is spent"
        await eventually(
            lambda: me.off_grid.fetcher.refresh(for_owner=True) or len(me.catalogue.starting_with("")) == 43
        )

        stack.push_async_callback((tasks := Tasks()).stop)
        library = Library(me, nearby := Nearby(me.running, tasks), lambda name: None)
        library.watch()
        await eventually(lambda: nearby.serial)
        for link, question in ((me.control, "ask"), (me.ports.peers, "ask"), (me.ports.peers, "page")):
            monkeypatch.setattr(link, question, None)

        async def marks(folder="", search="", start=0):
            return {
                one.item: (one.here, one.nearby) for one in (await library.screen(folder, search, start)).rows
            }

        assert await marks() == {
            "notes/": (None, "partly"),
            "film": (None, "yes"),
            "map": ("yes", None),
            "song": (None, None),
        }
        assert await marks(search="notes 7") == {
            f"notes/{number}": (None, "yes" if number == 7 else None) for number in (7, 17, 27, 37)
        }
        assert list(await marks("notes/", start=999)) == [f"notes/{number}" for number in range(25, 40)]
        assert await library.cost("") == Cost(43_000, 42_000, 2000)
        (tmp_path / "map").unlink()
        assert (await marks())["map"] == (None, None) and await library.cost("map") == Cost(1000, 1000, 0)
        me.limits.pause()
        library.watch()
        await eventually(lambda: not nearby.found.names)


@pytest.mark.parametrize("lan", [True, False])
def test_a_peer_that_is_only_heard_is_asked_over_a_shared_network_and_never_by_hotspot(lan):
    with site() as s:
        with_film(s, "me", direct="hotspot", lan=lan)
        s.near("me", "seed")
        s.wait(60)
        running = SimpleNamespace(agent=s["me"], radios=s.radios["me"], connections=s.wifi["me"])
        nearby, links = Nearby(running, Tasks()), s.modes_used("me")

        async def look():
            nearby.refresh()

        s.do(look())
        s.wait(60)
        assert s.hears("me") == ["seed"] and s.modes_used("me") == links
        assert nearby.found.whole == ["film"] * lan


def test_only_indexing_and_searching_take_more_calls_with_more_files_and_only_in_proportion():
    browse = runpy.run_path(str(Path(__file__).parents[3] / "benchmarks" / "page.py"))["browse"]

    def calls(files):
        counted = {}

        def count(what, step):
            with cProfile.Profile() as profile:
                step()
            counted[what] = pstats.Stats(profile).total_calls

        browse(files, count)
        return counted

    few, many = calls(500), calls(2000)
    for what in ("the first screen again", "a folder", "its next screen", "the cost of a folder"):
        assert many[what] < 1.2 * few[what], what
    for what in ("the first screen", "the first search", "the cost of everything"):
        assert many[what] < 5 * few[what], what
