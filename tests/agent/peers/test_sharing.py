"""Devices in range of each other pay for one download between them."""

import asyncio
from dataclasses import replace

import pytest

from agent.requests.request import State
from agent.settings import AgentSettings
from coordinator.policies.adaptive.policy import Adaptive
from coordinator.policies.paper import Paper
from protocol.accounting import SourceBytes
from protocol.errors import Refused
from protocol.messages.peer import Downloads
from protocol.units import HOUR_S, MINUTE_S
from tests.support.story import SEGMENT, SLOW, room, story

CLASS = ["ann", "bob", "cat", "dan", "eve"]
NO_CROWDS = Adaptive(uses_relays=False)


def paid(s, devices=CLASS):
    return [(s[one].ledger.origin + s[one].ledger.seed_fill_origin) / SEGMENT for one in devices]


def with_seed(s):
    s.add("seed")
    s.add("sub", slots=0)
    s.publish(film=3)
    s.pin("seed", "film")


@pytest.mark.parametrize("slots", [0, 30])
@pytest.mark.parametrize("patience_s", [0, HOUR_S])
def test_a_room_splits_one_download_at_its_deadline(slots, patience_s):
    with story(NO_CROWDS, SLOW) as s:
        room(s, *CLASS, slots=slots)
        s.publish(film=20)
        requests = [s.get(device, "film", patience_s) for device in CLASS]
        s.wait(2 * HOUR_S)
        assert all(request.state is State.DONE for request in requests)
        assert sum(paid(s)) <= 22 and max(paid(s)) <= 10 and not s.unaccounted_bytes()


def test_under_another_policy_each_pays_for_its_own():
    with story(Paper(), SLOW) as s:
        room(s, *CLASS, slots=0)
        s.publish(film=2)
        for device in CLASS:
            s.get(device, "film", 0)
        s.wait(HOUR_S)
        assert paid(s) == [2] * 5


def test_it_needs_no_coordinator():
    with story(NO_CROWDS, SLOW) as s:
        room(s, *CLASS)
        s.publish(film=10)
        requests = [s.get(device, "film") for device in CLASS]
        for modem in s.world.modems.values():
            modem.connect = lambda: asyncio.sleep(10**9)
        s.world.coordinator.fleet.hang_up()
        s.wait(2 * HOUR_S)
        assert not any(s[device].control.is_online for device in CLASS)
        assert all(request.state is State.DONE for request in requests) and sum(paid(s)) == 10


def test_pins_share_one_download():
    with story(NO_CROWDS, SLOW) as s:
        room(s, *CLASS, relay_only=True)
        s.publish(film=10)
        for device in CLASS:
            s.do(s[device].pin("film"))
        s.wait(HOUR_S)
        assert all(len(s.disk(device)) == 10 for device in CLASS)
        assert sum(paid(s)) == 10 and max(paid(s)) < 10


def test_streams_that_start_together_share_one_download():
    async def play(agent, signed):
        for index in range(10):
            assert len(await agent.streaming.read(signed, signed.read(), index, 9)) == SEGMENT

    async def play_all(signed):
        await asyncio.gather(*(play(s[device], signed) for device in CLASS))

    with story(NO_CROWDS, SLOW) as s:
        room(s, *CLASS)
        s.publish(film=10)
        s.do(play_all(s.world.coordinator.catalogue.contents["film"].signed))
        assert sum(paid(s)) <= 13 and max(paid(s)) < 10


@pytest.mark.parametrize("limit", [{"cellular_budget_bytes": 0}, {"upload_cap_bytes": 0}], ids=str)
def test_no_segment_is_left_to_a_device_that_cannot_supply_it(limit):
    with story(NO_CROWDS, SLOW) as s:
        s.add("ann")
        s.add("bob", **limit)
        s.meet("ann", "bob", None)
        s.publish(film=6)
        request, _ = s.get("ann", "film"), s.get("bob", "film")
        s.wait(HOUR_S + 6 * 4 + 2)
        assert request.state is State.DONE


def test_the_share_of_a_device_that_leaves_is_taken_over():
    with story(NO_CROWDS, SLOW) as s:
        room(s, "ann", "bob", slots=20)
        s.publish(film=20)
        request, _ = s.get("ann", "film"), s.get("bob", "film")
        s.wait(HOUR_S + 5)
        s.part("ann", "bob")
        s.wait(20 * 4 + 5)
        assert request.state is State.DONE


@pytest.mark.parametrize("peer", ["promises for ever", "never answers", "is of release 0.1.0"])
def test_no_peer_keeps_a_request_from_the_origin(peer):
    async def share(device, downloads):
        if peer == "is of release 0.1.0":
            raise Refused("404")
        await asyncio.sleep(10**9 if peer == "never answers" else 0)
        return Downloads(downloads.due, downloads.due, b"", True)

    with story(NO_CROWDS, SLOW) as s:
        room(s, "ann", "bob")
        s.publish(film=5)
        s.world.air.radios["ann"].share = share
        request = s.get("ann", "film", 0)
        s.wait(4 * MINUTE_S if peer == "promises for ever" else 30)
        assert request.bytes == SourceBytes(origin=5 * SEGMENT)


