from dataclasses import replace
from datetime import datetime

import pytest

from agent.requests.request import State
from agent.settings import AgentSettings
from agent.status import request_status
from protocol.errors import BadInput
from protocol.messages.report_entries import MAX_COUNT
from protocol.units import DAY_S, HOUR_S
from sidehop.cli.commands.content.get import seconds_until
from tests.support.story import SEGMENT, SLOW, contacts_on_file, introduce, story


@pytest.mark.parametrize(
    ("begin", "end"),
    [
        (lambda limits: limits.pause(), lambda limits: limits.pause(0)),
        (lambda limits: limits.pause(100), lambda limits: None),
        (lambda limits: limits.note_battery(19), lambda limits: limits.note_battery(None)),
    ],
)
def test_a_device_that_rests_serves_nobody_and_records_no_contact_and_then_takes_up_both(begin, end):
    with story(records_s=DAY_S) as s:
        introduce(s)
        begin(s["seed"].limits)
        request = s.get("sub", "film")
        s.meet("sub", "seed", None)
        s.wait(90)
        assert (request.bytes.total, contacts_on_file(s, "seed")) == (0, [])
        end(s["seed"].limits)
        s.wait(20)
        assert request.bytes.seed == 3 * SEGMENT
        ((length_s,),) = s.rows("SELECT duration_s FROM gaps")
        assert 90 <= length_s <= 100 and contacts_on_file(s, "seed")


def test_a_pause_outlasts_a_restart_and_own_requests_still_come_from_the_origin():
    with story() as s:
        introduce(s)
        s["friend"].limits.pause()
        s.restart("friend")
        request = s.get("friend", "film", 60)
        s.meet("friend", "seed", 100)
        assert (request.state, request.bytes.origin) == (State.DONE, 3 * SEGMENT)


def test_the_upload_cap_holds_across_restarts_and_ends_with_the_month():
    with story() as s:
        s.add("seed", upload_cap_bytes=2 * SEGMENT + 5)
        s.add("sub", slots=0)
        s.publish(film=3)
        s.pin("seed", "film")
        request = s.get("sub", "film", 60 * DAY_S)
        s.meet("sub", "seed")
        s.restart("seed")
        s.meet("sub", "seed", None)
        s.wait(30 * DAY_S)
        assert request.bytes.seed == 2 * SEGMENT
        s.wait(2 * DAY_S)
        assert request.bytes.seed == 3 * SEGMENT


def test_a_device_that_may_send_no_more_picks_up_no_relay_work():
    with story() as s:
        introduce(s)
        s.restart("friend", replace(s["friend"].settings, upload_cap_bytes=0))
        s.get("sub", "film")
        s.meet("friend", "seed")
        assert s["friend"].relay.orders and not s.disk("friend")


def test_past_the_cellular_budget_a_request_says_why_it_waits_and_a_free_link_finishes_it():
    with story() as s:
        s.add("sub", slots=0, cellular_budget_bytes=2 * SEGMENT)
        s.publish(film=3)
        request = s.get("sub", "film", 0)
        s.wait(HOUR_S)
        assert request.bytes.origin == 2 * SEGMENT
        assert "--cellular-budget of 4.0 MB" in request_status(s["sub"], request).obstacle.cause
        s.world.modems["sub"].unmetered = True
        s["sub"].uplink_changed()
        s.wait(1)
        assert (request.state, s["sub"].limits.cellular.spent_bytes) == (State.DONE, 2 * SEGMENT)


@pytest.mark.parametrize("is_timed", [False, True])
def test_a_request_with_a_time_to_finish_by_leaves_most_of_it_to_peers_and_is_whole_by_then(is_timed):
    with story(links=SLOW) as s:
        s.add("sub", slots=0)
        s.publish(film=100, other=100, note=1)
        if is_timed:
            s.get("sub", "note", 0)
            s.wait(60)
        # Each takes 400 s from the origin, and they share it.
        requests = [s.get("sub", name, HOUR_S, includes_origin=True) for name in ("film", "other")]
        s.wait(HOUR_S / 2)
        assert sum(request.bytes.origin for request in requests) <= (0 if is_timed else 4 * SEGMENT)
        s.wait(HOUR_S / 2)
        assert [request.state for request in requests] == [State.DONE] * 2


def test_what_peers_deliver_puts_the_origin_off():
    with story(links=SLOW) as s:
        introduce(s, segments=10)
        request = s.get("sub", "film", HOUR_S, includes_origin=True)
        before_s = request.deadline_s
        s.meet("sub", "seed", 11)
        assert request.bytes.seed == 5 * SEGMENT and request.deadline_s > before_s + 100


@pytest.mark.parametrize(
    ("text", "left_s"),
    [("18:00", HOUR_S / 2), ("9:30", 16 * HOUR_S), ("17:30", DAY_S), ("2027-01-06 17:31", DAY_S + 60)],
)
def test_a_time_of_day_is_the_next_one(text, left_s):
    assert seconds_until(text, datetime(2027, 1, 5, 17, 30)) == left_s


@pytest.mark.parametrize("text", ["25:00", "soon", "2h", "", "2020-01-01T10:00"])
def test_a_time_that_is_none_or_has_passed_is_refused(text):
    with pytest.raises(BadInput):
        seconds_until(text)


def test_a_fast_free_link_says_nothing_of_the_metered_one():
    with story(links=SLOW) as s:
        s.add("sub", slots=0)
        s.publish(film=100, note=1)
        with s.world.free_of_charge():
            s.get("sub", "note", 0)
        request = s.get("sub", "film", HOUR_S, includes_origin=True)
        s.wait(HOUR_S)
        assert request.state is State.DONE


@pytest.mark.parametrize(("option", "sizes"), [("storage", (10**15, 0)), ("fill-budget", (0, 10**15))])
def test_a_size_that_no_message_can_carry_is_refused_before_it_costs_the_control_link(option, sizes):
    with pytest.raises(BadInput, match=f"--{option} cannot be"):
        AgentSettings(*sizes)
    with story(records_s=DAY_S) as s:
        s.add("largest", slots=MAX_COUNT // SEGMENT, fill_budget_bytes=MAX_COUNT)
        assert s["largest"].control.fault is None
