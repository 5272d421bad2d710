from itertools import pairwise

import pytest

from agent.radio.settings import SHORTEST_SCAN_S
from protocol.units import DAY_S, HOUR_S
from tests.support.site import site, with_film


def pace(s, device):
    """The scans in a minute, and the share of the time that they take."""
    s.bluetooth[device].is_in_use = True  # So that silence brings no reset, and no scan out of turn.
    s.wait(40)
    cycle, scans = s.radios[device].scan_cycle, s.bluetooth[device].scans
    before = len(scans), cycle.scanned_s
    s.wait(60)
    return len(scans) - before[0], round((cycle.scanned_s - before[1]) / 60, 2)


def pass_by(s, a, b):
    s.near(a, b)
    s.wait(25)
    s.apart(a, b)


IDLE, SPLIT, EAGER = (3, 0.4), (6, 0.4), (6, 0.8)


@pytest.mark.parametrize(
    ("options", "holding", "wanting", "carrying"),
    [
        ({"direct": "hotspot"}, SPLIT, EAGER, EAGER),
        ({"lan": True}, IDLE, EAGER, IDLE),
        ({"direct": "hotspot", "steady_scans": True}, IDLE, IDLE, IDLE),
    ],
)
def test_only_a_device_that_wants_or_carries_scans_for_longer(options, holding, wanting, carrying):
    with site() as s:
        with_film(s, "sub", **options)
        s.add("friend", **options)
        pass_by(s, "sub", "friend")
        pass_by(s, "seed", "friend")
        assert (pace(s, "sub"), pace(s, "seed")) == (IDLE, holding)
        request = s.get("sub", "film")
        assert pace(s, "sub") == wanting
        s.near("friend", "seed")
        s.wait(90)
        assert len(s["friend"].store.held) == 3 and pace(s, "friend") == carrying
        s.near("friend", "sub")
        s.wait(90)
        assert not request.is_open and pace(s, "sub") == pace(s, "friend") == IDLE
        for bluetooth in s.bluetooth.values():
            assert min(b - a for a, b in pairwise(bluetooth.scans)) >= SHORTEST_SCAN_S - 1e-9


def test_it_does_so_only_at_hours_when_peers_have_come_and_remembers_them():
    with site() as s:
        s.add("sub", "visitor", slots=0, scan_for_s=48, scan_every_s=120, contact_gap_s=240)
        s.bluetooth["sub"].is_in_use = True
        s.publish(film=1)
        s.get("sub", "film", 3 * DAY_S)

        def scans_in_the_hour_from(at_s):
            s.wait(at_s + HOUR_S - s.now)
            return sum(one > at_s for one in s.bluetooth["sub"].scans)

        assert scans_in_the_hour_from(HOUR_S) == 30
        s.near("sub", "visitor")
        s.wait(200)
        s.apart("sub", "visitor")
        assert scans_in_the_hour_from(12 * HOUR_S) == 30
        s.restart("sub")
        assert scans_in_the_hour_from(DAY_S + 2 * HOUR_S) == 60
