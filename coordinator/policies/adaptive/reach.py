"""How likely a copy on one device is to get to another within one patience."""

from collections.abc import Collection, Sequence
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from coordinator.estimates.contact_rates import QUARTERS_PER_WINDOW, ContactRates
from coordinator.estimates.trust import Trust
from coordinator.fleet.devices import Device
from coordinator.planning.arrays import Floats, Ints
from coordinator.scheduling import Steps
from machine.clock import Clock
from protocol.identity import DeviceId
from protocol.units import MINUTE_S

REPEATED = 0.6
"""The share of past meetings that is expected to come again."""
SECOND_HOP = 0.8
UNSEEN = 0.07
"""The share of a device's meetings that will be with those whom it has not met lately."""
MOST_GO_BETWEENS = 32
FEW_DEVICES = 32
MOST_CACHED = 2_000_000

_Number = TypeVar("_Number", float, Floats)


def missed(chances: _Number) -> _Number:
    """That none of so many expected chances comes. It falls slower than Poisson's, as rates are unsure."""
    return (1 + chances / 2) ** -2


class _Circle(NamedTuple):
    peers: Ints
    meetings: Floats
    """Quarters together in one patience."""
    is_about: NDArray[np.bool_]
    """By quarter: whether it met anybody."""


class Reach:
    """For one set of devices. Arrays have an entry for each, in the order of `ids`."""

    def __init__(
        self, devices: Sequence[Device], contacts: ContactRates, trust: Trust, clock: Clock, *, two_hops: bool
    ) -> None:
        self.ids = [device.id for device in devices]
        self.index = {device: at for at, device in enumerate(self.ids)}
        self._devices = devices
        self._contacts = contacts
        self._trust = trust
        self._clock = clock
        self._two_hops = two_hops
        self._circles: dict[int, _Circle] = {}
        """As far as they are borne out."""
        self._own_circles: dict[int, _Circle] = {}
        """By each device's own word too, which counts only for its own requests."""
        self.activity = np.zeros(len(devices))
        self._refresh()

    def survey(self) -> Steps[None]:
        """How much each device meets. Later only a sample of them is looked at again."""
        for at in range(len(self.ids)):
            self._circle(at)
            yield None
        self._note_activity(range(len(self.ids)))

    def toward(self, subscriber: int) -> Floats:
        """The chances that each device has to pass a copy to this one, itself or through one other."""
        if self._clock.now() >= self._stale_s:
            self._refresh()
        if subscriber not in self._known:
            if len(self._known) * len(self.ids) > MOST_CACHED:
                self._known.clear()
            self._known[subscriber] = self._work_out(subscriber)
        return self._known[subscriber]

    def about(self, device: int) -> float:
        """The chance that it meets anybody within one patience."""
        quarters = self._own_circle(device).is_about.tolist()
        windows = list(map(any, zip(*(quarters[at:] for at in range(QUARTERS_PER_WINDOW)), strict=False)))
        return (sum(windows) + 1.2) / (len(windows) + 2)

    def forget(self, devices: Collection[DeviceId]) -> Collection[DeviceId]:
        """These have had meetings that should count at once. Returns whose reach is worked out anew."""
        if self._contacts.quarters() > 2 * len(self._weights):
            self._stale_s = self._clock.now()
        for device in devices:
            self._circles.pop(self.index.get(device, -1), None)
            self._own_circles.pop(self.index.get(device, -1), None)
        # Among few devices, any one pair may be a link in everybody's only path.
        changed = self.ids if len(self.ids) <= FEW_DEVICES else devices
        for device in changed:
            self._known.pop(self.index.get(device, -1), None)
        return changed

    def _work_out(self, subscriber: int) -> Floats:
        peers, meetings, _ = self._own_circle(subscriber)
        useless = [
            self.index[one] for one in self._trust.useless_to(self.ids[subscriber]) if one in self.index
        ]
        if useless:
            meetings = meetings * ~np.isin(peers, useless)
        chances = UNSEEN * self._mixing[subscriber] * self._mixing
        chances[peers] += (1 - UNSEEN) * meetings
        if self._two_hops and len(peers):
            closest = np.argsort(-meetings, kind="stable")[:MOST_GO_BETWEENS]
            circles = [self._circle(peer) for peer in peers[closest].tolist()]
            first = np.repeat(meetings[closest], [len(circle.peers) for circle in circles])
            second = np.concatenate([circle.meetings for circle in circles])
            # However often two meet, a path through them is one path.
            paths = first / (first + 2) * second / (second + 2)
            ends = np.concatenate([circle.peers for circle in circles])
            chances += SECOND_HOP * np.bincount(ends, paths, len(self.ids))
        chances[[subscriber, *useless]] = 0.0
        result: Floats = REPEATED * chances
        return result

    def _circle(self, at: int) -> _Circle:
        if at not in self._circles:
            self._circles[at] = self._weighed(at, *self._quarters(at, len(self._weights)))
        return self._circles[at]

    def _own_circle(self, at: int) -> _Circle:
        if at not in self._own_circles:
            quarters = self._quarters(at, len(self._weights), own_word=True)
            self._own_circles[at] = self._weighed(at, *quarters, own_word=True)
        return self._own_circles[at]

    def _quarters(self, at: int, count: int, *, own_word: bool = False) -> tuple[Ints, NDArray[np.bool_]]:
        peers, met = self._contacts.quarters_of(self.ids[at], self.index, count, own_word=own_word)
        return np.fromiter(map(self.index.__getitem__, peers), np.int64, len(peers)), met

    def _weighed(self, at: int, peers: Ints, met: NDArray[np.bool_], *, own_word: bool = False) -> _Circle:
        meetings = np.einsum("ps,s->p", met, self._weights)
        named = [self.index[one] for one in self._devices[at].capacity.friends if one in self.index]
        if named := [one for one in named if own_word or self.ids[at] in self._devices[one].capacity.friends]:
            # Its owner's word is taken for a meeting in every quarter.
            others = ~np.isin(peers, named)
            peers = np.r_[peers[others], np.unique(named)]
            meetings = np.r_[meetings[others], np.full(len(set(named)), float(QUARTERS_PER_WINDOW))]
        return _Circle(peers, meetings, np.asarray(met.any(axis=0)))

    def _note_activity(self, devices: Collection[int]) -> None:
        self.activity[list(devices)] = [self._circle(at).meetings.sum() for at in devices]
        count = max(1, len(self.ids))
        mean = float(self.activity.sum()) / count or 1.0
        self._mixing: Floats = (self.activity + 0.2 * mean) / (1.2 * np.sqrt(mean * count))

    def _refresh(self) -> None:
        count, everyone = self._contacts.quarters(), range(len(self.ids))
        ages = np.arange(count)[::-1] / QUARTERS_PER_WINDOW
        weights = 1 / (ages + 0.5)
        # A night or a holiday says nothing of who meets whom, so a quarter counts by how busy the fleet was.
        sample = {at: self._quarters(at, count) for at in everyone[:: len(everyone) // 128 + 1]}
        bustle = sum((met.sum(axis=0) for _, met in sample.values()), np.full(count, 1e-9))
        self._weights: Floats = weights * QUARTERS_PER_WINDOW * bustle.mean() / (weights * bustle).sum()
        self._circles = {at: self._weighed(at, *quarters) for at, quarters in sample.items()}
        self._own_circles = {}
        self._known: dict[int, Floats] = {}
        self._note_activity(sample)
        self._stale_s = self._clock.now() + max(self._contacts.patience_s / 2, 10 * MINUTE_S)
