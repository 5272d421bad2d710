"""The model's formulas, against closed forms and against Monte Carlo."""

import math

import numpy as np
import pytest

from coordinator.planning.fitting import as_poisson, fit
from sidehop import AccessPoints, BadInput, Helpers, Measured, Model, Pareto, Periodic, Poisson

SAMPLES = 200_000


def model(seed_rate, relay_rate, **options):
    return Model(Helpers(100, 1, seed_rate, relay_rate), patience_days=1, **options)


def relay_efficiency(of, seeds):
    return -math.log(of.failure(seeds, 1) / of.failure(seeds, 0))


def test_the_problem_is_not_convex():
    failure = [model(0.05, 0.5).failure(seeds, 2 * seeds) for seeds in range(3)]
    assert failure == pytest.approx([1, 0.9314, 0.8326], abs=5e-5)
    assert failure[1] > (failure[0] + failure[2]) / 2


def test_poisson_relays_follow_equation_12_even_where_the_rates_meet():
    assert relay_efficiency(model(0.25, 1), 2) == pytest.approx(
        -math.log((0.5 * math.exp(-1) - math.exp(-0.5)) / -0.5)
    )
    for nudge in (0, 1e-13):
        assert relay_efficiency(model(0.25, 1 + nudge), 4) == pytest.approx(1 - math.log(2))


@pytest.mark.parametrize("seeds", [1, 10, 500])
def test_the_numerical_integral_agrees_with_the_closed_form(seeds):
    exponential = -np.log((np.arange(SAMPLES) + 0.5) / SAMPLES)
    measured = model(Measured(exponential / 0.1), Measured(exponential / 3))
    assert relay_efficiency(measured, seeds) == pytest.approx(
        relay_efficiency(model(0.1, 3), seeds), rel=1e-3
    )


def pareto_contacts(random, process, loss):
    """Times of useful contacts from a random moment on, which falls in a gap chosen by its length."""
    shortest = (1 - 1 / process.shape) / process.rate
    first = shortest * (1 + random.pareto(process.shape - 1, (SAMPLES, 1))) * random.random((SAMPLES, 1))
    gaps = shortest * (1 + random.pareto(process.shape, (SAMPLES, math.ceil(1 / shortest))))
    times = np.cumsum(np.c_[first, gaps], axis=1)
    return np.where((times <= 1) & (random.random(times.shape) >= loss), times, np.nan)


@pytest.mark.parametrize("loss", [0, 0.5])
def test_theorem_1_agrees_with_monte_carlo_for_heavy_tailed_gaps(loss):
    random, seeds, strangers, friends = np.random.default_rng(1), 3, Pareto(0.8, 1.3), Pareto(4, 1.5)
    picked_up = np.fmin.reduce(
        np.hstack([pareto_contacts(random, strangers, loss) for _ in range(seeds)]), axis=1
    )
    handed_over = (pareto_contacts(random, friends, loss) > picked_up[:, None]).any(axis=1)
    heavy = model(strangers, friends, loss=loss)
    assert heavy.failure(seeds, 0) == pytest.approx(np.isnan(picked_up).mean(), abs=0.004)
    assert math.exp(-relay_efficiency(heavy, seeds)) == pytest.approx(1 - handed_over.mean(), abs=0.004)
    assert abs(math.exp(-relay_efficiency(model(0.8, 4, loss=loss), seeds)) - (1 - handed_over.mean())) > 0.05


@pytest.mark.parametrize("seeds", [1, 8, 60])
def test_a_regular_relay_lies_between_the_papers_two_bounds(seeds):
    assert seeds * 0.1 * (1 - 0.25) <= relay_efficiency(model(0.1, Periodic(4)), seeds) <= seeds * 0.1


def test_loss_slows_poisson_contacts_and_makes_certain_ones_uncertain():
    assert model(0.2, 2, loss=0.25).failure(3, 2) == pytest.approx(model(0.15, 1.5).failure(3, 2))
    assert model(Periodic(3), 1).failure(1, 0) < 1e-100
    assert model(Periodic(3), 1, loss=0.4).failure(1, 0) == pytest.approx(0.4**3, rel=0.01)
    assert model(Periodic(3), 1, loss=1).failure(1, 0) == 1


def test_a_contact_is_lost_once_however_long_it_lasts_and_however_often_they_come():
    lasting = Measured([0.45] * 10, observed_days=5)
    assert model(lasting, 1, loss=0.7).failure(1, 0) == pytest.approx(0.7**2, abs=0.06)
    assert model(Periodic(1e4), 1, loss=0.9999).failure(1, 0) == pytest.approx(math.exp(-1), abs=0.002)


def test_access_points_are_seeds_from_which_relays_fill_too():
    assert model(0.1, 2, access_points=AccessPoints(2, 0.2)).failure(1, 3) == pytest.approx(
        model(0.1, 2).failure(5, 3)
    )


def test_a_station_meets_people_at_its_own_rate_and_never_meets_another():
    town = Model(
        Helpers(100, 1, 0.01), Helpers(5, 1, 0.3, 2, name="stations", carried=False), patience_days=1
    )
    relayed = town.failure([4, 0], [0, 1]) / town.failure([4, 0], [0, 0])
    assert -math.log(relayed) == pytest.approx(relay_efficiency(model(0.3, 2), 4))
    assert town.failure([0, 2], [0, 1]) == town.failure([0, 2], [0, 0]) == pytest.approx(math.exp(-0.6))


@pytest.mark.parametrize("burst", [1, 10])
def test_rates_are_fitted_from_a_trace_and_a_burst_counts_once(burst):
    random, contacts = np.random.default_rng(1), []
    for a in range(20):
        for b in range(a):
            for day in random.uniform(0, 200, random.poisson(200 * (1.5 if b == a ^ 1 else 0.1))):
                contacts += [
                    (day + extra / 1000, day + extra / 1000, f"n{b}", f"n{a}") for extra in range(burst)
                ]
    strangers, friends = fit(sorted(contacts), 20, 200.1, 1, friends=1)
    assert as_poisson(friends, 1).rate == pytest.approx(1.5, rel=0.06)
    assert as_poisson(strangers, 1).rate == pytest.approx(
        -math.log((18 * math.exp(-0.1) + math.exp(-1.5)) / 19), rel=0.04
    )


def test_lasting_contacts_and_pairs_that_never_meet_are_in_the_fit():
    strangers, friends = fit([(0, 10, "a", "b")], 3, 10, 1, friends=1)
    assert (strangers.silence(1), friends.silence(1)) == pytest.approx((2 / 3, 1 / 3))
    assert isinstance(as_poisson(fit([(0, 10, "a", "b")], 2, 10, 1, 1).friends, 1), Poisson)


@pytest.mark.parametrize(
    "make",
    [
        lambda: Pareto(1, "2"),
        lambda: Measured("abc"),
        lambda: Measured([1], "2"),
        lambda: Measured([1], 2, None),
    ],
)
def test_what_is_no_number_is_bad_input(make):
    with pytest.raises(BadInput):
        make()