def test_a_request_with_no_patience_takes_from_a_seed_in_range():
    with story(Adaptive(), replace(SLOW, setup_s=5)) as s:
        with_seed(s)
        s.meet("sub", "seed", None)
        request = s.get("sub", "film", 0)
        s.wait(MINUTE_S)
        assert request.bytes == SourceBytes(seed=3 * SEGMENT)


@pytest.mark.parametrize("is_there", [True, False])
def test_a_device_that_wakes_after_the_deadline_looks_for_a_seed_first(is_there):
    with story(Adaptive(), SLOW) as s:
        with_seed(s)
        key = s.get("sub", "film").id
        s.world.stop_agent("sub")
        s.wait(2 * HOUR_S)
        s.world.start_agent("sub")
        s.wait(15)
        if is_there:
            s.meet("sub", "seed", None)
        s.wait(25)
        expected = SourceBytes(seed=3 * SEGMENT) if is_there else SourceBytes(origin=3 * SEGMENT)
        assert s["sub"].subscriber.requests[key].bytes == expected


def test_a_free_uplink_fetches_at_once_after_what_peers_offer_and_for_the_room():
    with story(NO_CROWDS, SLOW) as s:
        with_seed(s)
        s.world.enrol("free", AgentSettings(0), unmetered=True)
        s.publish(news=4)
        s.meet("free", "seed", None)
        s.meet("free", "sub", None)
        requests = s.get("free", "film"), s.get("free", "news"), s.get("sub", "news", 0)
        s.wait(MINUTE_S)
        assert [one.bytes.origin / SEGMENT for one in requests] == [0, 4, 0]
        assert all(one.state is State.DONE for one in requests)


@pytest.mark.parametrize(
    ("policy", "settings", "terms", "state"),
    [
        (Adaptive(), {}, {}, State.DONE),
        (Adaptive(), {"allows_early": False}, {}, State.WAITING),
        (Adaptive(), {}, {"refuses_early": True}, State.WAITING),
        (Paper(), {}, {}, State.WAITING),
    ],
)
def test_an_uplink_that_becomes_free_ends_the_wait_unless_the_owner_refuses(policy, settings, terms, state):
    with story(policy, SLOW) as s:
        s.add("sub", slots=0, **settings)
        s.publish(film=2)
        request = s.get("sub", "film", **terms)
        s.wait(MINUTE_S)
        assert request.state is State.WAITING
        s.world.modems["sub"].unmetered = True
        s["sub"].uplink_changed()
        s.wait(MINUTE_S)
        assert request.state is state


async def promise(device, downloads):
    return Downloads(downloads.due, downloads.due, b"", True)


def test_two_peers_cannot_hold_a_request_back_by_turns():
    with story(NO_CROWDS, SLOW) as s:
        s.add("ann", "bob", "cat")
        s.publish(film=2)
        s.world.air.radios["ann"].share = promise
        s.meet("ann", "bob", None)
        request = s.get("ann", "film", 0)
        for coming, going in [("cat", "bob"), ("bob", "cat")] * 3:
            s.meet("ann", coming, None)
            s.wait(70)
            s.part("ann", going)
            s.wait(10)
        assert request.state is State.DONE


def test_a_request_with_no_time_to_spare_waits_for_no_promise():
    with story(NO_CROWDS, SLOW) as s:
        room(s, "ann", "bob")
        s.publish(film=1)
        s.world.air.radios["ann"].share = promise
        request = s.get("ann", "film", 10, includes_origin=True)
        s.wait(10)
        assert request.state is State.DONE


def test_a_subscription_can_refuse_early_downloads():
    with story(Adaptive()) as s:
        sub = s.world.enrol("sub", AgentSettings(0), unmetered=True)
        for prefix in ("now/", "later/"):
            s.do(
                sub.subscriptions.add(
                    prefix, prefix, HOUR_S, new_only=False, refuses_early=prefix == "later/"
                )
            )
        s.publish(**{"now/a": 1, "later/a": 1})
        states = {request.name: request.state for request in sub.subscriber.requests.values()}
        assert states == {"now/a": State.DONE, "later/a": State.WAITING}


def test_an_answer_that_was_overtaken_by_the_peers_own_question_does_not_undo_it():
    with story(NO_CROWDS, SLOW) as s:
        room(s, "ann", "bob")
        share = s.world.air.radios["ann"].share

        async def slow_to_return(device, downloads):
            answer = await share(device, downloads)
            await asyncio.sleep(2)
            return answer

        s.world.air.radios["ann"].share = slow_to_return
        for name in "abcdefgh":  # Some of them fall to bob.
            s.publish(**{name: 1})
            s.get("ann", name, 0)
            s.wait(1.9)
            s.get("bob", name, 0)
            s.wait(HOUR_S)
        assert sum(paid(s, ["ann", "bob"])) == 8


def test_a_segment_that_is_being_written_to_the_store_is_waited_for():
    with story(NO_CROWDS, SLOW) as s:
        room(s, "ann", "bob", relay_only=True)
        s.publish(film=1)
        write = s["ann"].ports.storage.write

        async def slow_write(payloads):
            await asyncio.sleep(2)
            await write(payloads)

        s["ann"].ports.storage.write = slow_write
        s.get("ann", "film", 0)
        s.wait(5)
        s.get("bob", "film", 0)
        s.wait(HOUR_S)
        assert paid(s, ["ann", "bob"]) == [1, 0]
