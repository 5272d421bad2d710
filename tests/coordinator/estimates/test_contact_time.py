import math

import pytest

from coordinator.estimates.contact_time import MEMORY_PATIENCES, ContactTime
from protocol.units import DAY_S


@pytest.mark.parametrize("order", [list, reversed])
def test_time_in_contacts_fades_and_bounds_nothing_until_there_are_enough(order):
    time, memory_s = ContactTime(DAY_S), MEMORY_PATIENCES * DAY_S
    for start_s in order(range(0, 1000, 100)):
        time.add("a", [("peer", start_s, start_s + 6)])
        time.add("only sighted", [("peer", start_s, start_s)])
    assert time.most_s("a", 1000) == pytest.approx(60, rel=0.01)
    assert time.most_s("only sighted", 1000) == math.inf
    assert time.lately_s("a", memory_s) == pytest.approx(60 / math.e, rel=0.01)
    assert time.most_s("a", memory_s) == math.inf
    time.erase("a")
    assert time.lately_s("a", 1000) == 0
