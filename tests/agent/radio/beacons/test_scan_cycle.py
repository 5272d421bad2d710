from itertools import pairwise

import pytest

from agent.radio.beacons.scan_outages import ScanOutages
from agent.radio.ports import RadioFault
from protocol.units import DAY_S, HOUR_S
from tests.support.site import site, with_film
from tests.support.story import contacts_on_file

ABSENT = RadioFault("bluetoothd is not running", "start it")
IN_PROGRESS = RadioFault("the scanner failed (InProgress)", "reset it", is_stuck=True)


def gaps(times):
    return [later - earlier for earlier, later in pairwise(times)]


@pytest.fixture
def s():
    with site() as s:
        s.add("a", "b")
        s.near("a", "b")
        s.wait(60)
        yield s


def test_scans_follow_the_duty_cycle(s):
    s.wait(200)
    assert set(gaps(s.bluetooth["a"].scans[-8:])) == {20}
    assert s.bluetooth["a"].resets == [] and s.status("a").blind_s == 0


def test_without_bluetooth_it_says_so_once_counts_the_time_and_comes_back(s, caplog):
    s.bluetooth["a"].scan_fault = ABSENT
    s.wait(HOUR_S)
    assert s.hears("a") == [] and s.status("a").problems == [str(ABSENT)]
    assert len(caplog.records) == 1 and "bluetoothd is not running" in caplog.text
    s.bluetooth["a"].scan_fault = None
    s.wait(60)
    assert (s.hears("a"), s.hears("b"), s.bluetooth["a"].resets) == (["b"], ["a"], [])
    s.restart("a")
    (outage,) = s.status("a").blind_spells
    assert outage.cause == ABSENT.cause and outage.duration_s == s.status("a").blind_s == pytest.approx(
        HOUR_S, abs=40
    )


def test_an_error_that_nobody_foresaw_is_an_outage_that_outlasts_a_power_cut(s):
    s.bluetooth["a"].scan_fault = AssertionError("in the bindings")
    s.wait(HOUR_S)
    assert "in the bindings" in s.status("a").problems[0]
    assert ScanOutages(s.world.loop, s["a"].ports.journal, None, None).total_s > HOUR_S - 700
    s.bluetooth["a"].scan_fault = None
    s.wait(60)
    assert s.hears("a") == ["b"]


def test_a_stuck_adapter_is_reset_even_with_a_mouse_on_it(s):
    s.bluetooth["a"].scan_fault, s.bluetooth["a"].is_in_use = IN_PROGRESS, True
    s.wait(40)
    assert len(s.bluetooth["a"].resets) == 1 and s.status("a").scanning and s.status("a").advertising


def test_resets_that_do_not_help_grow_rare(s):
    s.bluetooth["a"].scan_fault, s.bluetooth["a"].reset_cures = IN_PROGRESS, False
    s.wait(6 * HOUR_S)
    assert 5 <= len(s.bluetooth["a"].resets) <= 10


def test_a_deaf_scanner_is_reset_and_the_silence_is_counted_as_blind(s):
    s.bluetooth["a"].is_deaf = True
    s.wait(180)
    assert s.hears("a") == ["b"] and len(s.bluetooth["a"].resets) == 1
    assert [outage.cause for outage in s.status("a").blind_spells] == ["the scanner went deaf"]
    assert 120 <= s.status("a").blind_s <= 140


def test_an_empty_site_is_not_blind_and_backs_off(s):
    s.apart("a", "b")
    s.bluetooth["b"].is_in_use = True
    s.wait(DAY_S)
    waits_s = gaps(s.bluetooth["a"].resets)
    assert waits_s[0] < 300 and waits_s[-1] == pytest.approx(6 * HOUR_S, abs=30) and len(waits_s) < 12
    assert s.status("a").blind_s == 0
    assert s.bluetooth["b"].resets == [], "silence is no reason to drop the owner's headset"


def test_sleep_is_counted_and_is_no_part_of_a_contact(s):
    loop, slept_s = s.world.loop, s.now
    s.apart("a", "b")
    s.bluetooth["a"].record = None
    loop._timers[:] = [(when_s + 2 * HOUR_S, *rest) for when_s, *rest in loop._timers]
    s.wait(2 * HOUR_S + 100)
    (outage,) = s.status("a").blind_spells
    assert outage.cause == "asleep" and outage.duration_s == pytest.approx(2 * HOUR_S, abs=30)
    assert s.bluetooth["a"].record and s.bluetooth["a"].resets == []
    s["a"].reports.flush()
    s.wait(1)
    assert max(end_s for _, _, end_s in contacts_on_file(s, "a")) < slept_s + 1


@pytest.mark.parametrize(("pause_scans", "scans"), [(True, 2), (False, 5)])
def test_scans_can_pause_for_a_transfer_without_losing_the_other_contacts(pause_scans, scans):
    with site() as s:
        with_film(s, "sub", "other", segments=50, lan=True, pause_scans=pause_scans, steady_scans=True)
        s.near("sub", "seed", "other")
        s.wait(30)
        began_s, request = s.now, s.get("sub", "film")
        while request.is_open:
            s.wait(1)
            assert "other" in s.hears("sub")
        assert sum(at_s > began_s for at_s in s.bluetooth["sub"].scans) == scans
