"""Large folders and files, named by ranges of pages."""

import asyncio

import pytest
from hypothesis import given
from hypothesis import strategies as st

from agent.listings.page_fetcher import SEEK_S
from agent.listings.pages import SPARE
from agent.requests.request import State
from coordinator.admin import withdraw
from coordinator.fleet.plausible import is_too_long
from coordinator.policies.adaptive.policy import Adaptive
from protocol import wire
from protocol.listings.page import Page, runs_of
from protocol.messages.from_agent import InventoryChange
from protocol.messages.in_ranges import InventoryIn
from protocol.units import DAY_S, HOUR_S
from tests.support.story import SEGMENT, Dictated, story

FILES, SIZE = 600, 4000
NAMES = [f"site/{number % 2}/{number}" for number in range(FILES)]


def publish_site(s):
    s.world.publish(dict.fromkeys(NAMES, SIZE) | {"site/empty": 0})
    s.wait(5)


def control_bytes(s, device):
    s.wait(DAY_S)
    return s[device].ledger.control


def test_a_folder_from_a_peer_costs_its_subscriber_few_bytes_a_file_and_the_coordinator_misses_nothing():
    with story(Adaptive(), records_s=30 * DAY_S) as s:
        s.add("seed", "sub")
        publish_site(s)
        s.pin("seed", "site")
        s.meet("sub", "seed", None)
        request = s.get("sub", "site")
        s.wait(5)
        s.part("sub", "seed")
        assert (request.state, request.bytes.seed) == (State.DONE, FILES * SIZE)
        assert control_bytes(s, "sub") < 10 * FILES
        coordinator = s.world.coordinator
        assert set(coordinator.inventory.of("sub")) == s.disk("sub").keys() and len(s.disk("sub")) == FILES
        assert coordinator.fleet.devices["seed"].pinned == {*NAMES, "site/empty"}
        assert s.rows("SELECT count(*), sum(size_bytes) FROM transfers WHERE device = 'sub'") == [
            (FILES, FILES * SIZE)
        ]


def test_with_no_peer_the_manifests_cost_under_a_hundredth_of_the_folder_and_a_change_costs_only_itself():
    with story() as s:
        s.add("sub", slots=0)
        publish_site(s)
        before_bytes = s["sub"].ledger.control
        manifests = s.do(s["sub"].resolver.resolve("site", ()))
        assert manifests == [one.signed for one in s.world.coordinator.catalogue.lookup("site")]
        assert s["sub"].ledger.control - before_bytes < FILES * SIZE / 100
        s.world.publish({NAMES[7]: 1})
        withdraw(s.world.coordinator, NAMES[8])
        s.wait(5)
        s.restart("sub")
        manifests = s.do(s["sub"].resolver.resolve("site", ()))
        assert manifests == [one.signed for one in s.world.coordinator.catalogue.lookup("site")]
        assert s["sub"].ledger.control < 1000


def test_a_seed_order_waits_for_a_peer_to_bring_its_page_also_over_restarts():
    with story(Dictated(seeds=2, relays=0)) as s:
        s.add("holder", "helper", slots=50)
        s.publish(film=40)
        s.pin("holder", "film")
        assert s["helper"].ledger.control < 32 * 40 and s["helper"].seed.awaited_pages
        s.world.stop_coordinator()
        s.restart("helper")
        s.meet("helper", "holder")
        assert s.disk("helper").keys() == s.disk("holder").keys() and len(s.disk("helper")) == 40
        s.world.start_coordinator()
        s.wait(HOUR_S)
        withdraw(s.world.coordinator, "film")
        s.wait(5)
        assert not s.disk("helper") and not s["helper"].store.wanted


def test_a_device_that_fills_from_the_origin_does_not_wait_for_a_peer():
    with story(Dictated(seeds=1, relays=0)) as s:
        s.add("filler", slots=50, fill_budget_bytes=100 * SEGMENT)
        s.publish(film=40)
        s.wait(60)
        assert len(s.disk("filler")) == 40


def test_a_relay_that_has_the_page_is_ordered_and_released_by_ranges():
    with story() as s:
        s.add("seed", "friend", slots=50)
        s.add("sub", slots=0)
        s.publish(film=40)
        s.pin("seed", "film")
        s.meet("sub", "friend")
        s.do(s["friend"].resolver.resolve("film", ()))
        s.wait(1)
        before_bytes, request = s["friend"].ledger.control, s.get("sub", "film")
        s.meet("friend", "seed")
        s.meet("friend", "sub", 5)
        assert request.bytes.relay == 40 * SEGMENT and not s.disk("friend")
        assert s["friend"].ledger.control - before_bytes < 32 * 20


@pytest.fixture
def offline():
    with story() as s:
        s.add("seed")
        s.add("sub", slots=0)
        publish_site(s)
        s.pin("seed", "site")
        s.world.stop_coordinator()
        s.meet("sub", "seed", None)
        yield s


