"""Relay orders across a restart of the coordinator, and on a full disk."""

import pytest

from coordinator.policies.adaptive.policy import Adaptive
from coordinator.policies.paper import Paper
from protocol.units import HOUR_S
from tests.coordinator.fleets import unwritable
from tests.support.story import SLOW, introduce, story


def test_a_restart_reserves_no_slot_for_what_has_been_delivered():
    with story(links=SLOW) as s:
        introduce(s)
        s.get("sub", "film")
        s.meet("sub", "seed", 5)
        assert s.relay_slots_used() == {"friend": 1}
        s.world.stop_agent("sub")
        s.world.stop_coordinator()
        s.world.start_coordinator()
        s.wait(120)
        assert s["friend"].control.is_online and s.relay_slots_used() == {"friend": 1}


@pytest.mark.parametrize("policy", [Paper(), Adaptive()], ids=lambda policy: policy.name)
def test_a_want_that_cannot_be_saved_keeps_its_connection_and_still_expires(policy):
    with story(policy) as s:
        introduce(s)
        s.get("sub", "film")
        with unwritable(s, "wants"):
            s.restart("sub")
            s.wait(0.1)
            assert s["sub"].control.is_online and len(s.world.coordinator.requests) == 1
            s.world.stop_agent("sub")
            s.wait(2 * HOUR_S)
            assert not len(s.world.coordinator.requests)
