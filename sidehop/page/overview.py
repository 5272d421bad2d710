"""What the page shows besides the catalogue, as one document of bounded size."""

from collections import Counter
from collections.abc import Callable
from typing import Literal

from msgspec import Struct

from agent.adapters.run import RunningAgent
from agent.agent import Agent
from agent.requests.request import Request, State
from agent.status import AgentStatus, Usage, request_status, subscription_statuses
from protocol.accounting import SourceBytes
from sidehop.page.totals import Sums
from sidehop.page.words import plain, plain_loosened

MOST_ROWS = 100
MOST_NOTES = 3
_SHOWN_ENDED = State.DONE, State.FAILED


class Download(Struct):
    """One of the owner's requests, open or ended."""

    id: str
    name: str
    is_folder: bool
    stage: Literal["unknown name", "waiting", "stranded", "downloading", "finishing", "done", "failed"]
    size_bytes: int
    bytes: SourceBytes
    by_s: float
    """When it must be whole, or else when its patience ends."""
    is_by_promised: bool
    is_passed_on: bool
    can_retry: bool
    trouble: str | None
    notes: list[str]
    url: str | None


class Following(Struct):
    """A subscription."""

    prefix: str
    files: int
    open_requests: int
    is_pushed: bool
    trouble: str | None


class Neighbour(Struct):
    """A peer in range. A device knows no other's name."""

    id: str
    is_connected: bool
    is_carried_for: bool


class Overview(Struct):
    """The answer to `state`, which an open tab asks for every second or two."""

    is_online: bool
    is_shut_out: bool
    is_metered: bool
    starts_early: bool
    is_listed: bool
    """The device has a catalogue."""
    is_behind: bool
    """The coordinator has a later one."""
    catalogue_age_s: float | None
    holding_back: str | None
    paused_until_s: float | None
    problems: list[str]
    lost_limits: dict[str, tuple[str, str]]
    """By setting: what became of it, and the remedy."""
    cellular: Usage | None
    used_bytes: int
    totals: Sums
    neighbours: list[Neighbour]
    coming: list[Download]
    coming_count: int
    ended: list[Download]
    subscriptions: list[Following]
    downloads_folder: str
    rows_version: str


def overview(
    running: RunningAgent,
    status: AgentStatus,
    totals: Sums,
    url_of: Callable[[str], str | None],
    downloads_folder: str,
    rows_version: str,
) -> Overview:
    agent = running.agent
    requests = [one for one in agent.subscriber.requests.values() if one.purpose in ("get", "subscription")]
    coming = sorted((one for one in requests if one.is_open), key=lambda one: (one.purpose, one.deadline_s))
    # What was asked for again stands for the earlier try.
    latest = {one.name: one for one in requests if not one.is_open} | {one.name: one for one in coming}
    ended = [one for one in reversed(requests) if latest[one.name] is one and one.state in _SHOWN_ENDED]
    is_away = not status.online and not agent.control.is_shut_out
    carried_for, open_counts = (
        {*status.relaying_for, *status.carrying_for},
        Counter(one.place[0] for one in coming),
    )
    lost = [one for one in status.loosened_limits if not one.is_by_flag]
    shown_apart = {f"{one.found}; {one.fix}" for one in lost} | {agent.control.fault if is_away else None}
    return Overview(
        is_online=status.online,
        is_shut_out=agent.control.is_shut_out,
        is_metered=status.metered,
        starts_early=agent.settings.allows_early,
        is_listed=agent.catalogue.is_known,
        is_behind=agent.off_grid.fetcher.is_behind,
        catalogue_age_s=agent.bulletin.catalogue_age_s,
        holding_back=status.holding_back,
        paused_until_s=agent.limits.paused_until_s,  # An endless pause is sent as null.
        problems=[plain(one) for one in status.problems if one not in shown_apart],
        lost_limits={one.setting: plain_loosened(one) for one in lost},
        cellular=status.cellular,
        used_bytes=status.used_bytes,
        totals=totals,
        neighbours=[
            Neighbour(peer, bool(running.connections.address_of(peer)), peer in carried_for)
            for peer in sorted(status.peers)
        ],
        coming=[_download(agent, one, url_of) for one in coming[:MOST_ROWS]],
        coming_count=len(coming),
        ended=[_download(agent, one, url_of) for one in ended[:MOST_ROWS]],
        subscriptions=[
            Following(
                one.prefix,
                len(one.versions),
                open_counts[one.folder],
                one.pushed,
                one.error and plain(one.error),
            )
            for one in subscription_statuses(agent)
        ],
        downloads_folder=downloads_folder,
        rows_version=rows_version,
    )


def _download(agent: Agent, request: Request, url_of: Callable[[str], str | None]) -> Download:
    status, is_done = request_status(agent, request), request.state is State.DONE
    is_file = bool(request.name in agent.outputs.deliveries.newest or agent.catalogue.entry(request.name))
    cause = status.error or (status.obstacle.cause if status.obstacle and not status.is_stranded else None)
    download = Download(
        id=request.id,
        name=request.name,
        is_folder=not is_file and agent.catalogue.has_folder(request.name),
        stage="waiting",
        size_bytes=request.size_bytes,
        bytes=request.bytes,
        by_s=request.finish_by_s or request.deadline_s,
        is_by_promised=request.finish_by_s is not None,
        is_passed_on=status.is_in_transit,
        can_retry=request.purpose == "get",
        trouble=cause and plain(cause),
        notes=request.notes[:MOST_NOTES],
        url=url_of(request.name if is_file else request.name + "/") if is_done else None,
    )
    if not request.is_open:
        download.stage = "done" if is_done else "failed"
    elif not status.is_listed:
        download.stage = "unknown name"
    elif status.is_stranded:
        download.stage = "stranded"
    elif status.step:
        download.stage = "finishing"
    elif request.state is State.FETCHING:
        download.stage = "downloading"
    return download
