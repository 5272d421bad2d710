"""Relays, from the coordinator's choice to the release of their slots."""

import asyncio

from agent.events import RelayOrdered
from agent.requests.request import State
from coordinator.admin import revoke
from coordinator.policies.paper import Paper
from coordinator.policies.static import Static
from protocol.accounting import SourceBytes
from protocol.units import DAY_S, HOUR_S
from tests.support.story import SEGMENT, Dictated, introduce, story


def test_a_friend_carries_a_file_from_a_seed_that_the_subscriber_never_meets():
    with story() as s:
        introduce(s)
        request = s.get("sub", "film")
        s.meet("friend", "seed")
        assert len(s.disk("friend")) == 3
        s.meet("friend", "sub")
        assert request.bytes == SourceBytes(relay=3 * SEGMENT)
        assert (s.disk("friend"), s["friend"].relay.orders) == ({}, {})
        assert (s["friend"].ledger.relay_fill, s.unaccounted_bytes()) == (3 * SEGMENT, 0)


def test_a_relay_hails_a_subscriber_that_stayed_in_range():
    with story() as s:
        introduce(s)
        s.meet("friend", "sub", None)
        request = s.get("sub", "film")
        s.meet("friend", "seed")
        assert request.bytes == SourceBytes(relay=3 * SEGMENT)


def test_a_relay_copy_goes_only_to_its_subscriber():
    with story() as s:
        introduce(s)
        s.add("stranger", slots=0)
        s.get("sub", "film")
        s.meet("friend", "seed")
        digest = s.digests("film")[0]
        assert s["friend"].serving.offer("stranger", [digest]) == {}
        assert s.do(s["friend"].serving.read("stranger", [digest])) == []
        assert s["friend"].serving.offer("sub", [digest]) == {digest: "relay"}


def test_the_most_frequent_contacts_with_room_are_asked():
    with story(Dictated(relays=2)) as s:
        s.add("sub", "daily", "weekly", "bursty", "unmet")
        s.add("full", slots=0)
        s.publish(film=1)
        for _ in range(30):
            s.meet("sub", "bursty")
        for day in range(15):
            for friend in ["daily", "full"] + ["weekly"] * (day % 7 == 0):
                s.meet("sub", friend)
            s.wait(DAY_S)
        s.get("sub", "film")
        assert {device for device in s.world.agents if s.told(device, RelayOrdered)} == {"daily", "weekly"}


def test_a_friend_first_met_after_the_request_is_asked_then():
    with story() as s:
        s.add("sub", "friend")
        s.publish(film=1)
        s.get("sub", "film")
        assert s["friend"].relay.orders == {}
        s.meet("sub", "friend")
        assert len(s["friend"].store.claims.relays) == 1


def test_a_file_larger_than_the_relays_slots_goes_in_loads():
    with story() as s:
        s.add("seed", slots=5)
        s.add("friend", slots=2)
        s.add("sub", slots=0)
        s.publish(film=5)
        s.pin("seed", "film")
        request = s.get("sub", "film")
        s.meet("sub", "friend")
        for carried in (2, 2, 1):
            s.meet("friend", "seed")
            assert len(s.disk("friend")) == carried
            s.meet("friend", "sub")
        assert request.bytes == SourceBytes(relay=5 * SEGMENT)


def test_slots_freed_by_one_request_go_to_another_that_waits():
    with story() as s:
        s.add("friend", slots=1)
        s.add("first", "second", slots=0)
        s.publish(film=1, song=1)
        s.meet("first", "friend")
        s.meet("second", "friend")
        request = s.get("first", "film")
        s.get("second", "song")
        s.do(s["first"].subscriber.cancel(request.id))
        s.wait(1)
        assert list(s["friend"].store.claims.relays) == list(s.digests("song"))


def test_cancelling_releases_the_relay():
    with story() as s:
        introduce(s)
        request = s.get("sub", "film")
        s.meet("friend", "seed")
        s.do(s["sub"].subscriber.cancel(request.id))
        s.wait(0)
        assert s.disk("friend") == {}
        assert s.world.coordinator.requests.slots_used("friend") == 0


