"""Where a copy would get to by each deadline, if the coming hours go as they did on earlier days."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from coordinator.estimates.contact_rates import WINDOW_TICKS, ContactRates
from coordinator.planning.arrays import Floats
from protocol.identity import DeviceId
from protocol.units import DAY_S

DAYS = 14
SAME_WEEKDAY = 3.0
STANDING = 0.5
"""The weight, beside an earlier day's, of a future in which everyone stays with whom they are now."""
HOPS = 2
"""In one tick. The order of a tick's contacts is not known, so a longer path may not have existed."""
MOST_TICKS = 8 * WINDOW_TICKS


class Forecast:
    """Replays the contacts of earlier days from the present hour on, with every device passing every copy."""

    def __init__(self, contacts: ContactRates, devices: Sequence[DeviceId]) -> None:
        self.index = {device: at for at, device in enumerate(devices)}
        self._pairs = contacts.pairs_by_tick(devices)
        self._one_sided = contacts.pairs_by_tick(devices, one_sided=True)
        self._tick_s = contacts.patience_s / WINDOW_TICKS
        history, day = len(self._pairs) - 1, DAY_S / self._tick_s
        if history >= day:
            days = range(1, min(DAYS, int(history / day)) + 1)
            past = {max(1, round(ago * day)): SAME_WEEKDAY if ago % 7 == 0 else 1.0 for ago in days}
        else:
            past = {math.ceil(history * quarters / 4): 1.0 for quarters in range(1, 5) if history}
        self._ticks_ago = [0, *past]
        weights = np.array([STANDING, *past.values()])
        self.weights: Floats = weights / weights.sum()
        """By replay."""
        self._sources = [[[1 << at for at in range(len(devices))]] for _ in self._ticks_ago]
        self._heard = [[[0] * len(devices)] for _ in self._ticks_ago]
        """The copies that get to a device by its own word alone. They go no further."""

    def reaches(self, subscribers: Sequence[DeviceId], left_s: Sequence[float]) -> NDArray[np.bool_]:
        """By replay, subscriber and device: whether a copy on the device gets there in the time left."""
        ticks = [min(max(1, round(one_s / self._tick_s)), MOST_TICKS) for one_s in left_s]
        replays, width = len(self._ticks_ago), len(self.index) // 8 + 1
        rows = b"".join(
            self._sources_after(replay, count, self.index[subscriber]).to_bytes(width, "little")
            for replay in range(replays)
            for subscriber, count in zip(subscribers, ticks, strict=True)
        )
        packed = np.frombuffer(rows, np.uint8).reshape(replays, len(subscribers), width)
        return np.unpackbits(packed, axis=2, count=len(self.index), bitorder="little").astype(bool)

    def _sources_after(self, replay: int, ticks: int, subscriber: int) -> int:
        """A bit for every device whose copy has got to the subscriber."""
        ago, steps, heard = self._ticks_ago[replay], self._sources[replay], self._heard[replay]
        while len(steps) <= ticks:
            # A replay that catches up with the present begins again.
            tick = -1 - ago + (len(steps) - 1) % (ago or 1)
            pairs, sources = self._pairs[tick], steps[-1]
            for _ in range(HOPS if pairs else 0):
                before, sources = sources, list(sources)
                for one, other in pairs:
                    sources[one] |= before[other]
                    sources[other] |= before[one]
            steps.append(sources)
            heard.append(list(heard[-1]) if self._one_sided[tick] else heard[-1])
            for observer, peer in self._one_sided[tick]:
                heard[-1][observer] |= sources[peer]
        return steps[ticks][subscriber] | heard[ticks][subscriber]
