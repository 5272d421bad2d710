"""An agent's state, as its owner sees it."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

from msgspec import Struct, field, structs

from agent.limits.budget import Budget
from agent.outputs.placement import FileStep
from agent.radio.status import RadioStatus
from agent.requests.request import Request, State
from agent.storage.slots import PartitionBytes, RelaySlots, Slots, slots_of
from agent.subscriptions.subscription import Subscription
from agent.uplink.control_link import CLONED
from protocol.accounting import Ledger, SourceBytes, UplinkBytes
from protocol.identity import DeviceId
from protocol.manifest import Manifest, Segment
from protocol.messages.report_entries import Purpose
from protocol.names import is_within
from protocol.units import show_duration

STRANDED = "its patience has ended with no uplink, so it keeps waiting for peers"

if TYPE_CHECKING:  # A command that only shows a status should not wait for the whole agent to load.
    from agent.agent import Agent


class Obstacle(Struct):
    """Why the origin is not delivering, or the output cannot be written, and for how long."""

    cause: str
    for_s: float


class Freshness(Struct):
    """What the device's answers about the catalogue go by."""

    online: bool
    catalogue_age_s: float | None
    """Zero while it is online. None if it has learned no catalogue, or cannot tell how old that is."""

    def remark(self) -> str | None:
        if self.online:
            return None
        if self.catalogue_age_s is None:
            return "the coordinator is out of reach, so this may not be the latest that is published"
        age = show_duration(round(self.catalogue_age_s))
        return f"the coordinator is out of reach, so this goes by the catalogue as it was {age} ago"


class RequestStatus(Struct):
    """A request's progress, as `sidehop get` and `sidehop requests` show it."""

    id: str
    name: str
    output: str
    state: State
    size_bytes: int
    bytes: SourceBytes
    patience_left_s: float
    error: str | None
    obstacle: Obstacle | None
    purpose: Purpose
    notes: list[str] = field(default_factory=list)
    step: FileStep | None = None
    online: bool = True
    catalogue_age_s: float | None = 0.0
    is_unresolved: bool = False
    is_in_transit: bool = False
    """Peers are carrying word of it."""
    is_stranded: bool = False
    """Its patience has ended with no uplink, so it goes on waiting for peers."""
    is_listed: bool = True
    """The catalogue here has its name. If it is unresolved even so, a peer must bring its segments' list."""


class PinStatus(Struct):
    """How much of a pinned file or folder is stored, and what holds up the remainder."""

    name: str
    size_bytes: int
    segments: int
    """Distinct ones, which is what it takes in slots."""
    stored_bytes: int
    error: str | None
    obstacle: Obstacle | None
    catalogue_age_s: float | None = 0.0
    online: bool = True


class Usage(Struct):
    """How much of a monthly budget is spent."""

    spent_bytes: int
    limit_bytes: int


class LoosenedLimit(Struct):
    """One of the owner's limits that the last run had, and that this run lacks or has looser."""

    setting: str
    found: str
    fix: str
    is_by_flag: bool
    """This run's own command line asked for that, so it is no mistake."""
    before: str = ""
    """Its value in the last run, as it was typed. Empty for a switch."""


class AgentStatus(Struct):
    """What `sidehop status` shows on a device."""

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
    holding_back: str | None
    battery: float | None
    uploads: Usage | None
    cellular: Usage | None
    trial_requests_left: int
    uplink_bytes: UplinkBytes = field(default_factory=UplinkBytes)
    partition_bytes: PartitionBytes = field(default_factory=PartitionBytes)
    catalogue_age_s: float | None = 0.0
    carrying_for: list[DeviceId] = field(default_factory=list)
    """The devices without an uplink whose requests it holds."""
    fill_budget_bytes: int = 0
    loosened_limits: list[LoosenedLimit] = field(default_factory=list)
    unanswered_peers: dict[str, str] = field(default_factory=dict)
    """Each `--peer` that cannot be reached, and why."""


def freshness(agent: "Agent") -> Freshness:
    is_online = agent.control.is_online
    return Freshness(is_online, 0.0 if is_online else agent.bulletin.catalogue_age_s)


