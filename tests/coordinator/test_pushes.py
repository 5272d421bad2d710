from dataclasses import replace

import pytest

from agent.events import RequestEnded, RequestOpened
from agent.settings import AgentSettings
from coordinator.admin import erase, revoke
from protocol.errors import BadInput
from protocol.messages.control import MAX_PUSHES
from protocol.messages.from_coordinator import Pushed
from protocol.units import DAY_S, HOUR_S
from tests.coordinator.fleets import tables_that_name
from tests.support.story import story

WILLING = AgentSettings(0, push_folder="inbox")


def add_willing(s, *devices):
    s.add(*devices, slots=0, push_folder="inbox")


def publish(s, *names):
    s.world.publish(dict.fromkeys(names, 100))
    s.wait(1)


def push(s, prefix, patience_s=0, to=None):
    s.world.coordinator.pushes.add(prefix, patience_s, to)
    s.wait(1)


def states(s):
    return {one.id: one.state for one in s.world.coordinator.pushes.statuses()[0].devices}


def ended(s, device, state="done"):
    return [event.name for event in s.told(device, RequestEnded) if event.state == state]


def restart_coordinator(s):
    s.world.stop_coordinator()
    s.world.start_coordinator()
    s.wait(120)


def test_a_push_reaches_those_who_allow_it_also_offline_or_later_and_outlasts_restarts():
    with story() as s:
        add_willing(s, "ann", "away")
        s.add("shut", slots=0)
        heard = []
        s["shut"].control.received.connect(heard.append)
        publish(s, "news/1", "newsletter")
        s.world.stop_agent("away")
        push(s, "news")
        restart_coordinator(s)
        assert states(s) == {"ann": "takes", "away": "pending", "shut": "not-allowed"}
        s.world.start_agent("away")
        add_willing(s, "late")
        s.restart("ann")
        publish(s, "news/2")
        s.wait(5)
        assert [ended(s, one) for one in ("ann", "away", "late")] == [["news/1", "news/2"]] * 3
        assert not ended(s, "shut") and not any(isinstance(message, Pushed) for message in heard)


def test_a_push_for_chosen_devices_can_be_moved_and_ended_and_no_request_outlives_it():
    with story() as s:
        add_willing(s, "ann", "bob")
        publish(s, "news/1")
        push(s, "news", HOUR_S, ["ann"])
        assert states(s) == {"ann": "takes"} and not s["bob"].subscriptions.all
        push(s, "news", HOUR_S, ["bob"])
        s.world.stop_agent("bob")
        s.world.coordinator.pushes.end("news")
        s.world.start_agent("bob")
        s.wait(DAY_S)
        assert [ended(s, one, "cancelled") for one in ("ann", "bob")] == [["news/1"]] * 2
        assert not s.world.network.origin_bytes and not s["bob"].subscriptions.all


def test_the_owners_own_subscription_comes_first_and_nothing_is_fetched_twice():
    with story() as s:
        add_willing(s, "ann")
        publish(s, "news/a/1", "news/b/1")
        own = s.do(s["ann"].subscriptions.add("news/a", "mine", HOUR_S, new_only=False))
        for prefix in ("news/a", "news", "new"):
            push(s, prefix)
        assert s["ann"].subscriptions.all["news/a/"] == own and not own.pushed
        assert [one.devices[0].state for one in s.world.coordinator.pushes.statuses()] == [
            *("takes", "takes", "own")
        ]
        assert ended(s, "ann") == ["news/b/1"]
        s["ann"].subscriptions.remove("news/a")
        s.wait(DAY_S)
        assert [one.name for one in s.told("ann", RequestOpened)] == ["news/a/1", "news/b/1"]
        with pytest.raises(BadInput, match="kept for the organiser"):
            s.do(s["ann"].subscriptions.add("x", "inbox/news", 0, new_only=False))


