"""Choosing who downloads a crowd's file early: whoever would bring it to most of those left without."""

from collections import Counter
from itertools import chain, islice

import numpy as np

from coordinator.policies.adaptive.forecast import Forecast
from coordinator.policies.crowds import Decision, Progress
from coordinator.policies.interface import FleetView
from protocol.identity import DeviceId
from protocol.units import MINUTE_S

REVIEWS = 16
PER_HOLDER = 3
"""With fewer requests for each copy, the seeds and each request's own relays serve a file better."""
LEAST_GAIN = 1.1
"""The later downloads that a metered early one must be expected to spare. Waiting brings news too."""
LEAST_FREE_GAIN = 0.05
ROTATION = 0.05
"""A device that has paid less is chosen, if its gain is within this share of the best."""
UNFORESEEN = 0.02
"""The chance that a copy gets to a subscriber by a way that no earlier day has shown."""
MOST_DEVICES = 256
"""In one forecast. A larger crowd is taken in turns, most urgent first."""
FRESH_S = MINUTE_S


class EarlyDownloads:
    """Sends a copy wherever the forecast says that it spares more than it costs, free uplinks first."""

    def __init__(self, view: FleetView) -> None:
        self._view = view
        self._paid_bytes: Counter[DeviceId] = Counter()
        self._latest: tuple[list[DeviceId], float, Forecast] | None = None

    def decide(self, progress: Progress) -> Decision:
        now_s, deadlines_s = self._view.clock.now(), progress.waiting
        waiting = sorted(deadlines_s, key=deadlines_s.__getitem__)[: MOST_DEVICES // 2]
        forecast = self._forecast(waiting, progress)
        index = forecast.index
        reaches = forecast.reaches(waiting, [deadlines_s[one] - now_s for one in waiting])
        sources = [index[source] for source in progress.sources if source in index]
        unserved = ~reaches[:, :, sources].any(axis=2) * forecast.weights[:, None]
        downloaders = []
        for is_free, least in ((True, LEAST_FREE_GAIN), (False, LEAST_GAIN)):
            able = [one.id for one in progress.able if one.capacity.unmetered == is_free and one.id in index]
            while able:
                gains = np.einsum("rs,rsd->d", unserved, reaches[:, :, [index[one] for one in able]])
                if (best := gains.max()) <= least:
                    break
                near = np.flatnonzero(gains >= max(least, (1 - ROTATION) * best)).tolist()
                chosen = able.pop(
                    min(
                        near,
                        key=lambda at: (able[at] not in deadlines_s, self._paid_bytes[able[at]], -gains[at]),
                    )
                )
                self._paid_bytes[chosen] += 0 if is_free else progress.size_bytes
                downloaders.append(chosen)
                unserved = unserved * ~reaches[:, :, index[chosen]]
        # Those who could reach a subscriber share the credit, or a crowd would evict seeds that save more.
        credit = forecast.weights[:, None] / reaches.sum(axis=2)
        reached = np.einsum("rs,rsd->d", credit, reaches) + UNFORESEEN * len(waiting)
        devices, cost = self._view.fleet.devices, self._view.settings.transfer_cost
        worths = {device: worth - cost for device, worth in zip(index, reached.tolist(), strict=True)}
        return Decision(
            downloaders,
            {one: net for one, net in worths.items() if net > 0 and self._view.trust.may_carry(devices[one])},
        )

    def _forecast(self, waiting: list[DeviceId], progress: Progress) -> Forecast:
        """The files of one folder come together, and share one."""
        view = self._view
        devices = [device.id for device in view.fleet.members()]
        if len(devices) > MOST_DEVICES:
            friends = (peer for one in waiting for peer in view.contacts.most_met(one)[:2])
            free = (one.id for one in progress.able if one.capacity.unmetered)
            sources = progress.sources[: MOST_DEVICES // 4]
            near = dict.fromkeys(chain(waiting, sources, islice(free, MOST_DEVICES // 8), friends))
            devices = [one for one in near if not view.fleet.devices[one].revoked][:MOST_DEVICES]
        if not self._latest or self._latest[0] != devices or self._latest[1] < view.clock.now() - FRESH_S:
            self._latest = devices, view.clock.now(), Forecast(view.contacts, devices)
        return self._latest[2]
