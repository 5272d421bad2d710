"""What a device carries and keeps when nobody advises it."""

import math
from typing import NamedTuple, Protocol

from protocol.identity import DeviceId
from protocol.units import DAY_S


class CarriedRequest(NamedTuple):
    """What a device knows of a request in transit."""

    subscriber: DeviceId
    patience_left_s: float
    """Zero once it has ended. The subscriber is still waiting then."""
    meetings_per_day: float
    """With the subscriber, lately."""


class DeliveredCopy(NamedTuple):
    """A copy that was carried, and that no request in transit needs any more."""

    heard_worth: float
    """The last that the coordinator gave it here, or zero."""
    requests: int
    """How many subscribers this device has lately seen ask for it."""


class CarryPolicy(Protocol):
    """The agent-side policy port."""

    def worth(self, request: CarriedRequest) -> float:
        """Of each of its segments here, on the scale of the coordinator's worths. Zero refuses it."""

    def keeps(self, copy: DeliveredCopy) -> bool:
        """Whether it stays, as a spare, for as long as nothing needs its room."""


class ByHistory:
    """Free room carries anything. A full store prefers the subscribers that it is likely to meet in time."""

    ONWARD = 0.1
    """The chance that a copy helps by way of other carriers."""
    OVERDUE = 0.05

    def worth(self, request: CarriedRequest) -> float:
        meets = -math.expm1(-request.meetings_per_day * (request.patience_left_s or DAY_S) / DAY_S)
        return (meets + (1 - meets) * self.ONWARD) * (1.0 if request.patience_left_s else self.OVERDUE)

    def keeps(self, copy: DeliveredCopy) -> bool:
        return copy.heard_worth > 0 or copy.requests > 1
