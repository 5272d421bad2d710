"""When a device in a fleet that keeps records reports: in batches, unless that is free or watched."""

import pytest

import sidehop
from agent.uplink.reports import FEW_PEERS, MANY_PEERS
from coordinator.fleet.watch import WATCH_S
from protocol.units import DAY_S, HOUR_S, MINUTE_S
from tests.support.story import contacts_on_file, story


@pytest.fixture
def s():
    with story(records_s=DAY_S) as s:
        s.add("a", "b")
        s.publish(film=1)
        s.meet("a", "b")
        s["a"].reports.flush()
        s.wait(1)
        yield s


def is_heard_within(s, within_s):
    before = len(contacts_on_file(s, "a"))
    s.meet("a", "b")
    s.wait(within_s)
    return len(contacts_on_file(s, "a")) > before


def test_a_metered_device_reports_in_batches(s):
    assert not is_heard_within(s, 5 * HOUR_S)
    assert is_heard_within(s, HOUR_S)


def test_an_uplink_that_becomes_free_sends_the_batch_and_stays_prompt(s):
    before = len(contacts_on_file(s, "a"))
    s.meet("a", "b")
    s.world.modems["a"].unmetered = True
    s["a"].uplink_changed()
    s.wait(0)
    assert len(contacts_on_file(s, "a")) == before + 1
    assert is_heard_within(s, 2)


@pytest.mark.parametrize("restarts", [False, True])
def test_devices_are_prompt_only_while_the_organiser_is_looking(s, restarts):
    assert s.world.coordinator.watch.renew() and not s.world.coordinator.watch.renew()
    if restarts:
        s.restart("a")
        s.meet("a", "b")
    s.wait(MINUTE_S)
    assert is_heard_within(s, 5)
    s.wait(WATCH_S)
    assert not is_heard_within(s, HOUR_S)


def test_a_batch_outlasts_a_crash_and_is_recorded_once_at_its_true_time(s):
    pinned_s = s.world.loop.now()
    s.do(s["a"].pin("film", 0))
    s.wait(HOUR_S)
    assert s.rows("SELECT at_s FROM transfers") == []
    s.world.stop_agent("a", crash=True)
    s.world.start_agent("a")
    s.wait(1)
    s.restart("a")
    assert s.rows("SELECT at_s FROM transfers") == [(pytest.approx(pinned_s, abs=1),)]


@pytest.mark.parametrize("ends", [True, False])
def test_a_crash_loses_neither_a_minute_old_contact_nor_the_first_hour_of_a_lasting_one(s, ends):
    before = len(contacts_on_file(s, "a"))
    for _ in range(2):
        s.world.air.meet("a", "b")
        s.wait(10)
        s.world.air.part("a", "b")
    if not ends:
        s.world.air.meet("a", "b")
    s.wait(MINUTE_S if ends else HOUR_S + MINUTE_S)
    assert len(contacts_on_file(s, "a")) == before
    for again in (False, True):
        s.world.stop_agent("a", crash=True)
        if not (ends or again):
            s.world.air.part("a", "b")
        s.world.start_agent("a")
        s.wait(1)
        assert len(contacts_on_file(s, "a")) == before + (2 if ends else 3)


@pytest.mark.parametrize(("known", "is_prompt"), [(FEW_PEERS, True), (MANY_PEERS, False)])
def test_a_first_meeting_after_a_quiet_while_is_news_unless_the_device_knows_many(s, known, is_prompt):
    s.add("new")
    reports = s["a"].reports
    for stranger in map(str, range(known)):
        reports.contact_began(stranger)
        reports.contact_ended(stranger, 0.0)
    reports.flush()
    s.wait(4 * HOUR_S)
    s.meet("a", "new")
    assert s.world.coordinator.contacts.most_met("a").count("new") == is_prompt


def test_a_draft_that_became_a_report_is_not_queued_again(s):
    s.meet("a", "b")
    s.wait(7 * HOUR_S)
    s.world.stop_coordinator()
    s.world.stop_agent("a", crash=True)
    assert s.world.start_agent("a").reports.oldest_unsent is None


def test_routine_health_waits_for_the_batch_and_trouble_does_not(s):
    device = s.world.coordinator.fleet.devices["a"]
    before = device.answers
    s["a"].limits.note_battery(90)
    s["a"].tell_health()
    s.wait(5 * HOUR_S)
    assert device.answers == before
    s.wait(HOUR_S)
    assert device.answers == before + 1
    s["a"].limits.note_battery(1)
    s.wait(1)
    assert device.answers == before + 2


def test_control_stays_under_half_a_percent_of_the_requested_bytes():
    (run,) = sidehop.emulate(policy="adaptive", nodes=21, until="6d", patience="48h", requests_per_day=0.25)
    assert run["bytes"]["control"] / run["requested_bytes"] < 0.005
