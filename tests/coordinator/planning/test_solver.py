import itertools
from dataclasses import replace
from random import Random

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from coordinator.planning.contact_processes import Pareto, Periodic, Poisson
from coordinator.planning.problem import Kind, Problem
from coordinator.planning.solver import best_response, solve
from coordinator.policies.modelled.placement import place
from coordinator.policies.paper import Paper
from coordinator.policies.static import Static
from coordinator.policies.uniform import Uniform


def kind(helpers, slots, seed_rate, relay_rate, max_relays, process=Poisson, is_carried=True):
    return Kind(
        "", helpers, slots, helpers, slots, process(seed_rate), process(relay_rate), max_relays, is_carried
    )


def problem(demand, *kinds, pinned=0, **options):
    pins = np.zeros((len(demand), len(kinds)), dtype=np.int64)
    pins[:, 0] = pinned
    return Problem(np.array(demand, dtype=float), pins, kinds, 1.0, **options)


def sizes_of(task):
    return np.ones_like(task.demand) if task.sizes is None else task.sizes


def checked(task, plan):
    """The plan's failure, if it keeps every constraint."""
    sizes = sizes_of(task)
    for at, one in enumerate(task.kinds):
        seeds, relays = plan.seeds[:, at], plan.relays[:, at]
        load = task.demand if task.reuse else np.ones_like(task.demand)
        assert sizes @ (seeds + load * relays) <= one.slots + 1e-6 and sizes @ seeds <= one.seed_slots
        assert (task.pinned[:, at] + seeds + relays <= one.helpers).all()
        assert (seeds >= 0).all() and (relays >= 0).all() and (relays <= one.max_relays).all()
    requested = task.demand * sizes
    return requested @ task.failure(task.pinned + plan.seeds, plan.relays) / (requested.sum() or 1)


# The paper's Figure 4, with lower bounds found by enumeration.
@pytest.mark.parametrize(
    ("seed_rate", "bounds"),
    [
        (0.02, (0.92070, 0.91618, 0.90705)),
        (0.05, (0.81567, 0.77952, 0.77512)),
        (0.1, (0.67211, 0.57288, 0.57288)),
        (0.2, (0.47323, 0.29373, 0.29373)),
        (0.4, (0.27945, 0.08999, 0.08999)),
    ],
)
def test_plans_come_within_half_a_percent_of_the_known_bounds(seed_rate, bounds):
    for max_relays, bound in zip((0, 5, 5000), bounds, strict=True):
        task = problem([0.5] * 1000 + [0.1] * 1000, kind(5000, 5000, seed_rate, 10 * seed_rate, max_relays))
        plan = solve(task)
        assert plan.lower_bound == pytest.approx(bound, abs=1e-5)
        assert checked(task, plan) <= bound * 1.005


def brute_force(task):
    """Every plan that fits, built up a segment at a time: seeds and slots by kind, then failures."""
    kinds, plans = task.kinds, np.zeros((1, 2 * len(task.kinds) + 1))
    for rate, pinned, size in zip(task.demand, task.pinned, sizes_of(task), strict=True):
        choices = [
            [
                (s, r)
                for s in range(one.helpers - pins + 1)
                for r in range(min(one.max_relays, one.helpers - pins - s) + 1)
            ]
            for one, pins in zip(kinds, pinned, strict=True)
        ]
        seeds, relays = np.moveaxis(np.array(list(itertools.product(*choices))), 2, 0)
        rows = (
            size
            * np.c_[
                seeds,
                seeds + relays * (rate if task.reuse else 1),
                rate * task.failure(pinned + seeds, relays),
            ]
        )
        plans = (plans[:, None] + rows).reshape(-1, rows.shape[1])
        limits = [one.seed_slots for one in kinds] + [one.slots + 1e-9 for one in kinds]
        plans = plans[(plans[:, :-1] <= limits).all(axis=1)]
    return plans[:, -1].min() / (task.demand @ sizes_of(task) or 1)


SMALL_KINDS = st.builds(
    lambda one, share: replace(one, seed_slots=int(one.slots * share)),
    st.builds(
        kind,
        st.integers(2, 4),
        st.integers(0, 9),
        st.sampled_from([0, 0.02, 0.3, 2]),
        st.sampled_from([0.1, 1, 8]),
        st.integers(0, 3),
        st.sampled_from([Poisson, Pareto, Periodic]),
        st.booleans(),
    ),
    st.sampled_from([1, 1, 0.5]),
)


