"""What each copy adds to the others of its segment. Pure numpy.

Sums use `einsum`, whose order of addition does not depend on the number of threads.
"""

from copy import copy
from typing import NamedTuple, Self

import numpy as np

from coordinator.planning.arrays import Floats, Ints
from coordinator.scheduling import Steps, aside

Indexes = Ints | list[int]
CELLS_AT_ONCE = 250_000


class Audience(NamedTuple):
    """The subscribers, in groups. Copies are taken to get to a group independently of each other."""

    arrives: Floats
    """By device and group: the chance that a copy there serves a request by one who meets anybody."""
    shares: Floats
    """By group: the share of all requests that are those."""
    alone: Floats
    """By device: the share of all requests that its owner makes, and then meets nobody."""


class Coverage:
    """How well the copies of each segment serve its requests, and so what one more or less is worth."""

    def __init__(self, audience: Audience, requests: Floats) -> None:
        """`requests` is by segment."""
        self.requests = requests
        self._audience = audience
        self._serves = audience.arrives * audience.shares
        self._log_misses = np.log1p(-audience.arrives)
        self._log_failure = np.zeros((len(requests), len(audience.shares)))
        self._failure = np.ones_like(self._log_failure)

    def copy(self) -> Steps[Self]:
        """As it is at the last step. Most of the time goes to touching new memory, which is done aside."""
        twin, shape = copy(self), self._failure.shape
        twin._log_failure, twin._failure = yield from aside(lambda: (np.ones(shape), np.ones(shape)))
        twin._log_failure[:], twin._failure[:] = self._log_failure, self._failure
        return twin

    def add(self, device: int, segments: Indexes, copies: int = 1) -> None:
        """With -1, take them away."""
        rows = segments[0] if len(segments) == 1 else segments  # One row is much quicker to index.
        self._log_failure[rows] = logs = self._log_failure[rows] + copies * self._log_misses[device]
        self._failure[rows] = np.exp(logs)

    def add_in_steps(self, device: int, segments: Indexes, copies: int = 1) -> Steps[None]:
        count = CELLS_AT_ONCE // len(self._audience.shares)
        for start in range(0, len(segments), count):
            if start:
                yield None
            self.add(device, segments[start : start + count], copies)

    def all_gains(self, device: int) -> Floats:
        """The requests that a new copy of each segment on this device would serve."""
        served: Floats = (
            np.einsum("sg,g->s", self._failure, self._serves[device]) + self._audience.alone[device]
        )
        return served * self.requests

    def gains(self, devices: Indexes, segments: Indexes) -> Floats:
        """The same, pair by pair. Either may be a single one, for all of the other."""
        devices, segments = np.asarray(devices), np.asarray(segments)
        return self._served(devices, segments, self._failure.take(segments, 0))

    def worths(self, devices: Indexes, segments: Indexes) -> Floats:
        """Likewise, the requests that would fail without that copy."""
        devices, segments = np.asarray(devices), np.asarray(segments)
        logs = self._log_failure.take(segments, 0) - self._log_misses.take(devices, 0)
        return self._served(devices, segments, np.exp(logs))

    def _served(self, devices: Ints, segments: Ints, failures: Floats) -> Floats:
        served: Floats = np.einsum("pg,pg->p", failures, self._serves.take(devices, 0))
        return (served + self._audience.alone[devices]) * self.requests[segments]
