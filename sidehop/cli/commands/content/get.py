"""`sidehop get`, and the commands around a request."""

import os
import re
import time
from datetime import datetime, timedelta
from pathlib import Path
from typing import Annotated

from cyclopts import Parameter

from agent.requests.request import State, Target
from agent.status import Freshness, RequestStatus
from protocol.defaults import PATIENCE_S
from protocol.errors import BadInput, JobFailed
from protocol.names import clean_name
from protocol.units import parse_duration, show_duration, show_size
from sidehop.cli.local.client import LocalClient, NotRunning, Stopped
from sidehop.cli.options.shared import All, Dir, Flag, Json, parsed
from sidehop.cli.output import report, show_sources, warn
from sidehop.cli.output.progress import POLL_S, PeerWait, origin_stage, progress
from sidehop.cli.output.shortening import MOST_ROWS, short_table

_RECEIVING_S = 5.0


def get(
    name: str,
    /,
    *,
    output: Annotated[str | None, Parameter(alias="-o")] = None,
    wait: str | None = None,
    by: str | None = None,
    no_early: Flag = False,
    background: Flag = False,
    dir: Dir = None,
    json: Json = False,
) -> None:
    """Get a file or a folder: from peers, or in the end from the origin.

    The agent does the work, so the request outlives this command. Repeat the command to follow it again.

    Parameters
    ----------
    name
        As `sidehop catalogue` lists it, or a folder of those names.
    output
        Where to write it. A file that you name is replaced; in a folder, a file of your own is kept beside
        the new one. The default is its own name, here.
    wait
        How long to wait for peers. The default is 24h.
    no_early
        Leave the origin alone until then, even on a free uplink or to supply a crowd.
    by
        When it must be whole, such as 18:00 or 2027-03-01T18:00. The origin starts early enough for that.
    background
        Return as soon as the agent has accepted the request.
    """
    if by is not None and wait is not None:
        raise BadInput("--by and --wait both say when to use the origin; give one")
    wait_s = PATIENCE_S if wait is None else parsed("wait", parse_duration, wait)
    patience_s = wait_s if by is None else parsed("by", seconds_until, by)
    name = clean_name(name)
    client = LocalClient(dir, "agent")
    status = client.call(
        "get",
        RequestStatus,
        name=name,
        target=_target(name, output),
        patience_s=patience_s,
        includes_origin=by is not None,
        refuses_early=no_early,
    )
    if remark := Freshness(status.online, status.catalogue_age_s).remark():
        warn(remark)
    if not status.is_listed:
        warn(f"this device has not heard of {name!r}, so the request waits for news from peers")
    for note in (early_notes := status.notes):
        warn(note)
    if background:
        if status.obstacle:
            warn(status.obstacle.cause)
        report(
            status, f"request {status.id} accepted; {client.hint('requests')} shows how it goes", as_json=json
        )
        return
    status = _follow(client, status)
    while status.state in (State.WAITING, State.FETCHING):
        status = _follow(client, status)
    if status.state is not State.DONE:
        ended = f"request {status.id} for {name!r} {status.state}" + f": {status.error}" * bool(status.error)
        raise JobFailed("; ".join([ended, *status.notes]))
    for note in status.notes:
        if note not in early_notes:
            warn(note)
    report(status, f"{status.output}: {show_sources(status.bytes) or 'empty'}", as_json=json)


def seconds_until(text: str, now: datetime | None = None) -> float:
    """A time of day means the next time that this device's clock shows it."""
    now = now or datetime.now()
    try:
        if clock := re.fullmatch(r"(\d\d?):(\d\d)(?::(\d\d))?", text.strip()):
            hour, minute, second = map(int, clock.groups("0"))
            moment = now.replace(hour=hour, minute=minute, second=second, microsecond=0)
            moment += timedelta(days=moment <= now)
        else:
            moment = datetime.fromisoformat(text.strip())
        left_s = moment.timestamp() - now.timestamp()
    except (ValueError, OverflowError, OSError) as error:
        raise BadInput(f"{text!r} is not a time; write it like 18:00 or 2027-03-01T18:00") from error
    if left_s <= 0:
        raise BadInput(f"{text} has passed; give a later time, or --wait 0 to get it now")
    return left_s


def _target(name: str, output: str | None) -> Target:
    own_name = name.rpartition("/")[2]
    if not output:
        if os.path.lexists(own_name):
            raise BadInput(f"{own_name} already exists; name it with -o to replace it, or choose another")
        return Target(os.path.realpath(own_name), replace=False)
    path = os.path.realpath(output)
    is_folder = os.path.isdir(path) or output.endswith(("/", os.sep))  # noqa: PTH112 (it never raises)
    return Target(path, str(Path(path, own_name)) if is_folder else None)


