import pytest

from agent.events import RelayOrdered
from coordinator.orders.windows import MOST_FIRST_BYTES, WINDOW_BYTES
from coordinator.policies.adaptive.policy import Adaptive
from coordinator.policies.crowds import Crowds
from protocol.units import DAY_S, HOUR_S, MINUTE_S
from tests.coordinator.fleets import befriend
from tests.support.story import SEGMENT, SLOW, story

WINDOW = WINDOW_BYTES // SEGMENT


def wanted_film(s, segments, met=(), **relays):
    """`sub` waits for a film that `seed` has pinned. Each of its friends has so many slots.

    `met` lists the contacts before that, beside the short ones that make them friends.
    """
    s.add("seed", slots=segments, relay_only=True)
    s.add("sub", slots=0)
    for relay, slots in relays.items():
        s.add(relay, slots=slots, relay_only=True)
    s.publish(film=segments)
    s.pin("seed", "film")
    befriend(s, *(("sub", relay) for relay in relays))
    for contact in met:
        s.meet(*contact)
        s.wait(MINUTE_S)
    s.wait(DAY_S / 4 if met else 0)  # Until they are reported.
    request = s.get("sub", "film", DAY_S)
    s.wait(2)
    return request


def ordered(s, relay):
    return set(s[relay].store.claims.pickups)


@pytest.mark.parametrize("segments", [50, pytest.param(2000, marks=pytest.mark.long)])
@pytest.mark.parametrize("giver", ["seed", "friend", None])
def test_a_watcher_that_carries_nothing_pays_under_5_kb_however_large_the_file(segments, giver):
    with story(Adaptive(), SLOW) as s:
        request = wanted_film(s, segments, watcher=segments, friend=segments)
        before_bytes = s["watcher"].ledger.control
        if giver == "friend":
            s.meet("friend", "seed", 2 * HOUR_S)
        if giver:
            s.meet(giver, "sub", 2 * HOUR_S)
        s.wait(2 * DAY_S)
        assert not request.is_open and bool(request.bytes.origin) == (giver is None)
        first_bytes = 100 + 40 * WINDOW
        assert s.told("watcher", RelayOrdered)[0].segments == WINDOW
        assert first_bytes + s["watcher"].ledger.control - before_bytes < 5000


def test_a_window_is_topped_up_for_as_long_as_the_contact_lasts():
    with story(Adaptive()) as s:
        request = wanted_film(s, 100, friend=100)
        assert len(ordered(s, "friend")) == WINDOW
        s.meet("friend", "seed", 0.1)
        s.meet("friend", "sub")
        assert request.bytes.relay == 100 * SEGMENT


def test_a_first_window_is_as_large_as_the_contacts_of_both_sides_can_carry():
    met = [("sub", "close", HOUR_S), ("sub", "passing", 100)]
    with story(Adaptive(), SLOW) as s:
        wanted_film(s, 200, met, close=200, passing=200, nodding=200)
        assert len(ordered(s, "close")) == MOST_FIRST_BYTES // SEGMENT
        assert 40 <= len(ordered(s, "passing")) <= 55
        assert len(ordered(s, "nodding")) == WINDOW
    with story(Adaptive(), SLOW) as s:
        wanted_film(s, 200, [("one", "other", HOUR_S)], one=200, other=200)
        assert len(ordered(s, "one")) == WINDOW


def test_a_relay_picks_up_no_more_than_the_short_contacts_of_its_subscriber_could_take():
    with story(Adaptive(), SLOW) as s:
        request = wanted_film(s, 60, [("sub", "friend", 5)] * 10, friend=60)
        s.meet("friend", "seed", HOUR_S)
        assert 20 <= (carried := len(s["friend"].store.held)) <= 32
        s.meet("friend", "sub", HOUR_S)
        assert request.bytes.relay == carried * SEGMENT and ordered(s, "friend")


def test_orders_are_taken_back_once_the_link_proves_too_slow_for_the_deadline():
    with story(Adaptive(), SLOW) as s:
        wanted_film(s, 120, [("sub", "friend", HOUR_S)], friend=120)
        s.wait(DAY_S - 200)
        assert len(ordered(s, "friend")) == 120
        s.meet("friend", "seed", 190)
        assert 45 <= len(s["friend"].store.held) <= 55


