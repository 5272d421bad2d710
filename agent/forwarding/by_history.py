"""The built-in forwarding policy, by which a device carries for the letters that it holds."""

import math
from collections import OrderedDict

from agent.forwarding.policy import Copy, ForwardingPolicy
from agent.letters.meetings import Meetings
from agent.storage.retention import Claims
from protocol.identity import DeviceId
from protocol.manifest import Digest
from protocol.units import DAY_S

ONWARD = 0.1
"""The chance that a copy helps by way of other carriers."""
OVERDUE = 0.05
REMEMBERED = 10_000


class ByHistory(ForwardingPolicy):
    """Free room carries anything. A full store prefers the subscribers that it is likely to meet in time.

    It tells nothing and keeps no state in a copy, so it needs no hand-overs: a letter is offer enough.
    """

    def __init__(self, meetings: Meetings, claims: Claims) -> None:
        self._meetings = meetings
        self._claims = claims
        self._askers = OrderedDict[Digest, frozenset[DeviceId]]()

    def worth(self, copy: Copy) -> float:
        self._askers[copy.digest] = self._askers.pop(copy.digest, frozenset()) | {copy.subscriber}
        if len(self._askers) > REMEMBERED:
            self._askers.popitem(last=False)
        # A subscriber without an uplink is still waiting when its patience has ended.
        left_s = max(0.0, copy.deadline_s - self.now_s)
        meets = -math.expm1(-self._meetings.per_day(copy.subscriber) * (left_s or DAY_S) / DAY_S)
        return (meets + (1 - meets) * ONWARD) * (1.0 if left_s else OVERDUE)

    def delivered(self, copy: Copy) -> bool:
        """It stays if the coordinator has given it a worth here, or several subscribers have asked for it."""
        return self._claims.worths.get(copy.digest, 0.0) > 0 or len(self._askers.get(copy.digest, ())) > 1
