from dataclasses import replace

import pytest

from agent.events import RequestEnded
from coordinator.admin import withdraw
from protocol.errors import BadInput
from protocol.messages.from_coordinator import Listing
from protocol.units import HOUR_S
from tests.support.story import SLOW, story


def ended(s):
    return [(event.name, event.state) for event in s.told("sub", RequestEnded)]


def publish(s, *names, size_bytes=100):
    s.world.publish(dict.fromkeys(names, size_bytes))
    s.wait(1)


def subscribe(s, prefix, patience_s=0, new_only=False):
    s.do(s["sub"].subscriptions.add(prefix, "mirror", patience_s, new_only=new_only))
    s.wait(1)


def test_a_folder_is_fetched_now_and_as_it_grows_also_after_a_time_away_and_nothing_twice():
    with story() as s:
        s.add("sub", slots=0)
        publish(s, "news/1", "newsletter")
        subscribe(s, "news")
        publish(s, "news/deep/2", "other")
        s.world.stop_agent("sub")
        publish(s, "news/3")
        publish(s, "news/1", size_bytes=200)
        s.world.start_agent("sub")
        s.wait(5)
        s.restart("sub")
        s.wait(5)
        assert ended(s) == [(name, "done") for name in ("news/1", "news/deep/2", "news/1", "news/3")]
        s["sub"].subscriptions.remove("news")
        publish(s, "news/4")
        assert len(ended(s)) == 4


def test_a_prefix_may_be_part_of_a_name_and_what_is_there_may_be_passed_over():
    with story() as s:
        s.add("sub", slots=0)
        publish(s, "talks/2026-a")
        subscribe(s, "talks/202", new_only=True)
        publish(s, "talks/2027-b", "talks/1999")
        assert ended(s) == [("talks/2027-b", "done")]


def test_a_new_version_takes_the_place_of_one_that_is_still_awaited():
    with story() as s:
        s.add("sub", slots=0)
        subscribe(s, "news/", HOUR_S)
        publish(s, "news/1")
        publish(s, "news/1", size_bytes=200)
        s.wait(2 * HOUR_S)
        assert ended(s) == [("news/1", "cancelled"), ("news/1", "done")]
        assert s.told("sub", RequestEnded)[-1].bytes.total == 200


def test_a_file_that_failed_is_tried_again_and_one_that_was_withdrawn_is_not():
    with story() as s:
        s.add("sub", slots=0)
        subscribe(s, "news/", 60)
        publish(s, "news/lost", "news/gone")
        withdraw(s.world.coordinator, "news/gone")
        lost = s.world.network.published.pop(s.digests("news/lost")[0])
        s.wait(120)
        s.world.network.published[s.digests("news/lost")[0]] = lost
        s.wait(5 * HOUR_S)
        assert ended(s) == [("news/gone", "failed"), ("news/lost", "failed"), ("news/lost", "done")]


def test_two_folders_are_not_mirrored_into_one():
    with story() as s:
        s.add("sub", slots=0)
        subscribe(s, "news/")
        with pytest.raises(BadInput, match="writes to mirror"):
            subscribe(s, "sport/")


def test_a_burst_of_publications_costs_few_listings():
    with story(links=replace(SLOW, uplink_latency_s=0.1)) as s:
        s.add("sub", slots=0)
        subscribe(s, "news/")
        listings = []
        s["sub"].control.received.connect(lambda message: listings.append(isinstance(message, Listing)))
        for number in range(30):
            s.world.publish({f"news/{number}": 100})
        s.wait(60)
        assert len(ended(s)) == 30 and sum(listings) <= 2


def test_a_prefix_that_no_name_can_have_is_refused_before_it_costs_the_control_link():
    with story() as s:
        s.add("sub", slots=0)
        with pytest.raises(BadInput, match="1024 bytes"):
            subscribe(s, "x" * 2001)
        assert s["sub"].control.is_online and not s["sub"].subscriptions.all


def test_a_withdrawal_leaves_the_rest_of_its_batch_in_one_request():
    with story() as s:
        s.add("sub", slots=0)
        publish(s, *(f"news/{number}" for number in range(100)))
        subscribe(s, "news/", HOUR_S)
        withdraw(s.world.coordinator, "news/7")
        s.wait(5)
        assert [len(one.manifests) for one in s["sub"].subscriber.assemblies.values()] == [99]