@pytest.mark.parametrize(("name", "files"), [("site", FILES), ("site/1", FILES // 2), (NAMES[3], 1)])
def test_with_the_coordinator_down_a_peer_brings_the_pages_of_a_folder_or_any_part_of_it(
    offline, name, files
):
    assert offline.get("sub", name).bytes.seed == files * SIZE


def test_a_peer_cannot_forge_a_page(offline):
    honest = offline["seed"].serving.page
    offline["seed"].serving.page = lambda peer, digest: bytes(64) + honest(peer, digest)[64:]
    assert offline.get("sub", "site").is_unresolved
    assert not offline["sub"].pages.index.pages


def test_a_device_that_stores_none_of_a_folder_does_not_show_that_it_asked_for_it(offline):
    offline.get("sub", "site")
    serving, pages = offline["sub"].serving, offline["sub"].pages.index.pages.values()
    assert pages
    assert not any(
        serving.page("seed", page.digest) or serving.offer("seed", [page.digest]) for page in pages
    )


def test_pages_that_the_coordinator_has_lost_are_dropped_and_their_files_named_singly():
    with story(Adaptive()) as s:
        s.add("seed", slots=50)
        s.publish(film=40)
        s.pin("seed", "film")
        s.world.stop_coordinator()
        s.world.database.execute("DELETE FROM pages")
        s.world.start_coordinator()
        s.wait(HOUR_S)
        coordinator = s.world.coordinator
        assert not s["seed"].pages.index.pages and coordinator.fleet.devices["seed"].pinned == {"film"}
        assert len(coordinator.inventory.of("seed")) == 40


def test_pages_that_nothing_needs_are_not_kept_for_good():
    with story() as s:
        s.add("sub", slots=40)
        s.publish(**{f"film{number}": 32 for number in range(3 * SPARE)})
        s.pin("sub", "film0")
        for number in range(3 * SPARE):
            s.do(s["sub"].resolver.resolve(f"film{number}", ()))
        index = s["sub"].pages.index
        assert len(index.pages) <= 2 * SPARE + 4 and index.find_file("film0")


def test_a_page_gives_back_its_manifests_and_any_set_of_its_positions():
    with story() as s:
        s.world.publish({f"a/{number}": number * 100_000 for number in range(40)})
        s.wait(1)
        (page,) = s.world.coordinator.listings.index.pages.values()
        signed = [one.signed for one in s.world.coordinator.catalogue.lookup("a")]
    assert Page(page.data).files == signed and page.files[-1].signature == signed[-1].signature
    assert page.positions([0, 2**21, 5]) == list(range(len(page.digests)))

    @given(st.sets(st.integers(0, len(page.digests) - 1)))
    def round_trips(positions):
        assert page.positions(runs_of(positions)) == sorted(positions)

    round_trips()


@pytest.mark.parametrize(("size_bytes", "wait_s"), [(SEGMENT, 0), (SIZE, SEEK_S)])
def test_seeds_fill_from_a_holder_that_took_its_files_singly_and_so_has_no_page(size_bytes, wait_s):
    with story(Dictated(seeds=2, relays=0)) as s:
        s.add("holder", slots=50, relay_only=True)
        s.add("helper", slots=50)
        s.world.publish({f"set/{number}": size_bytes for number in range(40)})
        for number in range(5):
            s.pin("holder", f"set/{number}")
        s.meet("helper", "holder")
        s.wait(wait_s)
        s.meet("helper", "holder")
        assert len(s.disk("helper")) == 5 and not s["holder"].pages.index.pages


def test_a_file_that_is_asked_for_singly_gets_its_worths_without_its_page():
    with story(Adaptive()) as s:
        s.add("sub", slots=10, relay_only=True)
        s.publish(**{f"set/{number}": 10 for number in range(40)})
        s.get("sub", "set/0")
        assert s["sub"].store.claims.worths.keys() == set(s.digests("set/0"))


def test_a_fresh_listing_of_a_wider_folder_beats_a_stale_one_of_the_folder_itself():
    with story() as s:
        s.add("peer", "sub")
        s.world.publish({"news/a/1": 1})
        s.get("sub", "news/a", 0)
        s.world.publish({"news/a/2": 2})
        s.pin("peer", "news")
        s.world.stop_coordinator()
        s.meet("sub", "peer", None)
        assert s.get("sub", "news/a").size_bytes == 3


def test_a_peer_that_stalls_over_pages_does_not_hold_up_a_lookup():
    with story() as s:
        s.add("seed", "sub", relay_only=True)
        publish_site(s)
        s.pin("seed", "site")
        s.meet("sub", "seed", None)
        radio, asked = s.world.air.radios["sub"], []

        async def stalls_after_one(peer, digest, page=radio.page):
            asked.append(digest)
            return await (page(peer, digest) if len(asked) == 1 else asyncio.Future())

        radio.page = stalls_after_one
        assert len(s.do(s["sub"].resolver.resolve("site", ()))) == FILES + 1 and len(asked) == 2


def test_a_large_inventory_is_heard_also_when_some_of_it_is_in_ranges():
    with story() as s:
        change = InventoryChange(True, [number.to_bytes(32) for number in range(40_000)], [])
        assert not is_too_long(wire.encode(InventoryIn(change, {}, {})), s.world.coordinator.known_segments)


def test_a_subscriber_pays_for_what_changed_in_a_large_folder_and_not_for_its_list():
    with story() as s:
        s.add("sub", slots=0)
        publish_site(s)
        s.do(s["sub"].subscriptions.add("site", "mirror", 0, new_only=False))
        before_bytes = control_bytes(s, "sub")
        s.world.publish({NAMES[7]: 1})
        assert control_bytes(s, "sub") - before_bytes < 1000 and before_bytes < FILES * SIZE / 80
        assert s["sub"].ledger.origin == FILES * SIZE + 1


@pytest.mark.parametrize("name", ["news", "news/1"])
def test_a_peers_stale_word_takes_no_file_back_a_version(name):
    with story() as s:
        s.add("stale")
        s.add("sub", slots=0)
        s.world.publish({"news/1": 1})
        s.pin("stale", "news")
        s.world.publish({"news/1": 2})
        s.get("sub", "news/1", 0)
        s.world.stop_coordinator()
        s.meet("sub", "stale", None)
        assert s.get("sub", name).bytes.local == 2
