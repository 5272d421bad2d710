"""An agent's state, as its owner sees it."""

from collections.abc import Iterable

from msgspec import Struct

from agent.device import Agent
from agent.radio.status import RadioStatus
from agent.request import Request, State
from protocol.accounting import Ledger, SourceBytes
from protocol.identity import DeviceId
from protocol.manifest import Manifest, Segment
from protocol.names import is_within


class Obstacle(Struct):
    """Why the origin is not delivering, and for how long."""

    cause: str
    for_s: float


class RequestStatus(Struct):
    id: str
    name: str
    output: str
    state: State
    size_bytes: int
    bytes: SourceBytes
    patience_left_s: float
    error: str | None
    obstacle: Obstacle | None


class PinStatus(Struct):
    name: str
    size_bytes: int
    segments: int
    """Distinct ones, which is what it takes in slots."""
    stored_bytes: int
    error: str | None
    obstacle: Obstacle | None


class Slots(Struct):
    slots: int
    filled: int


class RelaySlots(Slots):
    reserved: int
    watching: int
    """Segments that it looks out for, with no slot reserved."""


class AgentStatus(Struct):
    id: DeviceId
    listen: str
    metered: bool
    online: bool
    problems: list[str]
    quota_bytes: int
    used_bytes: int
    seed: Slots
    relay: RelaySlots
    relaying_for: list[DeviceId]
    pins: list[str]
    peers: list[DeviceId]
    open_requests: int
    bytes: Ledger
    radio: RadioStatus | None


def agent_status(agent: Agent, device: DeviceId, listen: str, radio: RadioStatus | None) -> AgentStatus:
    store = agent.store
    reserved = store.relay_slots()
    carried = sum(digest in store.held for digest in reserved)
    relay_slots = max(len(reserved), store.relay_room_bytes // agent.segment_bytes)
    watching = sum(digest not in store.held for digest in store.claims.bids)
    errands = [one for one in agent.relay.errands.values() if any(map(store.claims.is_errand, one.segments))]
    filled = len(store.claims.seeds) - len(store.unfilled_seeds)
    lent = max(
        0,
        len(store.claims.seeds)
        + relay_slots
        - max(len(store.claims.seeds), store.quota_bytes // agent.segment_bytes),
    )
    return AgentStatus(
        id=device,
        listen=listen,
        metered=agent.ports.origin.metered,
        online=agent.control.is_online,
        problems=[problem for problem in (agent.control.fault, store.fault) if problem]
        + (radio.problems if radio else []),
        quota_bytes=store.quota_bytes,
        used_bytes=store.used_bytes,
        seed=Slots(max(filled, len(store.claims.seeds) - lent), filled),
        relay=RelaySlots(relay_slots, carried, len(reserved), watching),
        relaying_for=sorted({errand.subscriber for errand in errands}),
        pins=[manifest.name for manifest in agent.seed.pins],
        peers=list(agent.encounters.in_range),
        open_requests=sum(request.is_open for request in agent.subscriber.requests.values()),
        bytes=agent.ledger,
        radio=radio,
    )


def request_status(agent: Agent, request: Request) -> RequestStatus:
    overdue = (
        segment
        for assembly in agent.subscriber.active
        if assembly.request is request and request.state is State.FETCHING
        for segment in assembly.missing.values()
    )
    left_s = max(0.0, request.deadline_s - agent.ports.clock.now()) if request.is_open else 0.0
    return RequestStatus(
        request.id,
        request.name,
        request.target,
        request.state,
        request.size_bytes,
        request.bytes,
        left_s,
        request.error,
        _obstacle(agent, overdue),
    )


def pin_status(agent: Agent, name: str) -> PinStatus:
    manifests: list[Manifest] = [pin for pin in agent.seed.pins if is_within(pin.name, name)]
    segments = [segment for manifest in manifests for segment in manifest.segments()]
    missing = [segment for segment in segments if segment.digest not in agent.store.held]
    errors = [agent.fallback.refusals.get(segment) or agent.store.fault for segment in missing]
    error = next(filter(None, errors), None) if manifests else f"{name!r} is no longer pinned"
    size_bytes = sum(segment.size_bytes for segment in segments)
    stored_bytes = size_bytes - sum(segment.size_bytes for segment in missing)
    distinct = len({segment.digest for segment in segments})
    return PinStatus(name, size_bytes, distinct, stored_bytes, error, _obstacle(agent, missing))


def _obstacle(agent: Agent, segments: Iterable[Segment]) -> Obstacle | None:
    for segment in segments if agent.fallback.outages else ():
        if outage := agent.fallback.outages.get(segment.url):
            return Obstacle(outage.cause, agent.ports.clock.now() - outage.since_s)
    return None
