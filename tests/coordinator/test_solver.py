import itertools
import math
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from coordinator.planning.problem import Problem
from coordinator.planning.solver import solve
from coordinator.policies import Paper, Static, Uniform


def problem(demand, helpers, slots, seed_rate, relay_rate, max_relays, pinned=None):
    demand = np.array(demand, dtype=float)
    pinned = np.array(pinned or [0] * len(demand))
    return Problem(demand, pinned, helpers, slots, helpers, slots, seed_rate, relay_rate, 1.0, max_relays)


def assert_feasible(task, plan):
    assert task.slots_used(plan.seeds, plan.relays) <= task.slots + 1e-6
    assert plan.seeds.sum() <= task.seed_slots
    assert (task.pinned + plan.seeds + plan.relays <= task.helpers).all()
    assert (plan.seeds >= 0).all()
    assert ((plan.relays >= 0) & (plan.relays <= task.max_relays)).all()


def test_the_problem_is_not_convex():
    failure = problem([1], 9, 9, 0.05, 0.5, 9).failure([0, 1, 2], [0, 2, 4])
    assert failure == pytest.approx([1, 0.9314, 0.8326], abs=5e-5)
    assert failure[1] > (failure[0] + failure[2]) / 2


def test_relay_efficiency_is_equation_12_even_where_the_rates_meet():
    task = problem([1], 9, 9, 0.25, 1.0, 9)
    assert task.relay_efficiency(2) == pytest.approx(-math.log((0.5 * math.exp(-1) - math.exp(-0.5)) / -0.5))
    assert task.relay_efficiency([4, 4 + 1e-12]) == pytest.approx([1 - math.log(2)] * 2)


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
        task = problem([0.5] * 1000 + [0.1] * 1000, 5000, 5000, seed_rate, 10 * seed_rate, max_relays)
        plan = solve(task)
        assert_feasible(task, plan)
        assert plan.lower_bound == pytest.approx(bound, abs=1e-5)
        assert task.mean_failure(plan.seeds, plan.relays) <= bound * 1.005


@given(
    st.lists(st.tuples(st.sampled_from([0, 0.05, 0.3, 1, 4]), st.integers(0, 2)), min_size=1, max_size=3),
    st.integers(0, 9),
    st.sampled_from([0.02, 0.3, 2]),
    st.sampled_from([0.1, 1, 8]),
    st.integers(0, 3),
)
def test_the_best_plan_lies_between_the_bound_and_ours(contents, slots, seed_rate, relay_rate, max_relays):
    demand, pinned = map(list, zip(*contents, strict=True))
    task = problem(demand, 4, slots, seed_rate, relay_rate, max_relays, pinned)
    plan = solve(task)
    assert_feasible(task, plan)
    menus = [[(s, r) for s in range(5 - p) for r in range(min(max_relays, 4 - p - s) + 1)] for p in pinned]
    choices = (np.array(choice).T for choice in itertools.product(*menus))
    best = min(task.mean_failure(*choice) for choice in choices if task.slots_used(*choice) <= slots + 1e-9)
    assert plan.lower_bound - 1e-9 <= best <= task.mean_failure(plan.seeds, plan.relays) + 1e-9


def test_each_policy_beats_the_one_before_on_skewed_demand():
    task = problem(np.arange(1, 501) ** -0.8, 100, 2000, 0.1, 2, 5)
    uniform, static, paper = plans = [policy.allocate(task) for policy in (Uniform(), Static(), Paper())]
    assert set(uniform.seeds) == {4}
    assert (static.seeds.sum(), static.relays.sum()) == (2000, 0)
    assert paper.seeds.sum() < 2000
    failures = [task.mean_failure(plan.seeds, plan.relays) for plan in plans]
    assert failures == sorted(failures, reverse=True)
    assert failures[2] <= paper.lower_bound * 1.005


def test_uniform_counts_pins_as_seeds():
    assert Uniform().allocate(problem([9, 1, 1], 5, 4, 0.1, 1, 5, [2, 0, 0])).seeds.tolist() == [0, 2, 2]


def test_devices_that_only_relay_get_no_seeds_and_are_never_left_idle():
    task = replace(problem([50, 1, 1, 1], 10, 30, 0.2, 2, 3), seed_helpers=3, seed_slots=4)
    assert_feasible(task, solve(task))
    plan = Paper().allocate(task)
    assert plan.seeds.sum() == 4
    assert (plan.relays[plan.seeds > 0] >= 1).all()
