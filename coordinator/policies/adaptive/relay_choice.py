"""Who should watch for a segment that is wanted, and what a copy is worth on each of them."""

from collections.abc import Collection, Hashable

import numpy as np

from coordinator.policies.adaptive.policy import AdaptivePlanner
from coordinator.policies.adaptive.reach import missed
from coordinator.settings import CoordinatorSettings
from protocol.identity import DeviceId
from protocol.manifest import Digest

MOST_WATCHERS = 32
"""For one segment at one time. It bounds the control traffic in a large fleet."""
PICKS_UP = 0.08
"""The share of the better watchers that each one counts on. A crowd picks up before it can be told."""
MARGIN = 0.7
"""A watch stands until its gain falls to this share of the cost, so that it is not begun over and over."""


class Bids:
    def __init__(self, settings: CoordinatorSettings, planner: AdaptivePlanner) -> None:
        self._settings = settings
        self._planner = planner

    def kind_of(self, digest: Digest) -> Hashable:
        return tuple(self._planner.inventory.holders(digest))

    def met_anew(self, devices: Collection[DeviceId]) -> Collection[DeviceId]:
        return self._planner.snapshot.reach.forget(devices)

    def bids(
        self, subscriber: DeviceId, digest: Digest, watching: Collection[DeviceId]
    ) -> dict[DeviceId, float]:
        snapshot, cost = self._planner.snapshot, self._settings.transfer_cost
        index, ids = snapshot.reach.index, snapshot.reach.ids
        holders = [index[holder] for holder in self._planner.inventory.holders(digest) if holder in index]
        if subscriber not in index or not (holders or snapshot.access_points):
            return {}
        # Whatever its own wait: meetings come in bursts, and a patient subscriber is still glad of it early.
        chances = snapshot.reach.toward(index[subscriber]).copy()
        theirs = chances[holders].tolist()
        standing = sum(theirs) + sum(float(chances[at]) for at in snapshot.access_points)
        chances *= snapshot.can_relay
        chances[holders] = 0.0
        # No gain is larger than its chances, so most of a large fleet needs no sorting.
        near = np.flatnonzero(chances > cost * MARGIN)
        best = near[np.argsort(-chances[near], kind="stable")[:MOST_WATCHERS]]
        nets: dict[int, float] = {}
        ahead = standing
        for at, own in zip(best.tolist(), chances[best].tolist(), strict=True):
            gain = missed(ahead) - missed(ahead + own)
            if gain <= cost * MARGIN:
                break
            if gain > cost or ids[at] in watching:
                nets[at] = gain - cost
                ahead += PICKS_UP * own
        worths = self._lasting(digest, nets, is_held=False)
        losses = {
            at: loss
            for at, own in zip(holders, theirs, strict=True)
            if (own > cost or ids[at] in watching)
            and ((loss := missed(max(0.0, standing - own)) - missed(standing)) > cost or ids[at] in watching)
        }
        return worths | self._lasting(digest, losses, is_held=True)

    def _lasting(self, digest: Digest, gains: dict[int, float], *, is_held: bool) -> dict[DeviceId, float]:
        """Add what each copy is worth to later requests."""
        snapshot = self._planner.snapshot
        row, later = snapshot.row.get(digest), [0.0] * len(gains)
        if gains and row is not None:
            worths = snapshot.coverage.worths if is_held else snapshot.coverage.gains
            later = worths(list(gains), [row] * len(gains)).tolist()
        pairs = zip(gains.items(), later, strict=True)
        return {snapshot.reach.ids[at]: max(0.0, gain + worth) for (at, gain), worth in pairs}
