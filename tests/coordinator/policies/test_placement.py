from collections import Counter
from random import Random

from hypothesis import given
from hypothesis import strategies as st

from coordinator.policies.modelled.placement import place

SLOTS = dict.fromkeys("abcdefghij", 10)
TARGETS = {(f"c{number}", 0): 2 for number in range(40)}


def copies(placement):
    return Counter(unit for units in placement.values() for unit in units)


def moved(before, after):
    return sum(len(units.keys() - before.get(device, {}).keys()) for device, units in after.items())


def test_every_device_is_left_the_same_relay_share():
    placement = place(TARGETS, SLOTS, {}, {}, Random(1))
    assert copies(placement) == TARGETS
    assert {len(units) for units in placement.values()} == {8}


def test_only_the_seeds_that_change_are_moved():
    before = place(TARGETS, SLOTS, {}, {}, Random(1))
    assert place(TARGETS, SLOTS, {}, before, Random(2)) == before
    targets = TARGETS | {("c0", 0): 4, ("c1", 0): 0}
    after = place(targets, SLOTS, {}, before, Random(2))
    assert (copies(after), moved(before, after)) == (+Counter(targets), 2)


def test_a_device_that_leaves_moves_only_its_own_seeds():
    before = place(TARGETS, SLOTS, {}, {}, Random(1))
    after = place(TARGETS, dict.fromkeys("abcdefghi", 10), {}, before, Random(2))
    assert moved(before, after) == len(before["j"])


def test_a_large_device_is_not_left_empty_by_targets_that_it_cannot_take():
    targets = {("hot", 0): 3, ("warm", 0): 3, ("cold", 0): 0, ("colder", 0): 0}
    placement = place(targets, {"large": 4, "small": 1, "tiny": 1}, {}, {}, Random(1))
    assert len(placement["large"]) == 4


@given(st.lists(st.integers(0, 6), max_size=12), st.lists(st.integers(0, 8), max_size=6), st.randoms())
def test_no_device_gets_more_than_its_slots_or_what_it_pins(counts, sizes, random):
    slots = {f"d{number}": size for number, size in enumerate(sizes)}
    placement = {}
    for _ in range(2):
        random.shuffle(counts)
        targets = {(f"c{number}", 0): count for number, count in enumerate(counts)}
        placement = place(targets, slots, {"d0": {"c0"}}, placement, random)
        assert all(len(units) <= slots[device] for device, units in placement.items())
        assert ("c0", 0) not in placement.get("d0", {})
