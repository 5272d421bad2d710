import numpy as np
import pytest

from agent.events import RelayOrdered
from coordinator.policies.adaptive.coverage import Audience, Coverage
from coordinator.policies.adaptive.policy import Adaptive
from coordinator.scheduling import finish
from protocol.units import DAY_S, HOUR_S
from tests.coordinator.fleets import befriend, chain, held, replan_for_free
from tests.support.story import SEGMENT, SLOW, story


def test_a_watcher_takes_a_slot_only_on_pick_up_and_its_copy_serves_anyone_and_outlasts_the_request():
    with story(Adaptive()) as s:
        chain(s, "friend")
        request, store = s.get("sub", "film", DAY_S), s["friend"].store
        assert (len(store.claims.pickups), store.relay_slots()) == (2, [])
        s.meet("friend", "seed", 5)
        assert len(store.relay_slots()) == s.world.coordinator.requests.slots_used("friend") == 2
        s.meet("friend", "sub")
        assert request.bytes.relay == 2 * SEGMENT
        assert (s["friend"].relay.orders, store.relay_slots()) == ({}, [])
        later = s.get("stranger", "film")
        s.meet("friend", "stranger")
        assert later.bytes.seed == 2 * SEGMENT and s.unaccounted_bytes() == 0


@pytest.mark.parametrize(
    ("policy", "source"), [(Adaptive(), "relay"), (Adaptive(friends_of_friends=False), "origin")]
)
def test_a_copy_comes_through_a_friend_of_a_friend(policy, source):
    with story(policy) as s:
        chain(s, "far", "near")
        s.add(*(f"other{number}" for number in range(10)))
        request = s.get("sub", "film", DAY_S)
        for pair in (("seed", "far"), ("far", "near"), ("near", "sub")):
            s.meet(*pair, 5)
        s.wait(DAY_S)
        assert getattr(request.bytes, source) == 2 * SEGMENT


def test_a_link_that_is_first_seen_after_the_request_is_used_however_short_the_wait():
    with story(Adaptive()) as s:
        s.add("seed", "far", "near", relay_only=True)
        s.add("sub", slots=0)
        s.publish(film=1)
        s.pin("seed", "film")
        request = s.get("sub", "film", 60)
        for pair in (("near", "sub"), ("far", "near"), ("seed", "far")):
            s.meet(*pair, None)
            s.wait(3)
        assert request.bytes.relay == SEGMENT


@pytest.mark.parametrize(
    ("slots", "demand", "is_asked"), [(1, 1000.0, False), (1, 0.001, True), (2, 1000.0, True)]
)
def test_a_full_store_gets_no_order_that_is_worth_less_than_its_cheapest_copy(slots, demand, is_asked):
    with story(Adaptive(), known_demand={"hit": demand}) as s:
        s.add("seed", relay_only=True)
        s.add("friend", slots=slots)
        s.add("sub", slots=0)
        s.publish(film=1, hit=1)
        s.pin("seed", "film")
        s.meet("friend", "sub")
        s.get("friend", "hit", 0)
        s.wait(HOUR_S)
        assert list(s["friend"].store.held) == list(s.digests("hit"))
        s.get("sub", "film", DAY_S)
        assert bool(s.told("friend", RelayOrdered)) == is_asked


def test_nobody_is_asked_to_watch_for_what_nobody_holds_until_somebody_does():
    with story(Adaptive()) as s:
        chain(s, "friend")
        s.publish(new=1)
        s.get("sub", "new", DAY_S)
        assert not s.told("friend", RelayOrdered)
        s.pin("seed", "new")
        s.wait(2)
        assert len(s.told("friend", RelayOrdered)) == 1


def test_seeds_are_planned_for_what_nobody_holds_once_somebody_waits_for_it():
    with story(Adaptive(), known_demand={"film": 1, "unasked": 9}) as s:
        s.add("sub", "other", slots=2)
        s.publish(film=2, unasked=2)
        s.get("sub", "film", HOUR_S)
        s.world.coordinator.replan()
        assert set(s.world.coordinator.seeds.placement["other"]) == {("film", 0), ("film", 1)}


