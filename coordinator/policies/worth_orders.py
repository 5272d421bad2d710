"""From what each copy would be worth to the relay orders that have to change."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping

from coordinator.orders.open_requests import Need, OpenRequest, Order
from coordinator.policies.interface import Change
from protocol.identity import DeviceId

DRIFT = 0.5


def is_news(told: float | None, worth: float) -> bool:
    """Worths drift with every transfer in the fleet, and only a clear change is worth a message."""
    return told is None or abs(worth - told) > DRIFT * max(worth, told) + 0.002


def order_changes(
    request: OpenRequest, worths_of: Callable[[Need], Mapping[DeviceId, float]]
) -> Iterator[Change]:
    """`worths_of` says who should relay a segment, or go on holding it, and its worth there."""
    released: dict[DeviceId, list[Need]] = defaultdict(list)
    ordered: dict[DeviceId, dict[float, list[Need]]] = defaultdict(lambda: defaultdict(list))
    for need in request.needs.values():
        worths = worths_of(need)
        for relay in need.orders:
            if relay not in worths or relay in need.evicted_by:
                released[relay].append(need)
        for relay, worth in worths.items():
            told = need.orders.get(relay)
            if is_news(told.worth if told else None, worth) and relay not in need.evicted_by:
                ordered[relay][worth].append(need)
    yield from (Change(relay, needs, None) for relay, needs in released.items())
    for relay, by_worth in ordered.items():
        yield from (Change(relay, needs, Order(worth)) for worth, needs in by_worth.items())
