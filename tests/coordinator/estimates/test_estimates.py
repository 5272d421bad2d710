"""Demand, contact rates, and the plan that follows them."""

import math
from contextlib import closing
from random import Random

import pytest

from coordinator.estimates import contact_rates
from coordinator.estimates.contact_rates import ContactRates
from coordinator.policies.static import Static
from coordinator.scheduling import finish
from coordinator.schema import open_state
from emulator.world.loop import VirtualLoop
from protocol import wire
from protocol.accounting import SourceBytes
from protocol.messages.from_agent import Report
from protocol.messages.report_entries import Contact, Outcome
from protocol.units import DAY_S, HOUR_S
from tests.support.story import Dictated, contacts_on_file, story

DEVICES = [f"d{number}" for number in range(20)]


def poisson_rates(burst):
    """Pairs meet 0.2 times a day, but each device meets its one friend 1.5 times."""
    random, clock = Random(1), VirtualLoop()
    with closing(open_state(None)) as database:
        rates = ContactRates(database, clock, DAY_S)
        clock.advance(100 * DAY_S)
        for a in range(20):
            for b in range(a):
                at_s, rate = 0, 1.5 if b == a ^ 1 else 0.2
                while (at_s := at_s + random.expovariate(rate / DAY_S)) < 100 * DAY_S:
                    for one, other in ((f"d{a}", f"d{b}"), (f"d{b}", f"d{a}")):
                        rates.record(one, [(other, at_s + extra, at_s + extra) for extra in range(burst)])
        restarted = ContactRates(database, clock, DAY_S)
        assert restarted.fit(DEVICES, 1) == rates.fit(DEVICES, 1)
        assert rates.most_met("d6")[0] == "d7"
        return rates.fit(DEVICES, 1)


def test_contact_rates_are_recovered_and_a_burst_counts_once():
    single = poisson_rates(burst=1)
    assert single.relay == pytest.approx(1.5, rel=0.15)
    assert single.seed == pytest.approx(0.235, rel=0.1)  # The mean chance over friends and strangers.
    assert poisson_rates(burst=10) == pytest.approx(single, rel=0.01)


def test_an_old_friend_is_forgotten():
    with story() as s:
        s.add("a", "old", "new")
        for _ in range(10):
            s.meet("a", "old")
            s.wait(DAY_S)
        s.wait(60 * DAY_S)
        s.meet("a", "new")
        s.wait(2 * DAY_S)
        assert s.world.coordinator.contacts.most_met("a") == ["new"]
        assert {peer for peer, _, _ in contacts_on_file(s, "a")} == {"new"}


def test_a_contact_that_never_ends_is_still_reported():
    with story() as s:
        s.add("a", "b")
        s.meet("a", "b", None)
        s.wait(10 * DAY_S)
        assert s.world.coordinator.contacts.fit(["a", "b"], 1).seed > 3


def test_demand_is_learned_and_rare_content_is_remembered():
    with story() as s:
        s.add("sub", slots=0)
        s.publish(hot=1, rare=1, never=1)
        s.get("sub", "rare", 0)
        for _ in range(4 * 20):
            s.get("sub", "hot", 60)
            s.wait(6 * HOUR_S)
        rates = finish(s.world.coordinator.demand.rates())
        assert rates["hot"] == pytest.approx(4, rel=0.1)
        assert rates["hot"] > rates["rare"] > rates["never"] > 0


def test_a_hint_seeds_new_content_at_once_and_gives_way_to_what_happens():
    with story(Static()) as s:
        s.add(*DEVICES, slots=2)
        s.world.publish({f"c{number}": 1 for number in range(20)}, {"c7": 30, "c8": 0})
        s.wait(1)
        assert seeds_of(s, "c7") > 10 and seeds_of(s, "c8") == 0
        s.world.stop_coordinator()
        s.world.start_coordinator()
        assert finish(s.world.coordinator.demand.rates())["c7"] == pytest.approx(30, rel=0.01)
        s.wait(60 * DAY_S)
        assert finish(s.world.coordinator.demand.rates())["c7"] < 2


def test_the_papers_hourly_average_is_equation_16_and_forgets_within_days():
    with story(demand_alpha=0.9) as s:
        s.add("sub", slots=0)
        s.world.publish({"film": 1}, {"film": 48})
        per_hour = 2
        for requests in (5, 0, 1):
            for _ in range(requests):
                s.get("sub", "film", 60)
            s.wait(HOUR_S)
            per_hour = 0.9 * per_hour + 0.1 * requests
            assert finish(s.world.coordinator.demand.rates())["film"] == pytest.approx(24 * per_hour)
        s.wait(4 * DAY_S)
        assert finish(s.world.coordinator.demand.rates())["film"] < 0.01