@pytest.mark.parametrize(
    ("is_filled", "demand", "asked"), [(False, 0.5, True), (True, 0.5, False), (False, 0, False)]
)
def test_the_room_of_seeds_that_have_not_come_takes_what_others_want_at_a_lower_cost(
    is_filled, demand, asked
):
    with story(Adaptive(), known_demand={"archive": 9, "film": demand}, transfer_cost=1) as s:
        s.add("keeper", "seed", slots=20, relay_only=True)
        s.add("passer", "hermit", slots=20)
        s.add("sub", slots=0)
        s.publish(archive=20, film=1)
        s.pin("keeper", "archive")
        befriend(s, ("passer", "seed"), ("keeper", "seed"), *[("passer", "keeper")] * is_filled)
        s.pin("seed", "film")
        s.world.coordinator.replan()
        assert len(held(s, "passer")) == 20 * is_filled
        assert {name for name, _ in s.world.coordinator.seeds.placement["passer"]} == {"archive"}
        s.get("sub", "film", DAY_S)
        s.meet("passer", "seed", 5)
        assert ("film#0" in held(s, "passer")) == asked
        assert not s.told("hermit", RelayOrdered)


def test_a_pick_up_that_is_under_way_at_its_release_is_finished_and_no_other_is_begun():
    with story(Adaptive(), SLOW) as s:
        chain(s, "friend")
        s.get("sub", "film", DAY_S)
        s.meet("friend", "seed", None)
        s.wait(1)
        s.world.coordinator.relays.close_all("sub")
        s.wait(HOUR_S)
        assert len(held(s, "friend")) == 1
        assert (s["friend"].ledger.wasted, s["friend"].relay.orders) == (0, {})


def test_a_pick_up_evicts_the_copy_of_least_worth_and_never_a_pin():
    demand = {"film": 0.01, "liked": 0.5, "dull": 0.001, "own": 0}
    with story(Adaptive(), known_demand=demand) as s:
        s.add("seed", relay_only=True)
        s.add("friend", slots=3)
        s.add("sub", slots=0)
        s.publish(own=1, film=1, liked=1, dull=1)
        s.pin("seed", "film")
        s.pin("friend", "own")
        replan_for_free(s)
        befriend(s, ("friend", "sub"), ("friend", "seed"), ("seed", "sub"))
        before = held(s, "friend")
        assert "liked#0" in before and len(before) == 3
        s.publish(rare=1)
        s.pin("seed", "rare")
        s.get("sub", "rare", DAY_S)
        s.meet("friend", "seed", 5)
        assert held(s, "friend") == ["liked#0", "own#0", "rare#0"]


def test_what_the_origin_sent_is_kept_if_it_is_worth_its_slot():
    with story(Adaptive(), known_demand={"liked": 2, "dull": 0.1, "duller": 0.01}) as s:
        s.add("sub", slots=1, relay_only=True)
        s.publish(liked=1, dull=1, duller=1)
        kept = []
        for name in ("dull", "duller", "liked"):
            s.get("sub", name, 60)
            s.wait(HOUR_S)
            kept += held(s, "sub")
        assert kept == ["dull#0", "dull#0", "liked#0"]


def test_each_circle_gets_the_popular_content_and_a_loner_keeps_it_for_itself():
    demand = {"top": 50, "second": 10, "third": 9}
    with story(Adaptive(), known_demand=demand) as s:
        s.add("a1", "a2", "a3", "b1", "b2", "b3", "loner", slots=1)
        circles = [
            (f"{circle}{one}", f"{circle}{other}") for circle in "ab" for one, other in ("12", "13", "23")
        ]
        befriend(s, *circles * 2, days=10)
        s.publish(top=1, second=1, third=1)
        replan_for_free(s)
        assert held(s, "loner") == ["top#0"]
        for circle in "ab":
            names = [name for number in "123" for name in held(s, circle + number)]
            assert "top#0" in names and len(set(names)) > 1