def test_a_small_store_is_asked_for_what_fits_and_for_more_once_it_has_handed_that_over():
    with story(Adaptive()) as s:
        request = wanted_film(s, 40, friend=5)
        for trips in range(1, 9):
            assert len(ordered(s, "friend")) == 5
            s.meet("friend", "seed", MINUTE_S)
            s.meet("friend", "sub", MINUTE_S)
            assert request.bytes.relay == 5 * trips * SEGMENT


def test_a_relay_is_not_asked_for_more_than_it_could_hand_over_by_the_deadline():
    with story(Adaptive(), SLOW) as s:
        wanted_film(s, 200, friend=200)
        s.wait(DAY_S - 200)
        s.meet("friend", "seed", 190)
        # There is time to pick up 95, and then none to pass them on.
        assert 45 <= len(s["friend"].store.held) <= 70


@pytest.mark.parametrize("segments", [10, 100])
def test_relays_in_short_contacts_pick_up_different_parts_even_with_the_coordinator_down(segments):
    with story(Adaptive(), SLOW) as s:
        request = wanted_film(s, segments, one=100, other=100)
        s.world.stop_coordinator()
        for relay in ("one", "other"):
            s.meet(relay, "seed", 6.5)
        for relay in ("one", "other"):
            s.meet(relay, "sub", MINUTE_S)
        assert request.bytes.relay == 6 * SEGMENT


def test_a_relay_is_topped_up_first_with_what_no_other_carries():
    with story(Adaptive(), SLOW) as s:
        wanted_film(s, 100, one=40, other=50)
        s.meet("one", "seed", HOUR_S)
        first = ordered(s, "other")
        s.meet("other", "seed", HOUR_S)
        later = s["other"].store.held.keys() - first
        assert len(later) > WINDOW and later.isdisjoint(s["one"].store.held)


@pytest.mark.parametrize("slots", [5, 100])
def test_the_part_that_a_friend_of_a_friend_picked_up_is_taken_further_by_the_friend(slots):
    with story(Adaptive(), SLOW) as s:
        s.add("far", slots=slots, relay_only=True)
        s.add("near", slots=slots, relay_only=True)
        s.add("seed", slots=100, relay_only=True)
        s.add("sub", slots=0)
        s.publish(film=100)
        s.pin("seed", "film")
        befriend(s, ("far", "near"), ("near", "sub"))
        request = s.get("sub", "film", DAY_S)
        for pair in (("seed", "far"), ("far", "near"), ("near", "sub")):
            s.wait(MINUTE_S)
            s.meet(*pair, 10.5)
        assert request.bytes.relay == 5 * SEGMENT


def test_a_pick_up_has_only_its_own_segment_reviewed(monkeypatch):
    reviewed, worths = [], Crowds.worths
    with story(Adaptive(), SLOW) as s:
        wanted_film(s, 100, friend=100)
        s.meet("friend", "seed", None)
        s.wait(MINUTE_S)
        monkeypatch.setattr(Crowds, "worths", lambda *args: reviewed.append(args[2]) or worths(*args))
        s.wait(HOUR_S)
        assert len(s["friend"].store.held) == 100
        assert 70 <= len(reviewed) <= 100


def test_releases_are_gathered(monkeypatch):
    with story(Adaptive(), SLOW) as s:
        wanted_film(s, 10, friend=10)
        releases, release = [], s["friend"].relay.release
        monkeypatch.setattr(s["friend"].relay, "release", lambda one: releases.append(one) or release(one))
        s.meet("seed", "sub", MINUTE_S)
        assert sum(len(one.digests) for one in releases) == 10 and len(releases) <= 3
        assert not s["friend"].relay.orders


@pytest.mark.long
def test_a_relay_keeps_an_order_that_came_in_parts_over_a_restart_and_leaves_no_record_behind():
    with story(Adaptive(), SLOW) as s:
        wanted_film(s, 100, friend=100)
        s.meet("friend", "seed", MINUTE_S)
        s.wait(MINUTE_S)
        s.world.stop_coordinator()
        before = dict(s["friend"].store.claims.pickups)
        assert len(before) > 2 * WINDOW and len(s["friend"].ports.journal.load("relaying")) > 1
        s.restart("friend")
        assert s["friend"].store.claims.pickups == before
        s.wait(DAY_S)
        assert not s["friend"].relay.orders and not s["friend"].ports.journal.load("relaying")
