"""Keeping the organiser's view fresh, although metered devices report in batches."""

import math

from coordinator.fleet.devices import Device, Fleet
from coordinator.scheduling import Stepper, each, inline
from machine.clock import Clock
from protocol.messages.from_coordinator import Poll
from protocol.units import MINUTE_S

POLL_EVERY_S = 5 * MINUTE_S
WATCH_S = POLL_EVERY_S + MINUTE_S


class Watch:
    """While the organiser is looking, has devices report promptly. It polls once in five minutes at most."""

    def __init__(self, clock: Clock, fleet: Fleet) -> None:
        self._clock = clock
        self._fleet = fleet
        self._polled_s = -math.inf
        self._stepper = Stepper(clock, inline)

    def renew(self) -> bool:
        """The organiser is looking. Returns whether the devices were polled."""
        if 0 <= self._clock.now() - self._polled_s < POLL_EVERY_S:
            return False
        self._polled_s = self._clock.now()
        self._stepper.enqueue(each(self._fleet.members(), self.include))
        return True

    def include(self, device: Device) -> None:
        if (left_s := self._polled_s + WATCH_S - self._clock.now()) > 0:
            device.send(Poll(min(left_s, WATCH_S)))