def _follow(client: LocalClient, status: RequestStatus) -> RequestStatus:
    """Until it ends, or its size changes because its name has become known."""
    goes_on = (
        f"request {status.id} goes on in the background, and {client.hint(f'cancel {status.id}')} ends it"
    )
    try:
        with progress(size_bytes := status.size_bytes) as show:
            receiving_until_s, peer_wait = 0.0, PeerWait(goes_on)
            while True:
                before_bytes = status.bytes.seed + status.bytes.relay
                status = client.call("follow", RequestStatus, request=status.id, limit_s=POLL_S)
                if status.size_bytes != size_bytes:
                    return status
                if status.bytes.seed + status.bytes.relay > before_bytes:
                    receiving_until_s = time.monotonic() + _RECEIVING_S
                sources = show_sources(status.bytes)
                detail = f"({sources})" if sources else ""
                if (step := status.step) and step.files > 1:
                    show(status.bytes.total, f"{step.verb} files", f"({step.done:,} of {step.files:,})")
                elif status.obstacle and status.patience_left_s:
                    show(status.bytes.total, status.obstacle.cause, "")
                elif (
                    status.state is State.WAITING or status.is_stranded
                ) and time.monotonic() < receiving_until_s:
                    show(status.bytes.total, "receiving", detail)
                elif status.obstacle and status.is_stranded:
                    show(status.bytes.total, peer_wait.stage(status.bytes.total, status.obstacle), detail)
                elif status.obstacle:
                    show(status.bytes.total, origin_stage(status.obstacle, goes_on), detail)
                elif status.state is State.WAITING:
                    left = show_duration(status.patience_left_s)
                    show(status.bytes.total, "waiting for peers", f"for {left} more {detail}")
                elif status.state is State.FETCHING:
                    show(status.bytes.total, origin_stage(None, goes_on), detail)
                else:
                    return status
    except (NotRunning, Stopped) as error:
        raise JobFailed(f"the agent stopped; request {status.id} resumes when it starts again") from error
    except KeyboardInterrupt:
        warn(goes_on)
        raise


def requests(*, all: All = False, dir: Dir = None, json: Json = False) -> None:
    """List open requests, and the latest that have ended."""
    statuses = LocalClient(dir, "agent").call("requests", list[RequestStatus])
    most, shown = None if all else MOST_ROWS, statuses
    if most and len(statuses) > most:
        shown = statuses[::-1]
        shown.sort(key=lambda one: (not (one.error or one.obstacle), one.state is State.DONE))
    rows = [
        (
            status.id,
            _state(status),
            f"{_share_done(status):.0%}",
            "?" if status.is_unresolved and not status.size_bytes else show_size(status.size_bytes),
            status.name,
            "; ".join(filter(None, [_remark(status), *status.notes[:1]])),
        )
        for status in shown
    ]
    text = (
        short_table(("request", "state", "done", "size", "name", ""), rows, "<<>><<", most)
        if rows
        else "no requests"
    )
    report({"requests": statuses}, text, as_json=json)


def _share_done(status: RequestStatus) -> float:
    if status.state is State.DONE:
        return 1.0
    return status.bytes.total / status.size_bytes if status.size_bytes else 0.0


def _state(status: RequestStatus) -> str:
    if status.is_stranded:
        return "waiting"
    if status.purpose == "stream" and status.state not in (State.DONE, State.FAILED):
        return "streaming" if status.state is State.FETCHING else "partly read"
    return (
        f"waiting {show_duration(status.patience_left_s)}" if status.state is State.WAITING else status.state
    )


def _remark(status: RequestStatus) -> str:
    if not status.is_listed and not status.obstacle:
        return "waits for news of its name from peers"
    if status.is_in_transit and not (status.obstacle or status.bytes.total):
        return "passed on to each peer that this device meets"
    return status.error or (status.obstacle.cause if status.obstacle else show_sources(status.bytes))


def cancel(request: str, /, *, dir: Dir = None, json: Json = False) -> None:
    """Cancel a request, and release its relays.

    Parameters
    ----------
    request
        Its id, as `sidehop requests` lists it.
    """
    status = LocalClient(dir, "agent").call("cancel", RequestStatus, request=request)
    report(status, f"request {status.id} for {status.name} is cancelled", as_json=json)
