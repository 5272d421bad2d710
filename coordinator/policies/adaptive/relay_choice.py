"""Choosing the relays for a segment that is wanted, by what a copy is worth on each of them."""

from collections.abc import Callable, Collection, Container, Hashable, Iterable, Mapping
from operator import add

import numpy as np

from coordinator.orders.open_requests import Need, OpenRequest
from coordinator.orders.windows import WINDOW_BYTES
from coordinator.planning.arrays import Floats
from coordinator.policies.adaptive.early_downloads import PER_HOLDER, REVIEWS, EarlyDownloads
from coordinator.policies.adaptive.reach import missed
from coordinator.policies.adaptive.snapshot import Snapshot
from coordinator.policies.crowds import Crowds
from coordinator.policies.interface import Change, FleetView, RelayChoice
from coordinator.policies.worth_orders import order_changes
from protocol.identity import DeviceId
from protocol.manifest import Digest

MOST_RELAYS = 32
"""For one segment at one time. It bounds the control traffic in a large fleet."""
PICKS_UP = 0.08
"""The share of the better relays that each one counts on. A crowd picks up before it can be told."""
MARGIN = 0.7
"""An order stands until its gain falls to this share of the cost, so that it is not begun over and over."""
MOST_STAND_INS = 96
STAND_IN_COSTS = 0.1
"""In transfers: what a copy must save in the room of a seed that has not come, which was to cost one too."""


class RelaysByWorth(RelayChoice):
    """Asks each device on which a copy would spare the origin more than its transfer costs."""

    def __init__(
        self, view: FleetView, snapshot: Callable[[], Snapshot], least_price: Callable[[int, int], float]
    ) -> None:
        self._least_price = least_price
        self._crowds = Crowds(view, EarlyDownloads(view).decide, REVIEWS, PER_HOLDER)
        self._view = view
        self._snapshot = snapshot

    def relays_for(self, request: OpenRequest) -> Iterable[Change]:
        known: dict[Hashable, dict[DeviceId, float]] = {}

        def worths_of(need: Need) -> Mapping[DeviceId, float]:
            if (in_crowd := self._crowds.worths(request, need)) is not None:
                return in_crowd
            # Segments of one file that have the same holders are worth the same.
            digest = need.segment.digest
            kind = need.unit and need.unit[0], tuple(self._view.inventory.holders(digest))
            if kind not in known:
                known[kind] = self._worths(request.subscriber, digest, need.orders)
            return known[kind]

        return order_changes(self._view, request, worths_of, uses_windows=True)

    def needs_changed(self, request: OpenRequest) -> None:
        self.met_anew([request.subscriber])  # Its latest contacts came just before its want.
        self._crowds.note(request)

    def met_anew(self, devices: Collection[DeviceId]) -> Collection[DeviceId]:
        return self._snapshot().reach.forget(devices)

    def declined(self, device: DeviceId, name: str) -> None:
        self._crowds.declined(device, name)

    def stop(self) -> None:
        self._crowds.stop()

    def _worths(
        self, subscriber: DeviceId, digest: Digest, asked: Container[DeviceId]
    ) -> dict[DeviceId, float]:
        snapshot, cost = self._snapshot(), self._view.settings.transfer_cost
        index, ids = snapshot.reach.index, snapshot.reach.ids
        holders = [index[holder] for holder in self._view.inventory.holders(digest) if holder in index]
        if subscriber not in index or not (holders or snapshot.access_points):
            return {}
        # Whatever its own wait: meetings come in bursts, and a patient subscriber is still glad of it early.
        chances, holding = snapshot.reach.toward(index[subscriber]), np.array(holders, dtype=np.int64)
        theirs = chances[holding].tolist()
        standing = sum(theirs) + sum(map(chances.item, snapshot.access_points))
        chances = chances * snapshot.can_relay
        chances[holding] = 0.0
        # No gain is larger than its chances, so most of a large fleet needs no sorting.
        (near,) = (chances > cost * MARGIN).nonzero()
        best = near[(-chances[near]).argsort(kind="stable")[:MOST_RELAYS]]
        nets: dict[int, float] = {}
        ahead = standing
        for at, own in zip(best.tolist(), chances[best].tolist(), strict=True):
            gain = missed(ahead) - missed(ahead + own)
            if gain <= cost * MARGIN:
                break
            if gain > cost or ids[at] in asked:
                nets[at] = gain - cost
                ahead += PICKS_UP * own
        worths = self._stand_ins(digest, chances, ahead, asked) | self._lasting(digest, nets, is_held=False)
        if (row := snapshot.row.get(digest)) is not None:
            # An order that its device would not act on costs two messages, and more as its worth drifts.
            size_bytes, price = snapshot.sizes_bytes[row], self._least_price
            worths = {one: worth for one, worth in worths.items() if worth > price(index[one], size_bytes)}
        losses = {
            at: loss
            for at, own in zip(holders, theirs, strict=True)
            if (own > cost or ids[at] in asked)
            and ((loss := missed(max(0.0, standing - own)) - missed(standing)) > cost or ids[at] in asked)
        }
        return worths | self._lasting(digest, losses, is_held=True)

    def _stand_ins(
        self, digest: Digest, chances: Floats, ahead: float, asked: Container[DeviceId]
    ) -> dict[DeviceId, float]:
        """Copies for the room of seeds that have not come, which is most of it where contacts are few.

        A seed comes only if its own device meets a holder. These are taken by whoever does.
        """
        snapshot, view = self._snapshot(), self._view
        cost, ids = view.settings.transfer_cost, snapshot.reach.ids
        (able,) = (snapshot.unfilled_bytes > 0).nonzero()
        if not len(able) or not len(able := able[(chances[able] > 0) & (snapshot.reach.activity[able] > 0)]):
            return {}
        best = able[np.argsort(-chances[able], kind="stable")[:MOST_STAND_INS]]
        gains = missed(ahead) - missed(ahead + chances[best])
        has_room = snapshot.unfilled_bytes[best] >= WINDOW_BYTES
        chosen = {
            at: gain
            for at, gain, is_new in zip(best.tolist(), gains.tolist(), has_room.tolist(), strict=True)
            if is_new or ids[at] in asked
        }
        # An order stands while there is room, since taking it back would waste the transfers under way.
        return {
            device: max(0.0, worth - cost)
            for device, worth in self._lasting(digest, chosen, is_held=False).items()
            if device in asked
            or (worth > STAND_IN_COSTS * cost and view.trust.may_carry(view.fleet.devices[device]))
        }

    def _lasting(self, digest: Digest, gains: dict[int, float], *, is_held: bool) -> dict[DeviceId, float]:
        """Add what each copy is worth to later requests."""
        if not gains:
            return {}
        snapshot = self._snapshot()
        row, later = snapshot.row.get(digest), [0.0] * len(gains)
        if row is not None:
            worths = snapshot.coverage.worths if is_held else snapshot.coverage.gains
            later = worths(list(gains), [row]).tolist()
        ids, sums = snapshot.reach.ids, map(add, gains.values(), later)
        return {ids[at]: worth if worth > 0 else 0.0 for at, worth in zip(gains, sums, strict=True)}
