"""Stories of devices without an uplink."""

from contextlib import contextmanager
from functools import partial
from itertools import pairwise

from tests.faults.world import FaultyStory
from tests.support.story import SEGMENT, story

BUDGET = 100 * SEGMENT


@contextmanager
def village(*offline, online=("town",), budget=BUDGET, policy=None, **settings):
    """The offline devices lose their uplinks before anything is published. The default plan has no seeds."""
    with story(policy, **settings) as s:
        s.add(*offline)
        s.add(*online, fill_budget_bytes=budget)
        s.cut(*offline)
        s.wait(5)
        yield s


faulty_village = partial(village, kind=FaultyStory)


def walk(s, *devices):
    """Each meets the next."""
    for one, other in pairwise(devices):
        s.meet(one, other, 5)


def names(s, device, prefix=""):
    return [entry.name for entry in s.do(s[device].resolver.browse(prefix))]


def paid_bytes(s, *devices):
    return sum(s[device].uplink_bytes.metered_origin for device in devices)