def test_the_owner_takes_a_pushed_prefix_over():
    with story() as s:
        add_willing(s, "ann")
        publish(s, "news/1")
        push(s, "news", HOUR_S)
        s.do(s["ann"].subscriptions.add("news", "mine", DAY_S, new_only=False))
        s.wait(2 * HOUR_S)
        assert (states(s), ended(s, "ann", "cancelled"), ended(s, "ann")) == ({"ann": "own"}, ["news/1"], [])


def test_what_the_owner_ends_no_push_brings_back():
    with story() as s:
        add_willing(s, "ann")
        publish(s, "news/1", "newsletter")
        push(s, "news", HOUR_S)
        s["ann"].subscriptions.remove("news")
        s.wait(1)
        s.world.coordinator.pushes.end("news")
        s.restart("ann")
        push(s, "news")
        assert states(s) == {"ann": "ended"}
        push(s, "news/1")
        push(s, "n")
        s.wait(DAY_S)
        assert ended(s, "ann") == ["newsletter"]


def test_without_the_option_a_device_drops_its_pushes_and_with_another_folder_it_moves_them():
    with story() as s:
        add_willing(s, "ann")
        publish(s, "news/1")
        push(s, "news", HOUR_S)
        s.restart("ann", replace(WILLING, push_folder="other"))
        s.wait(5)
        assert [one.target for one in s["ann"].subscriber.requests.values() if one.is_open] == ["other"]
        s.restart("ann", AgentSettings(0))
        s.wait(DAY_S)
        assert (states(s), s["ann"].subscriptions.all, ended(s, "ann")) == ({"ann": "not-allowed"}, {}, [])


def test_pushes_leave_the_owner_room_for_all_their_own(monkeypatch):
    for module in ("pushes", "subscriptions"):
        monkeypatch.setattr(f"agent.subscriptions.{module}.MAX_PREFIXES", 1)
    with story() as s:
        add_willing(s, "ann")
        push(s, "news/")
        s.do(s["ann"].subscriptions.add("sport/", "mine", 0, new_only=False))
        s.wait(1)
        assert (states(s), list(s["ann"].subscriptions.all)) == ({"ann": "full"}, ["sport/"])


def test_an_erased_device_leaves_no_trace_and_its_push_does_not_become_everyones():
    with story() as s:
        add_willing(s, "ann", "bob")
        push(s, "news/", to=["ann"])
        erase(s.world.coordinator, "ann")
        restart_coordinator(s)
        assert tables_that_name(s, "ann") == ["devices"] and not s["bob"].subscriptions.all


def test_bad_pushes_are_refused():
    with story() as s:
        add_willing(s, "gone")
        revoke(s.world.coordinator, "gone")
        for number in range(MAX_PUSHES - 1):
            s.world.coordinator.pushes.add(f"{number}/", 0)
        for terms, cause in (
            (("",), "empty"),
            (("../x",), "relative path"),
            (("x", 400 * DAY_S), "366d"),
            (("x", 0, ["nobody"]), "no device"),
            (("x", 0, ["gone"]), "no longer a member"),
        ):
            with pytest.raises(BadInput, match=cause):
                push(s, *terms)
        push(s, "last")
        push(s, "last")
        with pytest.raises(BadInput, match="50 pushes"):
            push(s, "one more")


def test_a_shorter_wait_reaches_the_files_that_are_waiting():
    with story() as s:
        add_willing(s, "ann")
        publish(s, "news/1", "news/urgent/1")
        push(s, "news", 7 * DAY_S)
        push(s, "news/urgent", 0)
        assert ended(s, "ann") == ["news/urgent/1"]
        push(s, "news", 0)
        assert ended(s, "ann") == ["news/urgent/1", "news/1"]


def test_the_folder_of_an_own_subscription_cannot_take_pushes():
    with story() as s:
        s.add("ann", slots=0)
        s.do(s["ann"].subscriptions.add("mine/", "inbox", HOUR_S, new_only=False))
        with pytest.raises(BadInput, match="subscription to 'mine/' writes there"):
            s.restart("ann", WILLING)