def test_a_report_that_is_repeated_counts_once():
    with story() as s:
        s.add("a", "b")
        s.publish(film=1)
        report = Report(
            7, 0, [Contact("b", -5, 5)], [Outcome("r", ["film"], "done", SourceBytes(seed=9))], []
        )
        for _ in range(2):
            s["a"].control.send(wire.decode(wire.encode(report), Report))
        s.wait(1)
        database = s.world.coordinator.database
        assert len(contacts_on_file(s, "a")) == 1
        assert dict(database.execute("SELECT * FROM delivered"))["seed"] == 9


def seeds_of(s, name):
    return sum((name, 0) in units for units in s.world.coordinator.seeds.placement.values())


def test_the_plan_follows_demand_and_then_holds_still():
    random, names = Random(1), [f"c{number}" for number in range(40)]
    with story(Static()) as s:
        s.add(*DEVICES, slots=4)
        s.publish(**dict.fromkeys(names, 1))
        assert seeds_of(s, "c7") == 2

        def live(days):
            for _ in range(40 * days):
                s.get(random.choice(DEVICES), "c7" if random.random() < 0.3 else random.choice(names), 60)
                s.meet(*random.sample(DEVICES, 2))
                s.wait(DAY_S / 40)

        live(30)
        assert seeds_of(s, "c7") > 8
        days_with_moves = 0
        for _ in range(7):
            before = s.world.coordinator.seeds.placement
            live(1)
            after = s.world.coordinator.seeds.placement
            days_with_moves += any(after[device].keys() - before[device].keys() for device in DEVICES)
        assert days_with_moves <= 2
        assert all(len(s[device].store.claims.seeds) == len(after[device]) == 4 for device in DEVICES)


def test_a_restart_or_one_new_file_moves_few_seeds():
    with story(Static()) as s:
        s.add(*DEVICES, slots=5)
        s.publish(**{f"c{number}": 1 for number in range(40)})
        s.world.stop_coordinator()
        s.world.start_coordinator()
        assert s.world.coordinator.planner.plan.seeds_moved == 0
        s.publish(newcomer=1)
        assert s.world.coordinator.planner.plan.seeds_moved == seeds_of(s, "newcomer") > 0


def test_a_device_that_was_off_catches_up_and_one_that_is_current_is_sent_no_list():
    with story(Static()) as s:
        s.add("helper", slots=50)
        s.world.stop_agent("helper")
        s.publish(**{f"c{number}": 1 for number in range(50)})
        s.world.start_agent("helper")
        s.wait(1)
        assert len(s["helper"].store.claims.seeds) == 50
        s.restart("helper")
        s.wait(1)
        assert len(s["helper"].store.claims.seeds) == 50
        assert s["helper"].ledger.control < 200  # The list alone would take thousands.


def test_a_new_version_replaces_the_old_in_the_seed_slots():
    with story(Static()) as s:
        s.add("helper")
        s.publish(film=2)
        s.publish(film=1.5)
        assert list(s["helper"].store.claims.seeds) == list(s.digests("film"))


def test_the_prediction_is_for_the_seeds_that_could_be_placed():
    with story(Dictated(seeds=2, relays=0)) as s:
        s.add("large", slots=4)
        s.add("small", slots=0)
        s.publish(film=2)
        plan = s.world.coordinator.planner.plan
        assert plan.failure == pytest.approx(math.exp(-plan.rates.seed))


def test_a_large_fleets_rates_come_from_a_sample_that_agrees_with_the_whole(monkeypatch):
    random, fleet = Random(1), [f"d{number}" for number in range(500)]
    rates = contact_rates.ContactRates(open_state(None), VirtualLoop(20 * DAY_S), DAY_S)
    for device in fleet:
        peers = [peer for peer in random.choices(fleet, k=60) if peer != device]
        rates.record(device, [(peer, at_s := random.uniform(0, 20 * DAY_S), at_s) for peer in peers])
    sampled = rates.fit(fleet, 5)
    monkeypatch.setattr(contact_rates, "MOST_SAMPLED", len(fleet))
    assert sampled != rates.fit(fleet, 5)
    assert sampled == pytest.approx(rates.fit(fleet, 5), rel=0.03)
