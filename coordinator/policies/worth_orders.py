"""From what each copy would be worth to the relay orders that have to change."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import cache
from itertools import islice

from coordinator.orders.open_requests import Need, OpenRequest, Order
from coordinator.orders.review_queue import NEEDS_AT_ONCE
from coordinator.orders.windows import WINDOW_BYTES, Left, Window
from coordinator.policies.interface import Change, FleetView
from protocol.identity import DeviceId

DRIFT = 0.5


def is_news(told: float | None, worth: float) -> bool:
    """Worths drift with every transfer in the fleet, and only a clear change is worth a message."""
    return told is None or abs(worth - told) > DRIFT * max(worth, told) + 0.002


def order_changes(
    view: FleetView,
    request: OpenRequest,
    worths_of: Callable[[Need], Mapping[DeviceId, float]],
    *,
    uses_windows: bool = False,
) -> Iterator[Change]:
    """`worths_of` says who should relay a segment, or go on holding it, and its worth there.

    Windows are topped up as relays pick up, so they suit only a policy that follows the inventories.
    """
    released: dict[DeviceId, list[Need]] = defaultdict(list)
    ordered: dict[DeviceId, list[Need]] = defaultdict(list)
    is_large = uses_windows and request.weight_bytes > WINDOW_BYTES
    met = cache(view.contacts.together) if is_large else view.contacts.together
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
                is_onward = any(_feeds(met, one, relay, request.subscriber) for one in need.in_slot)
                _window(view, request, relay).defer(need, worth, is_onward=is_onward)
    yield from (Change(relay, needs, None) for relay, needs in released.items())
    for rank, (relay, needs) in enumerate(ordered.items()):
        # A short contact moves only the first few, so each relay begins at another place.
        start = rank * len(needs) // len(ordered)
        yield from _orders(relay, needs[start:] + needs[:start])
    if request.windows and not request.stale:  # Only now is it known which are worth most.
        yield from _top_up(view, request)


def _feeds(
    met: Callable[[DeviceId], Mapping[DeviceId, int]],
    carrier: DeviceId,
    relay: DeviceId,
    subscriber: DeviceId,
) -> bool:
    """Whether the carrier's way to the subscriber is likely to be through the relay."""
    return 2 * met(subscriber).get(carrier, 0) <= met(subscriber).get(relay, 0) and relay in met(carrier)


def _window(view: FleetView, request: OpenRequest, relay: DeviceId) -> Window:
    if relay not in request.windows:
        contact_s = min(
            view.contacts.time.lately_s(one, view.clock.now()) for one in (relay, request.subscriber)
        )
        request.windows[relay] = Window(len(request.windows), request.places, contact_s)
    return request.windows[relay]


def _top_up(view: FleetView, request: OpenRequest) -> Iterator[Change]:
    now_s = view.clock.now()
    left = Left(request.deadline_s - now_s, view.contacts.time.most_s(request.subscriber, now_s))
    for relay, window in request.windows.items():
        if surplus := window.surplus(relay, left):
            yield Change(relay, surplus, None)
        if swapped := window.swap(relay, now_s):
            yield Change(relay, swapped, None)
        needs = list(window.next_needs(relay, view.fleet.devices[relay].capacity.free_bytes, left))
        yield from _orders(relay, needs)
        for need in needs:
            if relay in need.orders:
                window.ordered(need)


def _orders(relay: DeviceId, needs: list[Need]) -> Iterable[Change]:
    if len(needs) == 1:
        return [Change(relay, needs, Order(needs[0].worths[relay]))]
    by_worth: dict[float, list[Need]] = defaultdict(list)
    for need in needs:
        by_worth[need.worths[relay]].append(need)
    return (Change(relay, alike, Order(worth)) for worth, alike in by_worth.items())