def test_watches_outlast_a_restart_of_the_coordinator_while_the_subscriber_is_off():
    with story(Adaptive()) as s:
        chain(s, "friend")
        s.get("sub", "film", DAY_S)
        s.world.stop_agent("sub", crash=True)
        s.world.stop_coordinator()
        s.wait(HOUR_S)
        s.world.start_coordinator()
        s.wait(120)
        s.meet("friend", "seed")
        assert len(s["friend"].store.carried) == 2
        s.wait(DAY_S)
        assert s.world.coordinator.database.execute("SELECT count(*) FROM wants").fetchone() == (0,)


def test_a_reconnection_sends_no_list_of_the_store_and_a_restart_gets_its_appraisals_anew():
    with story(Adaptive()) as s:
        s.add("helper", slots=200)
        s.publish(film=200)
        replan_for_free(s)
        before_bytes = s["helper"].ledger.control
        s.world.coordinator.fleet.hang_up()
        s.wait(120)
        assert s["helper"].control.is_online and s["helper"].ledger.control - before_bytes < 500
        s.restart("helper")
        s.wait(5)
        assert len(s["helper"].store.claims.worths) == len(s["helper"].store.held) == 200


def test_a_new_version_replaces_the_old_in_a_full_store_however_little_it_is_wanted():
    with story(Adaptive(), known_demand={"film": 1e-4}) as s:
        s.add("helper", slots=2)
        s.publish(film=2)
        replan_for_free(s)
        s.publish(film=1.5)
        replan_for_free(s)
        assert set(s["helper"].store.held) == set(s.digests("film"))


def test_a_metered_fill_takes_free_room_but_evicts_only_if_it_pays_for_itself():
    demand = {"old": 0.1, "better": 0.25, "best": 5}
    with story(Adaptive(), known_demand=demand) as s:
        s.add("helper", slots=1, fill_budget_bytes=100 * SEGMENT)
        stores = []
        for name in demand:
            s.publish(**{name: 1})
            s.wait(HOUR_S)
            stores += held(s, "helper")
        assert stores == ["old#0", "old#0", "best#0"]


def test_a_watcher_fills_from_an_access_point():
    with story(Adaptive()) as s:
        s.add("cafe", slots=0, kind="access-point")
        s.add("friend", relay_only=True)
        s.add("sub", slots=0)
        s.publish(film=1)
        befriend(s, ("friend", "sub"))
        request = s.get("sub", "film", DAY_S)
        s.meet("friend", "cafe")
        s.meet("friend", "sub")
        assert request.bytes.relay == SEGMENT


def test_a_copys_worth_is_the_rise_in_failure_without_it():
    random = np.random.default_rng(1)
    audience = Audience(random.uniform(0, 0.9, (4, 3)), np.array([0.2, 0.3, 0.3]), np.full(4, 0.05))
    coverage = Coverage(audience, np.array([3.0, 1.0]))
    for device in range(3):
        coverage.add(device, [0, 1])
    without = finish(coverage.copy())
    without.add(1, [0], -1)
    misses = 1 - audience.arrives
    failures = [misses[holders].prod(axis=0) @ audience.shares for holders in ([0, 2], [0, 1, 2])]
    rise = 3.0 * (failures[0] - failures[1] + audience.alone[1])
    assert [*coverage.worths([1], [0]), *without.gains([1], [0]), without.all_gains(1)[0]] == pytest.approx(
        [rise] * 3
    )


def test_a_subscriber_with_no_storage_that_joins_an_old_fleet_gets_relays():
    with story(Adaptive()) as s:
        chain(s, "friend")
        s.wait(5 * DAY_S)
        s.add("late", slots=0)
        s.meet("late", "friend")
        s.get("late", "film")
        assert s["friend"].store.claims.pickups