def agent_status(agent: "Agent", device: DeviceId, listen: str, radio: RadioStatus | None) -> AgentStatus:
    store = agent.store
    limits, (seed, relay, partition_bytes) = agent.limits, slots_of(store, agent.control.segment_bytes)
    orders = [one for one in agent.relay.orders.values() if any(map(store.claims.is_relayed, one.segments))]
    return AgentStatus(
        id=device,
        listen=listen,
        metered=agent.ports.origin.metered,
        online=agent.control.is_online,
        problems=[problem for problem in (agent.control.fault, store.fault) if problem]
        + list(dict.fromkeys(block.cause for block in agent.subscriber.blocked.blocks.values()))[:5]
        + [CLONED] * agent.control.is_cloned
        + (radio.problems if radio else []),
        quota_bytes=store.quota_bytes,
        used_bytes=store.used_bytes,
        seed=seed,
        relay=relay,
        relaying_for=sorted({accepted.subscriber for accepted in orders}),
        pins=[manifest.name for manifest in agent.seed.pins],
        peers=list(agent.encounters.in_range),
        open_requests=sum(
            not agent.subscriber.is_whole_stream(one) for one in agent.subscriber.assemblies.values()
        )
        + len(agent.unresolved.waiting())
        + agent.subscriptions.catch_up.unopened.total(),
        bytes=agent.ledger,
        radio=radio,
        holding_back=limits.holding_back,
        battery=limits.battery,
        uploads=_usage(limits.uploads),
        cellular=_usage(limits.cellular),
        trial_requests_left=len(agent.trial_requests.left),
        uplink_bytes=agent.uplink_bytes,
        partition_bytes=partition_bytes,
        catalogue_age_s=freshness(agent).catalogue_age_s,
        carrying_for=sorted(agent.off_grid.carrying.cargoes),
        fill_budget_bytes=agent.settings.fill_budget_bytes,
    )


def _usage(budget: Budget) -> Usage | None:
    return None if budget.size_bytes is None else Usage(budget.spent_bytes, budget.size_bytes)


def request_status(agent: "Agent", request: Request) -> RequestStatus:
    assembly, obstacle = agent.subscriber.assemblies.get(request.id), None
    now_s, is_stranded = agent.ports.clock.now(), False
    if assembly and (block := agent.subscriber.blocked.blocks.get(assembly)):
        obstacle = Obstacle(block.cause, now_s - block.since_s)
    elif assembly:
        overdue = assembly.missing if request.state is State.FETCHING else assembly.due
        obstacle = _obstacle(agent, overdue.values())
        if obstacle and request.state is State.FETCHING and not agent.control.is_online:
            is_stranded, obstacle.cause = True, f"{obstacle.cause}; {STRANDED}"
    elif request.is_open and request.deadline_s <= now_s:
        cause = agent.control.fault or "the coordinator does not answer"
        is_stranded, obstacle = True, Obstacle(f"{cause}; {STRANDED}", now_s - request.deadline_s)
    state, left_s = request.state, max(0.0, request.deadline_s - now_s) if request.is_open else 0.0
    if assembly and request.purpose == "stream":  # It has no patience: it goes by what is being read.
        is_whole, left_s = agent.subscriber.is_whole_stream(assembly), 0.0
        state = State.DONE if is_whole else State.FETCHING if assembly.first else State.WAITING
    return RequestStatus(
        request.id,
        request.name,
        request.target,
        state,
        _size_bytes(agent, request),
        request.bytes,
        left_s,
        request.error,
        obstacle,
        request.purpose,
        request.notes,
        assembly.output.step if assembly else None,
        agent.control.is_online,
        freshness(agent).catalogue_age_s,
        request.is_open and request.is_unresolved,
        request.is_open and request.id in agent.off_grid.request_letter.requests,
        is_stranded,
        not (request.is_open and request.is_unresolved) or bool(agent.catalogue.lookup(request.name)),
    )


def _size_bytes(agent: "Agent", request: Request) -> int:
    if request.is_open and request.is_unresolved:
        return sum(entry.size_bytes for entry in agent.catalogue.lookup(request.name))
    return request.size_bytes


def subscription_statuses(agent: "Agent") -> list[Subscription]:
    """One that has not failed may still be waiting for its disk, or for a file to be closed."""
    causes = {one.request.target: block.cause for one, block in agent.subscriber.blocked.blocks.items()}
    return [
        structs.replace(one, error=one.error or causes.get(one.folder))
        for one in agent.subscriptions.all.values()
    ]


def pin_status(agent: "Agent", name: str) -> PinStatus:
    manifests: list[Manifest] = [pin for pin in agent.seed.pins if is_within(pin.name, name)]
    segments = [segment for manifest in manifests for segment in manifest.segments()]
    missing = [segment for segment in segments if segment.digest not in agent.store.held]
    errors = [agent.fetcher.refusals.get(segment) or agent.store.fault for segment in missing]
    error = next(filter(None, errors), None) if manifests else f"{name!r} is no longer pinned"
    size_bytes = sum(segment.size_bytes for segment in segments)
    stored_bytes = size_bytes - sum(segment.size_bytes for segment in missing)
    distinct = len({segment.digest for segment in segments})
    age_s = freshness(agent).catalogue_age_s
    return PinStatus(
        name,
        size_bytes,
        distinct,
        stored_bytes,
        error,
        _obstacle(agent, missing),
        age_s,
        agent.control.is_online,
    )


def _obstacle(agent: "Agent", segments: Iterable[Segment]) -> Obstacle | None:
    for segment in segments if agent.fetcher.outages else ():
        if outage := agent.fetcher.outages.get(segment.url):
            return Obstacle(outage.cause, agent.ports.clock.now() - outage.since_s)
    return None