def test_a_relay_frees_its_slots_by_itself_when_patience_ends():
    with story() as s:
        introduce(s)
        s.get("sub", "film", HOUR_S)
        s.meet("friend", "seed")
        s.world.stop_coordinator()
        s.restart("friend")
        assert len(s.disk("friend")) == 3
        s.wait(HOUR_S)
        assert s.disk("friend") == {}


def test_a_relay_keeps_its_load_when_it_and_the_coordinator_restart():
    with story() as s:
        introduce(s)
        request = s.get("sub", "film")
        s.meet("friend", "seed")
        s.world.stop_coordinator()
        s.world.start_coordinator()
        s.restart("friend")
        s.wait(120)
        s.meet("friend", "sub")
        s.wait(120)
        assert (request.state, request.bytes.relay) == (State.DONE, 3 * SEGMENT)
        assert s.disk("friend") == {}


def test_a_release_missed_while_off_is_caught_up():
    with story() as s:
        introduce(s)
        s.get("sub", "film")
        s.meet("friend", "seed")
        s.world.stop_agent("friend")
        s.meet("sub", "seed")
        s.world.start_agent("friend")
        s.wait(1)
        assert s.disk("friend") == {}


def test_a_revoked_relay_is_replaced():
    with story() as s:
        introduce(s)
        s.add("other")
        s.get("sub", "film")
        s.meet("sub", "other")
        assert s["other"].store.claims.relays == {}
        revoke(s.world.coordinator, "friend")
        s.wait(1)
        assert len(s["other"].store.claims.relays) == 3


def test_a_relay_whose_slots_go_to_a_pin_is_replaced():
    with story() as s:
        introduce(s)
        s.add("other")
        s.publish(large=10)
        s.get("sub", "film")
        s.meet("sub", "other")
        s.pin("friend", "large")
        assert (s["friend"].relay.orders, len(s["other"].store.claims.relays)) == ({}, 3)


def test_a_relay_keeps_an_old_version_for_the_request_that_began_with_it():
    with story() as s:
        introduce(s)
        request_id = s.get("sub", "film").id
        s.meet("friend", "seed")
        s.publish(film=2)
        s.restart("sub")
        s.meet("friend", "sub")
        assert s["sub"].subscriber.requests[request_id].bytes == SourceBytes(relay=3 * SEGMENT)


def test_each_segment_has_one_relay_before_any_has_two():
    with story(Dictated(relays=2)) as s:
        s.add("a", "b", slots=2)
        s.add("sub", slots=0)
        s.publish(film=4)
        s.meet("sub", "a")
        s.meet("sub", "b")
        s.get("sub", "film")
        assert {*s["a"].store.claims.relays, *s["b"].store.claims.relays} == set(s.digests("film"))


def test_an_order_that_arrives_while_the_segment_is_being_written_is_filled():
    with story() as s:
        introduce(s, segments=1)
        s.get("friend", "film", 1)
        output = next(iter(s["friend"].subscriber.active)).output
        output.write = lambda *_: asyncio.sleep(5)
        s.wait(2)  # The origin has sent it.
        s.meet("friend", "seed", None)
        s.get("sub", "film")
        s.wait(10)
        assert len(s.disk("friend")) == 1


def test_the_reserve_lets_a_small_fleet_relay_where_the_model_would_only_seed():
    with story(Paper(), relay_reserve=0.1) as s:
        s.add("seed", slots=50)
        s.add("middle", slots=10)
        s.add("sub", slots=0)
        s.publish(film=30)
        s.pin("seed", "film")
        s.meet("seed", "middle", None)
        s.meet("middle", "sub", None)
        request = s.get("sub", "film")
        assert request.bytes == SourceBytes(seed=9 * SEGMENT, relay=21 * SEGMENT)


def test_the_reserve_takes_nothing_from_a_policy_without_relays():
    with story(Static(), relay_reserve=0.5) as s:
        s.add("helper", slots=10)
        s.publish(film=30)
        assert len(s["helper"].store.claims.seeds) == 10
