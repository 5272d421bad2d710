"""What the dashboard shows, as one document."""

from heapq import nlargest

from msgspec import Struct

from coordinator.coordinator import Coordinator
from coordinator.record.files import newest_files
from coordinator.record.status import RIPE, coordinator_status
from coordinator.record.status_types import CoordinatorStatus, FilePage
from protocol.identity import DeviceId

MOST_REQUESTS = 200
MOST_FILES = 20
MOST_DRAWN = 120
MOST_LINKS = 600
STEPS = 16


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


def overview(coordinator: Coordinator, listen: str, prefix: str = "") -> Overview:
    """The prefix chooses among the files."""
    status = coordinator_status(coordinator, listen)
    return Overview(
        coordinator.clock.now(),
        status,
        status.saved_bytes,
        _live(coordinator),
        _failure(coordinator),
        _links(coordinator),
        origin_faults(coordinator),
        newest_files(coordinator, prefix, MOST_FILES),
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


def _failure(coordinator: Coordinator) -> list[Step]:
    now_s = coordinator.clock.now()
    first_s, last_s, count = coordinator.database.execute(
        f"SELECT min(opened_s), max(opened_s), count(*) FROM requests WHERE {RIPE}", [now_s]
    ).fetchone()
    if not count:
        return []
    step_s = (last_s - first_s + 0.001) / min(STEPS, count // 20 + 1)
    query = (
        "SELECT avg(opened_s), count(*), total(from_origin) / total(segments), avg(predicted) "
        f"FROM requests WHERE {RIPE} GROUP BY cast((opened_s - ?2) / ?3 AS INTEGER) ORDER BY 1"
    )
    return [Step(*row) for row in coordinator.database.execute(query, [now_s, first_s, step_s])]


def _links(coordinator: Coordinator) -> list[tuple[DeviceId, DeviceId, int]]:
    drawn = {device.id for device in coordinator.fleet.members()[:MOST_DRAWN]}
    links = [
        (device, peer, ticks)
        for device in sorted(drawn)
        for peer, ticks in coordinator.contacts.together(device).items()
        if device < peer and peer in drawn
    ]
    return nlargest(MOST_LINKS, links, key=lambda link: link[2])
