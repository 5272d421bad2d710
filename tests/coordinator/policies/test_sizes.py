"""The modelled policies in a fleet whose files differ in size."""

from contextlib import ExitStack

import pytest

from agent.storage.slots import slots_of
from coordinator.policies.lru import Lru
from coordinator.policies.paper import Paper
from coordinator.policies.static import Static
from coordinator.policies.uniform import Uniform
from sidehop.api.policy import Policy, for_the_coordinator
from tests.coordinator.fleets import befriend, replan_for_free
from tests.support.story import SEGMENT, story

PAGES = {f"pages/{number}": 4000 + number % 7 for number in range(300)}


class LargestFirst(Policy):
    def seeds(self, demand, helpers, slots):
        return [helpers * (at < slots // helpers) for at in range(len(demand))]


@pytest.fixture
def start():
    with ExitStack() as stack:
        yield lambda policy, **settings: stack.enter_context(story(policy, **settings))


def fleet(start, policy, files, slots, **settings):
    s = start(policy, **settings)
    s.add("a", "b", slots=slots)
    befriend(s, ("a", "b"), days=1)
    s.world.publish(files)
    replan_for_free(s)
    return s


@pytest.mark.parametrize("policy", [Uniform(), Static(), Paper()], ids=lambda policy: policy.name)
def test_one_slot_seeds_hundreds_of_small_files(start, policy):
    s = fleet(start, policy, PAGES, slots=1)
    seed, relay, sizes = slots_of(s["a"].store, SEGMENT)
    assert (seed.slots, seed.filled, sizes.seed_filled) == (300, 300, sum(PAGES.values()))
    assert (relay.slots, sizes.relay) == (0, SEGMENT - sizes.seed)


@pytest.mark.long
def test_a_device_of_200_mb_is_given_all_of_5000_small_files(start):
    s = start(Paper(), relay_reserve=0.1)
    s.add("a", "b", slots=100)
    befriend(s, ("a", "b"), days=1)
    s.world.publish({f"pages/{number}": 4000 for number in range(5000)})
    replan_for_free(s)
    assert len(s["a"].store.claims.seeds) == len(s["a"].store.held) == 5000


@pytest.mark.parametrize(
    "policy",
    [Uniform(), Static(), Paper(), for_the_coordinator(LargestFirst())],
    ids=lambda policy: policy.name,
)
def test_pages_beside_a_film_fill_the_stores_and_every_order_fits(start, policy):
    s = fleet(start, policy, {"film": 41_000_000, **dict(list(PAGES.items())[:40])}, slots=5)
    for device in "ab":
        store = s[device].store
        assert store.claims.seeds.keys() == store.held.keys()
        assert 3 * SEGMENT <= store.used_bytes == s.world.coordinator.seeds.seed_bytes(device) <= 5 * SEGMENT


def test_the_relay_reserve_holds_a_whole_segment(start):
    s = fleet(start, Paper(), {"film": 41_000_000, "note": 4001}, slots=5, relay_reserve=0.1)
    assert SEGMENT <= s["a"].store.relay_room_bytes < 3 * SEGMENT


def test_lru_keeps_as_many_small_files_as_its_bytes_allow(start):
    s = start(Lru())
    s.add("a", slots=1)
    s.world.publish(files := {f"page {number}": 90_000 for number in range(25)})
    for name in files:
        s.get("a", name, 0)
        s.wait(1)
    assert len(s["a"].store.held) == SEGMENT // 90_000