def test_a_metered_device_is_given_seeds_that_it_can_get_before_those_that_nobody_holds():
    with story(Adaptive(), known_demand={"liked": 5, "film": 0.1}) as s:
        s.add("seed", relay_only=True)
        s.add("helper", slots=2)
        s.publish(liked=2, film=2)
        s.pin("seed", "film")
        s.add("newcomer", slots=0)
        s.meet("helper", "seed")
        assert held(s, "helper") == ["film#0", "film#1"]


@pytest.mark.parametrize("mishap", ["restart", "away"])
def test_a_seed_evicts_nothing_before_its_appraisal_has_come(mishap):
    with story(Adaptive(), known_demand={"old": 0.1, "better": 0.25}) as s:
        s.add("helper", slots=1, fill_budget_bytes=100 * SEGMENT)
        s.publish(old=1)
        if mishap == "away":
            s.world.coordinator.fleet.hang_up()
        s.world.publish({"better": SEGMENT})
        s.world.coordinator.replan()
        s.wait(HOUR_S)
        if mishap == "restart":
            s.restart("helper")
            s.wait(HOUR_S)
        assert held(s, "helper") == ["old#0"] and s.digests("better")[0] in s["helper"].store.claims.worths


def test_a_device_that_the_plan_had_to_leave_out_is_planned_for_on_its_return():
    with story(Adaptive()) as s:
        s.add("helper", fill_budget_bytes=100 * SEGMENT)
        s.publish(old=1)
        s.world.stop_coordinator()
        s.wait(600)
        s.world.start_coordinator()
        s.publish(new=1)
        s.wait(120)
        assert held(s, "helper") == ["new#0", "old#0"]


def test_a_long_wait_does_not_put_off_a_delivery_that_could_be_made_now():
    with story(Adaptive()) as s:
        seeds = [f"seed{number}" for number in range(5)]
        s.add("friend", *seeds, relay_only=True)
        s.add("sub", slots=0)
        s.publish(film=1)
        for device in (*seeds, "sub"):
            s.meet(device, "friend", None)
        for seed in seeds:
            s.pin(seed, "film")
        request = s.get("sub", "film", 14 * DAY_S)
        s.wait(5)
        assert request.bytes.relay == SEGMENT


def test_a_download_with_no_wait_is_appraised_too():
    with story(Adaptive(), SLOW, known_demand={"liked": 2, "dull": 0.01}) as s:
        s.add("sub", slots=1, relay_only=True)
        s.publish(liked=1, dull=1)
        for name in ("dull", "liked"):
            s.get("sub", name, 0)
            s.wait(60)
        assert held(s, "sub") == ["liked#0"]


def test_a_seed_that_was_only_assumed_to_be_held_is_no_eviction():
    with story(Adaptive()) as s:
        s.add("seed", relay_only=True)
        s.add("friend")
        s.add("sub", slots=0)
        s.publish(film=1)
        s.pin("seed", "film")
        befriend(s, ("friend", "sub"))
        s.get("sub", "film", DAY_S)
        s.world.stop_coordinator()
        s.world.start_coordinator()
        s.wait(120)
        assert s["friend"].store.claims.pickups


@pytest.mark.parametrize("files", [600, pytest.param(5000, marks=pytest.mark.long)])
def test_a_device_seeds_as_many_small_files_as_its_bytes_hold(files):
    with story(Adaptive(), relay_reserve=0.1) as s:
        s.add("roomy", slots=100, fill_budget_bytes=1)
        s.add("tight", slots=1, fill_budget_bytes=1)
        s.world.publish({f"page{number}": 4000 for number in range(files)})
        s.wait(2)
        assert [len(s[one].store.claims.seeds) for one in ("roomy", "tight")] == [files, 450]


def test_small_files_fill_the_room_that_a_large_one_leaves():
    with story(Adaptive(), known_demand={"film": 9.0, "song": 5.0, "page": 1.0}) as s:
        s.add("one", slots=2)
        s.publish(film=1.5, song=0.75, page=0.25)
        replan_for_free(s)
        assert held(s, "one") == ["film#0", "film#1", "page#0"]
