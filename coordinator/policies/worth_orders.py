"""From what each copy would be worth to the relay orders that have to change."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from itertools import islice

from coordinator.orders.open_requests import Need, OpenRequest, Order
from coordinator.orders.review_queue import NEEDS_AT_ONCE
from coordinator.orders.windows import WINDOW_BYTES, Window
from coordinator.policies.interface import Change, FleetView
from protocol.identity import DeviceId

DRIFT = 0.5


def is_news(told: float | None, worth: float) -> bool:
    """Worths drift with every transfer in the fleet, and only a clear change is worth a message."""
    return told is None or abs(worth - told) > DRIFT * max(worth, told) + 0.002


def order_changes(
    view: FleetView, request: OpenRequest, worths_of: Callable[[Need], Mapping[DeviceId, float]]
) -> Iterator[Change]:
    """`worths_of` says who should relay a segment, or go on holding it, and its worth there."""
    released: dict[DeviceId, list[Need]] = defaultdict(list)
    ordered: dict[DeviceId, list[Need]] = defaultdict(list)
    is_large = request.weight_bytes > WINDOW_BYTES
    for need in list(islice(request.stale, NEEDS_AT_ONCE)):
        del request.stale[need]
        worths = need.worths = worths_of(need)
        holders = view.inventory.holders(need.segment.digest)
        for relay in need.orders:
            if relay not in worths or relay in need.evicted_by:
                released[relay].append(need)
        for relay, worth in worths.items():
            if relay in need.evicted_by:
                continue
            if told := need.orders.get(relay):
                if is_news(told.worth, worth):
                    ordered[relay].append(need)
            elif not is_large or relay in holders:
                ordered[relay].append(need)
            else:
                _defer(request, relay, need, worth)
    yield from (Change(relay, needs, None) for relay, needs in released.items())
    for rank, (relay, needs) in enumerate(ordered.items()):
        # A short contact moves only the first few, so each relay begins at another place.
        start = rank * len(needs) // len(ordered)
        yield from _orders(relay, needs[start:] + needs[:start])
    if not request.stale:  # Only now is it known which are worth most.
        yield from _top_up(view, request)


def _defer(request: OpenRequest, relay: DeviceId, need: Need, worth: float) -> None:
    if not (window := request.windows.get(relay)):
        window = request.windows[relay] = Window(len(request.windows), request.places)
    window.defer(need, worth)


def _top_up(view: FleetView, request: OpenRequest) -> Iterator[Change]:
    left_s = request.deadline_s - view.clock.now()
    for relay, window in request.windows.items():
        needs = list(window.next_needs(relay, view.fleet.devices[relay].capacity.free_bytes, left_s))
        yield from _orders(relay, needs)
        for need in needs:
            if relay in need.orders:
                window.ordered(need)


def _orders(relay: DeviceId, needs: list[Need]) -> Iterator[Change]:
    by_worth: dict[float, list[Need]] = defaultdict(list)
    for need in needs:
        by_worth[need.worths[relay]].append(need)
    return (Change(relay, alike, Order(worth)) for worth, alike in by_worth.items())
