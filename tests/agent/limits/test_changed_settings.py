"""Settings that change while the agent runs."""

from dataclasses import replace

import pytest

from coordinator.policies.adaptive.policy import Adaptive
from protocol.errors import BadInput
from tests.support.story import SEGMENT, SLOW, Dictated, introduce, story


def change(s, device, **changes):
    async def at_once():
        settings = replace(s[device].settings, **changes)
        await s[device].prepare_for(settings)
        s[device].change_settings(settings)

    s.do(at_once())


def test_a_budget_counts_what_was_spent_before_it_and_a_larger_one_lets_a_request_go_on():
    with story() as s:
        s.add("sub", slots=0)
        s.publish(film=2, talk=2)
        s.get("sub", "film", 0)
        s.wait(10)
        s.restart("sub")
        change(s, "sub", cellular_budget_bytes=3 * SEGMENT)
        request = s.get("sub", "talk", 0)
        s.wait(600)
        assert request.bytes.origin == SEGMENT
        change(s, "sub", cellular_budget_bytes=None)
        s.wait(1)
        assert request.bytes.origin == 2 * SEGMENT


def test_a_cap_counts_what_was_sent_before_it_and_a_floor_holds_at_once():
    with story() as s:
        introduce(s)
        s.get("sub", "film")
        s.meet("sub", "seed", 10)
        change(s, "seed", upload_cap_bytes=3 * SEGMENT)
        assert s["seed"].limits.holding_back == "upload cap reached"
        s["seed"].limits.note_battery(40)
        change(s, "seed", upload_cap_bytes=None)
        assert s["seed"].limits.helps
        change(s, "seed", battery_floor=50)
        assert s["seed"].limits.pause_reason


def test_storage_shrinks_at_once_but_never_below_the_pins_and_fills_again_when_it_grows():
    with story(Dictated(seeds=1, relays=0)) as s:
        s.add("seed")
        s.publish(film=2, talk=6)
        s.pin("seed", "film")
        change(s, "seed", fill_budget_bytes=100 * SEGMENT)
        s.wait(600)
        assert len(s.disk("seed")) == 8
        with pytest.raises(BadInput, match="the pins here take"):
            change(s, "seed", quota_bytes=SEGMENT)
        change(s, "seed", quota_bytes=3 * SEGMENT)
        assert len(s.disk("seed")) == 3 and set(s.digests("film")) < set(s.disk("seed"))
        s.wait(600)
        change(s, "seed", quota_bytes=10 * SEGMENT)
        s.wait(600)
        assert len(s.disk("seed")) == 8


def test_a_smaller_storage_drops_relay_copies_too():
    with story() as s:
        introduce(s)
        s.get("sub", "film")
        s.meet("friend", "seed", 10)
        assert len(s.disk("friend")) == 3
        change(s, "friend", quota_bytes=0)
        assert not s.disk("friend") and not s["friend"].store.fault


@pytest.mark.parametrize("policy", [Dictated, Adaptive])
@pytest.mark.parametrize("slots", [0, 1.5])
def test_a_storage_that_shrinks_during_a_transfer_holds_and_the_request_still_ends(policy, slots):
    with story(policy(), SLOW) as s:
        introduce(s, 6)
        request = s.get("friend", "film")
        s.get("sub", "film")
        s.meet("friend", "seed", None)
        s.wait(7)
        assert len(s.disk("friend")) > slots and request.is_open
        change(s, "friend", quota_bytes=int(slots * SEGMENT))
        for _ in range(20):
            assert len(s.disk("friend")) <= slots and not s["friend"].store.fault
            s.wait(0.5)
        assert request.bytes.total == 6 * SEGMENT
