"""A device's own history of contacts."""

import pytest

from agent.letters.meetings import APART_S, Meetings
from tests.support.story import story


@pytest.mark.parametrize(("waits_s", "crash"), [(0, False), (APART_S, True)])
def test_meetings_that_were_gathered_outlast_a_stop_and_in_time_a_crash(waits_s, crash):
    with story() as s:
        s.add("a", "b", "c")
        for _ in range(2):
            s.wait(APART_S)
            s.meet("a", "b")
            s.meet("a", "c")
        s.wait(waits_s)
        s.world.stop_agent("a", crash=crash)
        meetings = Meetings(s.world.start_agent("a").ports)
        assert meetings.per_day("c") == pytest.approx(2 / 14, rel=0.03)
