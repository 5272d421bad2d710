"""The organiser's acts are carried through, whatever else fails."""

from contextlib import suppress

import pytest

from coordinator.adapters.trial_content import stop_trial
from coordinator.admin import erase, revoke, withdraw
from coordinator.policies.adaptive.policy import Adaptive
from coordinator.policies.paper import Paper
from coordinator.record.status_types import Period, Trial
from coordinator.scheduling import RETRY_S, RetryingClock, finish
from emulator.world.loop import VirtualLoop
from protocol.errors import DiskFault
from protocol.messages.from_agent import RosterRequest
from protocol.units import DAY_S, HOUR_S
from tests.coordinator.fleets import chain, tables_that_name, unwritable
from tests.support.story import story

BOTH = pytest.mark.parametrize("policy", [Paper(), Adaptive()], ids=lambda policy: policy.name)


def asked(s):
    return {relay for request in s.world.coordinator.requests.of() for relay in request.relays()}


@BOTH
def test_a_relay_that_leaves_is_no_longer_listed_for_any_request(policy):
    with story(policy) as s:
        chain(s, "friend")
        s.get("sub", "film", DAY_S)
        assert "friend" in asked(s)
        erase(s.world.coordinator, "friend")
        s.get("sub", "film", DAY_S)
        assert "friend" not in asked(s) and tables_that_name(s, "friend") == ["devices"]


@pytest.mark.parametrize("table", ["seeds", "wants"])
def test_an_erasure_that_could_not_be_written_says_so_and_is_whole_when_repeated(table):
    with story(Adaptive()) as s:
        s.add("gone")
        s.publish(film=1)
        s.get("gone", "film", DAY_S)
        with unwritable(s, table), pytest.raises(DiskFault):
            erase(s.world.coordinator, "gone")
        erase(s.world.coordinator, "gone")
        assert tables_that_name(s, "gone") == ["devices"]


def test_leaving_over_and_over_rewrites_the_database_once():
    with story() as s:
        s.add("gone")
        s.world.database.set_trace_callback((statements := []).append)
        for _ in range(3):
            erase(s.world.coordinator, "gone")
        assert statements.count("VACUUM") == 1


@BOTH
def test_a_revocation_that_was_cut_short_is_finished_when_repeated(policy):
    with story(policy) as s:
        chain(s, "friend")
        s.get("sub", "film", DAY_S)
        coordinator = s.world.coordinator
        coordinator.beacon_keys.answer(coordinator.fleet.member("friend"), RosterRequest(0, b""))
        with unwritable(s, "beacon_keys"), pytest.raises(DiskFault):
            revoke(coordinator, "sub")
        revoke(coordinator, "sub")
        assert (len(coordinator.requests), s.rows("SELECT count(*) FROM beacon_keys")) == (0, [(2,)])


def test_a_withdrawal_is_finished_although_its_relays_cannot_be_written_off():
    with story(Paper()) as s:
        chain(s, "friend")
        s.get("sub", "film", DAY_S)
        digests = s.digests("film")
        with unwritable(s, "relays"):
            # The caller deletes the origin's files by this answer.
            assert withdraw(s.world.coordinator, "film").digests == list(digests)
        s.wait(5)
        assert not asked(s)


def test_nobody_is_asked_for_withdrawn_content_that_a_subscriber_who_is_off_still_wants():
    with story(Adaptive()) as s:
        chain(s, "friend")
        s.publish(leak=1)
        coordinator, (digest,) = s.world.coordinator, s.digests("leak")
        s.get("sub", "leak", DAY_S)
        s.world.stop_agent("sub", crash=True)
        assert not asked(s)
        withdraw(coordinator, "leak")
        finish(coordinator.inventory.set("seed", [digest]))  # Its report was on the way.
        s.wait(5)
        assert not asked(s)


def test_a_trial_that_is_stopped_on_a_full_disk_ends_on_the_devices_and_then_gives_the_policy_back():
    with story(Paper(), records_s=DAY_S) as s:
        chain(s, "friend")
        coordinator, period = s.world.coordinator, Period("adaptive", 0, s.world.loop.now() + DAY_S)
        coordinator.trials.begin(Trial("t1", "t", [period], period.end_s, HOUR_S, 0, 10, 0.8, 1, ["film"]))
        s.get("sub", "film", DAY_S)
        assert s["sub"].trial_requests.left
        with unwritable(s, "wants"), suppress(DiskFault):
            stop_trial(coordinator)
        s.wait(2 * RETRY_S)
        assert (coordinator.settings.policy.name, len(s["sub"].trial_requests.left)) == ("paper", 0)


def test_a_timer_that_waits_to_try_again_can_be_cancelled():
    def write():
        calls.append(loop.now())
        raise DiskFault("full")

    loop, calls = VirtualLoop(), []
    timer = RetryingClock(loop).call_at(0, write)
    loop.advance(RETRY_S)
    timer.cancel()
    loop.advance(HOUR_S)
    assert calls == [0, RETRY_S]