@settings(max_examples=250)
@given(
    st.lists(st.tuples(st.sampled_from([0, 0.05, 0.3, 1, 4]), st.integers(0, 2)), min_size=1, max_size=4),
    st.lists(SMALL_KINDS, min_size=1, max_size=2),
    st.booleans(),
    st.integers(0, 1),
)
def test_small_plans_are_the_best_that_brute_force_finds(contents, kinds, reuse, access_points):
    demand, pinned = zip(*contents[: 4 // len(kinds)], strict=True)
    task = problem(
        demand, *kinds, pinned=pinned, reuse=reuse, access_points=access_points, as_access_point=Poisson(0.2)
    )
    plan, best = solve(task), brute_force(task)
    assert plan.lower_bound <= best + 1e-9
    assert checked(task, plan) == pytest.approx(best, abs=1e-7)


@settings(max_examples=100)
@given(
    st.lists(
        st.tuples(st.sampled_from([0.05, 0.3, 1, 4]), st.sampled_from([0, 1, 2, 3, 7, 20])),
        min_size=1,
        max_size=4,
    ),
    st.lists(SMALL_KINDS, min_size=1, max_size=2),
    st.sampled_from([1, 3, 8]),
    st.booleans(),
)
def test_small_plans_with_sizes_fail_the_fewest_bytes_that_brute_force_finds(contents, kinds, room, reuse):
    demand, sizes = zip(*contents[: 4 // len(kinds)], strict=True)
    kinds = [replace(one, slots=room * one.slots, seed_slots=room * one.seed_slots) for one in kinds]
    task = problem(demand, *kinds, reuse=reuse, sizes=np.array(sizes, dtype=float))
    plan, best = solve(task), brute_force(task)
    assert plan.lower_bound <= best + 1e-9
    assert checked(task, plan) == pytest.approx(best, abs=1e-7)


@pytest.mark.parametrize("zipf", [0, 0.8])
def test_a_hundred_thousand_segments_of_any_size_come_close_to_their_bound(zipf):
    sizes = np.ceil(np.random.default_rng(1).lognormal(10, 2, 100_000)).clip(1, 2e6)
    task = problem(
        0.05 * np.arange(1, 100_001) ** -float(zipf), kind(100, int(2 * sizes.sum()), 0.1, 2, 5), sizes=sizes
    )
    plan = solve(task)
    assert plan.lower_bound <= checked(task, plan) <= plan.lower_bound * 1.001


def test_the_room_that_a_large_content_cannot_use_goes_to_small_ones():
    task = problem([1] + [0.1] * 3000, kind(10, 9000, 0.1, 1, 0), sizes=np.array([10_000.0] + [1] * 3000))
    assert solve(task).seeds.ravel().tolist() == [0] + [3] * 3000


@given(
    st.lists(st.tuples(st.sampled_from([0.01, 1, 30]), st.sampled_from([1, 3, 10])), min_size=1, max_size=12),
    st.lists(st.sampled_from([1, 10, 25, 120]), min_size=1, max_size=6),
    st.sampled_from([Uniform(), Static(), Paper()]),
)
@settings(max_examples=40)
def test_segments_of_uneven_size_never_overfill_a_device(contents, rooms, policy):
    demand, sizes = np.array(contents, dtype=float).T
    rooms = np.minimum(rooms, int(sizes.sum())).tolist()
    task = problem(demand, replace(kind(len(rooms), sum(rooms), 0.2, 2, 2), sizes=tuple(rooms)), sizes=sizes)
    checked(task, plan := policy.allocate(task))
    size_of, placement = {(str(at), 0): int(size) for at, size in enumerate(sizes)}, {}
    for seeds in (plan.seeds, plan.seeds[::-1]):
        targets = dict(zip(size_of, seeds.ravel().tolist(), strict=True))
        placement = place(targets, dict(enumerate(rooms)), {}, placement, Random(1), size_of)
        assert all(sum(map(size_of.get, held)) <= rooms[device] for device, held in placement.items())


@pytest.mark.parametrize("seed", range(12))
def test_large_random_plans_come_within_half_a_percent_of_their_own_bound(seed):
    random, kinds = Random(seed), []
    for at in range(1 + seed % 3):
        helpers = random.randint(*((5, 40) if at else (100, 5000)))
        rates = random.uniform(1, 40) / helpers, random.uniform(0.3, 5)
        process = random.choice([Poisson, Poisson, Pareto])
        kinds.append(
            kind(
                helpers,
                helpers * random.randint(1, 30),
                *rates,
                random.choice([2, 5, helpers]),
                process,
                not at,
            )
        )
    demand = np.random.default_rng(seed).lognormal(random.uniform(-4, 0), random.uniform(0, 2), 5000)
    task = problem(demand, *kinds, reuse=seed % 4 > 0)
    plan = solve(task)
    assert plan.lower_bound <= checked(task, plan) <= plan.lower_bound * 1.005


@pytest.mark.parametrize("boxes", [10**6, 20])
def test_the_search_among_unlisted_options_gives_the_bound_that_listing_them_all_does(boxes, monkeypatch):
    task = problem(
        np.arange(1, 301) ** -0.8, kind(40, 300, 0.05, 1, 40), kind(4, 40, 0.4, 2, 2, is_carried=False)
    )
    monkeypatch.setattr(best_response, "LISTED_OPTIONS", 10**6)
    listed = solve(task)
    monkeypatch.setattr(best_response, "LISTED_OPTIONS", 30)
    monkeypatch.setattr(best_response, "MAX_BOXES", boxes)
    searched = solve(task)
    assert searched.lower_bound <= listed.lower_bound + 1e-7 <= checked(task, searched) + 1e-7
    assert (searched.lower_bound == pytest.approx(listed.lower_bound, rel=1e-4)) == (boxes > 20), (
        "cut short, it is looser"
    )


def test_each_policy_beats_the_one_before_on_skewed_demand():
    task = problem(np.arange(1, 501) ** -0.8, kind(100, 2000, 0.1, 2, 5))
    uniform, static, paper = plans = [policy.allocate(task) for policy in (Uniform(), Static(), Paper())]
    assert set(uniform.seeds.flat) == {4}
    assert (static.seeds.sum(), static.relays.sum()) == (2000, 0)
    assert paper.seeds.sum() < 2000
    failures = [checked(task, plan) for plan in plans]
    assert failures == sorted(failures, reverse=True)


def test_uniform_counts_pins_as_seeds():
    task = problem([9, 1, 1], kind(5, 5, 0.1, 1, 5), pinned=[2, 0, 0])
    assert Uniform().allocate(task).seeds.ravel().tolist() == [1, 2, 2]


def test_devices_that_only_relay_get_no_seeds_and_are_never_left_idle():
    task = problem([50, 1, 1, 1], replace(kind(10, 30, 0.2, 2, 3), seed_helpers=3, seed_slots=4))
    checked(task, solve(task))
    plan = Paper().allocate(task)
    assert plan.seeds.sum() == 4
    assert (plan.relays[plan.seeds > 0] >= 1).all()


@given(
    st.lists(st.sampled_from([0.01, 0.2, 1, 30]), min_size=1, max_size=12),
    st.lists(st.sampled_from([1, 2, 5, 12]), min_size=1, max_size=8),
    st.sampled_from([Uniform(), Static(), Paper()]),
)
@settings(max_examples=60)
def test_every_planned_seed_finds_a_place_on_devices_of_uneven_size(demand, sizes, policy):
    sizes = np.minimum(sizes, len(demand))
    task = problem(demand, replace(kind(len(sizes), int(sizes.sum()), 0.2, 2, 2), sizes=tuple(sizes)))
    plan = policy.allocate(task)
    checked(task, plan)
    targets = {(str(at), 0): count for at, count in enumerate(plan.seeds.ravel().tolist())}
    placement = place(targets, dict(enumerate(sizes.tolist())), {}, {}, Random(1))
    assert [sum(unit in held for held in placement.values()) for unit in targets] == list(targets.values())


def test_a_large_device_takes_the_tail_that_the_small_ones_cannot():
    task = problem([50] * 5 + [0.1] * 35, kind(4, 43, 0.1, 1, 0))
    assert Static().allocate(task).seeds[:5].sum() == 20
    seeds = (
        Static().allocate(replace(task, kinds=(replace(task.kinds[0], sizes=(40, 1, 1, 1)),))).seeds.ravel()
    )
    assert (seeds[:5].sum(), seeds[5:].tolist()) == (8, [1] * 35)
