"""What the dashboard shows, as one document."""

import math
from heapq import nlargest
from operator import add

from msgspec import Struct

from coordinator.coordinator import Coordinator
from coordinator.record.files import newest_files
from coordinator.record.status import RIPE, coordinator_status
from coordinator.record.status_types import CoordinatorStatus, FilePage
from coordinator.scheduling import Steps, row_ranges
from protocol.identity import DeviceId

MOST_REQUESTS = 200
MOST_FILES = 20
MOST_DRAWN = 120
MOST_LINKS = 600
STEPS = 16
_ROWS_IN_A_STEP = 5000


class LiveRequest(Struct):
    """A request that is still open, and the relays that have orders for it."""

    subscriber: DeviceId
    name: str
    segments: int
    left_s: float
    carriers: list[DeviceId]
    watchers: list[DeviceId]
    """Relays that have an order, and are not known to have picked anything up."""


class Step(Struct):
    """A point of the failure chart: the share of segments that came from the origin, and the forecast."""

    at_s: float
    requests: int
    measured: float
    predicted: float | None


class OriginFault(Struct):
    """A content whose origin has been failing requests."""

    name: str
    requests: int
    error: str


class Overview(Struct):
    """The answer to `/state`, from which the page draws everything."""

    now_s: float
    status: CoordinatorStatus
    saved_bytes: int
    requests: list[LiveRequest]
    failure: list[Step]
    links: list[tuple[DeviceId, DeviceId, int]]
    """Pairs that have met, each with a measure of their time together."""
    faults: list[OriginFault]
    files: FilePage


def overview(coordinator: Coordinator, listen: str, prefix: str = "") -> Steps[Overview]:
    """The prefix chooses among the files."""
    failure = yield from _failure(coordinator)
    files = yield from newest_files(coordinator, prefix, MOST_FILES)
    status = yield from coordinator_status(coordinator, listen)
    return Overview(
        coordinator.clock.now(),
        status,
        status.saved_bytes,
        _live(coordinator),
        failure,
        _links(coordinator),
        origin_faults(coordinator),
        files,
    )


def origin_faults(coordinator: Coordinator) -> list[OriginFault]:
    """The failures since each content was last published, or last came whole from its origin."""
    query = """
        SELECT name, count(*), max(error) FROM requests AS failed WHERE error IS NOT NULL
        AND NOT EXISTS (
            SELECT 1 FROM history
            WHERE act IN ('publish', 'withdraw') AND name = failed.name AND at_s > failed.ended_s
        ) AND NOT EXISTS (
            SELECT 1 FROM requests
            WHERE name = failed.name AND origin AND state = 'done' AND ended_s > failed.ended_s
        )
        GROUP BY name ORDER BY max(ended_s) DESC LIMIT 20
    """
    return [OriginFault(*row) for row in coordinator.database.execute(query)]


def _live(coordinator: Coordinator) -> list[LiveRequest]:
    live, now_s = [], coordinator.clock.now()
    query = "SELECT name, segments, opened_s + patience_s FROM requests WHERE subscriber = ? AND request = ?"
    for request in coordinator.requests.of()[:MOST_REQUESTS]:
        subscriber, relays = request.subscriber, request.relays()
        for name, segments, deadline_s in coordinator.database.execute(query, [subscriber, request.id]):
            carriers = [relay for relay, is_carrying in relays.items() if is_carrying]
            watchers = [relay for relay, is_carrying in relays.items() if not is_carrying]
            live.append(
                LiveRequest(subscriber, name, segments, max(0.0, deadline_s - now_s), carriers, watchers)
            )
    return sorted(live, key=lambda request: request.left_s)


def _failure(coordinator: Coordinator) -> Steps[list[Step]]:
    database, now_s = coordinator.database, coordinator.clock.now()
    first_s, last_s, count, ranges = math.inf, -math.inf, 0, []
    for within in row_ranges(database, "requests", _ROWS_IN_A_STEP):
        query = f"SELECT min(opened_s), max(opened_s), count(*) FROM requests WHERE {within} AND {RIPE}"
        least_s, most_s, rows = database.execute(query, [now_s]).fetchone()
        if rows:
            first_s, last_s, count = min(first_s, least_s), max(last_s, most_s), count + rows
            ranges.append(within)
        yield None
    step_s, sums = (last_s - first_s + 0.001) / min(STEPS, count // 20 + 1), dict[int, list[float]]()
    for within in ranges:
        query = (
            "SELECT cast((opened_s - ?2) / ?3 AS INTEGER), total(opened_s), count(*), total(from_origin), "
            f"total(segments), total(predicted), count(predicted) FROM requests WHERE {within} AND {RIPE} "
            "GROUP BY 1"
        )
        for at, *more in database.execute(query, [now_s, first_s, step_s]):
            sums[at] = list(map(add, sums[at], more)) if at in sums else more
        yield None
    return [
        Step(times_s / requests, int(requests), missed / segments, predicted / known if known else None)
        for _, (times_s, requests, missed, segments, predicted, known) in sorted(sums.items())
    ]


def _links(coordinator: Coordinator) -> list[tuple[DeviceId, DeviceId, int]]:
    drawn = {device.id for device in coordinator.fleet.members()[:MOST_DRAWN]}
    links = [
        (device, peer, ticks)
        for device in sorted(drawn)
        for peer, ticks in coordinator.contacts.together(device).items()
        if device < peer and peer in drawn
    ]
    return nlargest(MOST_LINKS, links, key=lambda link: link[2])
