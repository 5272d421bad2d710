"""Who downloads early when many want what few hold."""

import pytest

from agent.requests.request import State, Target
from agent.settings import AgentSettings
from coordinator.admin import revoke, withdraw
from coordinator.policies.adaptive.policy import Adaptive
from coordinator.policies.push_and_track import PushAndTrack
from protocol.units import DAY_S, HOUR_S, MINUTE_S
from tests.support.story import SEGMENT, SLOW, room, story

CLASS = ["ann", "bob", "cat", "dan"]


def payers(s):
    spent = {name: one.ledger.origin + one.ledger.seed_fill_origin for name, one in s.world.agents.items()}
    return {name: size_bytes / SEGMENT for name, size_bytes in spent.items() if size_bytes}


def ask(s, name, devices=CLASS, **terms):
    s.publish(**{name: 2})
    requests = [s.get(device, name, DAY_S, **terms) for device in devices]
    s.wait(MINUTE_S)
    return requests


def day(s, *meetings):
    """Each pair meets in turn, two hours apart."""
    for pair in meetings:
        s.wait(2 * HOUR_S)
        s.meet(*pair)
    s.wait(DAY_S - len(meetings) * (2 * HOUR_S + 1))


def test_a_room_gets_each_file_at_once_for_one_download_and_takes_turns_to_pay():
    with story(Adaptive()) as s:
        room(s, *CLASS)
        for number in range(4):
            assert all(request.state is State.DONE for request in ask(s, f"file{number}"))
        assert payers(s) == dict.fromkeys(CLASS, 2)


@pytest.mark.parametrize("order", [CLASS, CLASS[::-1]])
def test_the_copy_goes_to_the_start_of_the_days_path_and_others_carry_it(order):
    first, second, third, last = order
    path = [(first, "courier"), ("courier", second), ("courier", third), (third, last)]
    with story(Adaptive()) as s:
        s.add(*CLASS, "courier", relay_only=True)
        for _ in range(3):
            day(s, *path)
        requests = ask(s, "news")
        day(s, *path)
        assert all(request.state is State.DONE for request in requests) and payers(s) == {first: 2}


def test_another_copy_is_sent_where_the_spread_lags():
    with story(Adaptive()) as s:
        s.add(*CLASS, relay_only=True)
        for _ in range(3):
            day(s, ("ann", "bob"), ("bob", "cat"), *[("ann", "bob")] * 4, ("cat", "dan"))
        ask(s, "news")
        assert len(payers(s)) == 1
        day(s, *[("ann", "bob")] * 6, ("cat", "dan"))  # Today bob misses cat.
        s.wait(HOUR_S)
        assert sum(payers(s).values()) == 4


def test_nobody_downloads_early_among_people_who_never_meet():
    with story(Adaptive()) as s:
        s.add(*CLASS)
        ask(s, "news")
        s.wait(DAY_S - HOUR_S)
        assert not payers(s)


@pytest.mark.parametrize(
    ("settings", "terms"),
    [({"allows_early": False}, {}), ({}, {"refuses_early": True}), ({"cellular_budget_bytes": SEGMENT}, {})],
)
def test_nobody_pays_early_against_the_owners_word_or_for_what_it_did_not_request(settings, terms):
    with story(Adaptive()) as s:
        s.add("bystander")
        room(s, *CLASS, **settings)
        s.meet("bystander", "ann", None)
        ask(s, "news", **terms)
        s.wait(DAY_S - HOUR_S)
        assert not payers(s)


@pytest.mark.parametrize(("budget_bytes", "expected"), [(2 * SEGMENT, {"helper": 2}), (SEGMENT, {})])
def test_a_fill_budget_that_covers_the_file_pays_for_others(budget_bytes, expected):
    with story(Adaptive()) as s:
        s.add("helper", relay_only=True, fill_budget_bytes=budget_bytes)
        room(s, *CLASS, allows_early=False)
        s.meet("helper", "ann", None)
        ask(s, "news")
        assert payers(s) == expected


def test_a_free_uplink_is_the_first_choice_even_if_it_wants_nothing():
    with story(Adaptive()) as s:
        s.world.enrol("free", AgentSettings(10 * SEGMENT, relay_only=True), unmetered=True)
        room(s, *CLASS)
        s.meet("free", "ann", None)
        assert all(request.state is State.DONE for request in ask(s, "news"))
        assert payers(s) == {"free": 2}


