"""What happens between the steps of a renewal."""

from contextlib import contextmanager
from itertools import count

import pytest

from coordinator.admin import erase, withdraw
from coordinator.policies.adaptive.policy import Adaptive
from coordinator.policies.paper import Paper
from coordinator.policies.static import Static
from coordinator.scheduling import BREATHER_S, Shared, each, finish
from protocol.units import DAY_S, HOUR_S
from tests.coordinator.fleets import chain, held, tables_that_name
from tests.support.story import SEGMENT, story

STEP_S = BREATHER_S
BOTH = pytest.mark.parametrize("policy", [Paper(), Adaptive()], ids=lambda policy: policy.name)


@contextmanager
def slow_motion(s):
    """Each step, and each job that is put aside, takes a moment of virtual time. Yields the stepper."""

    def offload(job, then):
        s.world.loop.call_later(STEP_S, lambda: (job(), then()))

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("coordinator.scheduling.SLICE_S", -1.0)
        patch.setattr(stepper := s.world.coordinator._stepper, "_offload", offload)
        yield stepper


def at_each_step(policy, prepare, interrupt, check, **settings):
    """Tell the story once for each step of a renewal that follows a publication."""
    for nth in count():
        with story(policy, **settings) as s:
            prepare(s)
            with slow_motion(s) as stepper:
                s.world.publish({"new": SEGMENT})
                s.world.coordinator.replan()
                s.wait((nth + 0.5) * STEP_S)
                if not stepper.is_busy:
                    assert nth > 3
                    return
                interrupt(s)
                s.wait(5)
            check(s)


def helpers(s):
    s.add("ann", "bob", "gone", fill_budget_bytes=100 * SEGMENT)
    s.publish(old=2)


def seeded(s):
    return set(s.rows("SELECT device, name FROM seeds"))


@BOTH
@pytest.mark.parametrize("name", ["old", "new"])
def test_a_withdrawal_holds_at_once_and_the_plan_follows_in_steps(policy, name):
    def interrupt(s):
        withdraw(s.world.coordinator, name)
        s.wait(0)
        assert s.world.coordinator._stepper.is_busy
        assert name not in repr([seeded(s), *(held(s, device) for device in s.world.agents)])

    def check(s):
        assert {one for _, one in seeded(s)} == {"old", "new"} - {name}
        assert name not in repr([held(s, device) for device in s.world.agents])

    at_each_step(policy, helpers, interrupt, check)


@BOTH
def test_an_erasure_holds_at_once_and_no_later_step_undoes_it(policy):
    def interrupt(s):
        erase(s.world.coordinator, "gone")
        assert s.world.coordinator._stepper.is_busy
        for _ in range(100):
            assert tables_that_name(s, "gone") == ["devices"]
            s.wait(STEP_S)

    def check(s):
        assert {name for _, name in seeded(s)} == {"old", "new"}

    at_each_step(policy, helpers, interrupt, check)


@pytest.mark.parametrize(
    ("first", "then"), [(Static(), Paper()), (Paper(), Adaptive()), (Adaptive(), Paper())]
)
@pytest.mark.long
def test_a_request_made_before_a_new_policy_has_its_first_plan_is_relayed(first, then):
    def interrupt(s):
        s.world.coordinator.use(then)
        s.request = s.get("sub", "film", DAY_S)
        assert s.world.coordinator._stepper.is_busy and s.world.coordinator.history.predicted is None

    def check(s):
        s.meet("friend", "seed")
        s.meet("friend", "sub")
        assert s.request.bytes.relay == 2 * SEGMENT

    at_each_step(first, lambda s: chain(s, "friend"), interrupt, check)


@BOTH
def test_a_shorter_version_is_seeded_whenever_it_comes(policy):
    def check(s):
        stored = {digest for device in s.world.agents for digest in s[device].store.held}
        assert stored >= set(s.digests("old"))
        assert not any(("old", 1) in units for units in s.world.coordinator.seeds.placement.values())

    at_each_step(policy, helpers, lambda s: s.world.publish({"old": SEGMENT}), check)


@BOTH
@pytest.mark.long
def test_no_step_is_taken_after_the_stop_and_the_next_start_makes_up_for_it(policy):
    def interrupt(s):
        s.world.stop_coordinator()
        changes = s.world.database.total_changes
        s.wait(HOUR_S)
        assert s.world.database.total_changes == changes

    def check(s):
        s.world.start_coordinator()
        s.wait(120)
        assert any("new#0" in held(s, device) for device in s.world.agents)

    at_each_step(policy, helpers, interrupt, check)


@BOTH
def test_a_plan_that_the_disk_refuses_halfway_is_made_again(policy):
    def check(s):
        s.world.database.execute("PRAGMA query_only = OFF")
        s.wait(180)
        placement = s.world.coordinator.seeds.placement
        assert seeded(s) == {(device, name) for device, units in placement.items() for name, _ in units}
        assert any("new#0" in held(s, device) for device in s.world.agents)

    at_each_step(policy, helpers, lambda s: s.world.database.execute("PRAGMA query_only = ON"), check)


def test_a_device_that_restarts_between_its_appraisal_and_its_order_is_told_what_the_seed_is_worth():
    def prepare(s):
        s.add("helper", slots=1, fill_budget_bytes=100 * SEGMENT)
        s.publish(old=1)

    def check(s):
        assert held(s, "helper") == ["new#0"]

    demand = {"old": 0.1, "new": 5}
    at_each_step(Adaptive(), prepare, lambda s: s.restart("helper"), check, known_demand=demand)


def test_shared_work_is_done_once_and_outlasts_a_caller_who_gives_up():
    done = []

    def work():
        yield from each(range(5), done.append)
        return "listing"

    shared = Shared(work())
    first, second = shared.result(), shared.result()
    next(first), next(second), first.close()
    assert finish(second) == finish(shared.result()) == "listing" and done == list(range(5))