def test_a_file_that_is_withdrawn_ends_its_crowd():
    with story(Adaptive()) as s:
        s.add(*CLASS)
        requests = ask(s, "news")
        withdraw(s.world.coordinator, "news")
        s.wait(2 * DAY_S)
        assert all(request.state is State.FAILED for request in requests) and not payers(s)


def test_push_and_track_sends_one_copy_and_then_keeps_up_with_the_clock():
    with story(PushAndTrack()) as s:
        s.add(*(people := [f"person{number}" for number in range(16)]))
        ask(s, "news", people)
        assert len(payers(s)) == 1
        s.wait(DAY_S / 2)
        assert len(payers(s)) in (7, 8)


def test_each_new_version_is_a_crowd_of_its_own():
    with story(Adaptive()) as s:
        room(s, *CLASS, slots=20)
        for edition in "abcdef":
            s.world.publish({"news": SEGMENT}, edition=edition)
            requests = [s.get(device, "news", DAY_S) for device in CLASS]
            s.wait(MINUTE_S)
            assert all(request.state is State.DONE for request in requests)


def test_a_device_that_declines_is_replaced_at_once():
    with story(Adaptive()) as s:
        room(s, *CLASS[:3], cellular_budget_bytes=0)
        s.add("dan")
        s.meet("ann", "dan", None)
        assert all(request.state is State.DONE for request in ask(s, "news")) and payers(s) == {"dan": 2}


def test_a_download_that_began_for_free_stops_when_the_uplink_becomes_metered():
    with story(Adaptive(), SLOW) as s:
        s.world.enrol("free", AgentSettings(30 * SEGMENT, cellular_budget_bytes=5 * SEGMENT), unmetered=True)
        room(s, *CLASS, slots=30, allows_early=False)
        s.meet("free", "ann", None)
        s.publish(film=20)
        for device in [*CLASS, "free"]:
            s.get(device, "film", DAY_S)
        s.wait(9)
        s.world.modems["free"].unmetered = False
        s["free"].uplink_changed()
        s.wait(0)
        before_bytes = s.world.network.origin_bytes
        s.wait(HOUR_S)
        assert s.world.network.origin_bytes == before_bytes > 0 == s["free"].limits.cellular.spent_bytes


def test_a_refusal_that_comes_with_a_repeated_request_reaches_the_coordinator():
    with story(Adaptive()) as s:
        s.add("ann")
        s.publish(news=1)
        for refuses in (False, True):
            s.do(s["ann"].get("news", Target("news"), DAY_S, refuses_early=refuses))
            s.wait(1)
            assert [one.refuses_early for one in s.world.coordinator.requests.of()] == [refuses]


def test_a_large_fleet_is_forecast_in_part(monkeypatch):
    monkeypatch.setattr("coordinator.policies.adaptive.early_downloads.MOST_DEVICES", 8)
    with story(Adaptive()) as s:
        s.add(*"uvwxyz")
        room(s, *CLASS, "gone")
        day(s)
        revoke(s.world.coordinator, "gone")
        assert all(request.state is State.DONE for request in ask(s, "news")) and len(payers(s)) == 1


def test_whoever_paid_for_a_large_file_sits_out_the_small_ones():
    with story(Adaptive()) as s:
        room(s, *CLASS, slots=40)
        for number, segments in enumerate([10, 1, 1, 1, 10]):
            s.publish(**{f"file{number}": segments})
            for device in CLASS:
                s.get(device, f"file{number}", DAY_S)
            s.wait(MINUTE_S)
        assert sorted(payers(s).values()) == [1, 1, 10, 11]


def test_carriers_share_the_credit_for_the_subscribers_that_they_reach():
    with story(Adaptive()) as s:
        room(s, *CLASS, *"uvwxyz", allows_early=False)
        ask(s, "news")
        worths = [
            max(one.worth for one in agent.store.claims.pickups.values()) for agent in s.world.agents.values()
        ]
        assert len(CLASS) <= sum(worths) < 1.25 * len(CLASS)


def test_a_file_with_enough_seeds_makes_no_crowd():
    with story(Adaptive()) as s:
        s.add("seed")
        room(s, *CLASS)
        s.publish(news=2)
        s.pin("seed", "news")
        for device in CLASS:
            s.get(device, "news", DAY_S)
        s.wait(HOUR_S)
        assert payers(s) == {"seed": 2}
