"""`sidehop pin` and `sidehop unpin`."""

import time

from agent.status import PinStatus
from protocol.errors import JobFailed
from protocol.units import parse_duration, show_count, show_size
from sidehop.cli.local.client import LocalClient
from sidehop.cli.options.shared import Dir, Json, parsed_or_none
from sidehop.cli.output import report
from sidehop.cli.output.freshness import tell_freshness
from sidehop.cli.output.progress import POLL_S, PeerWait, origin_stage, progress

_LONGEST_POLL_S = 5.0


def pin(name: str, /, *, wait: str | None = None, dir: Dir = None, json: Json = False) -> None:
    """Seed content here whatever the plan. Returns when it is stored.

    Parameters
    ----------
    name
        A file or a folder of the catalogue.
    wait
        How long peers get to supply it, before the origin does. The default is 5s if any are in range.
    """
    wait_s = parsed_or_none("wait", parse_duration, wait)
    client = LocalClient(dir, "agent")
    status = client.call("pin", PinStatus, name=name, wait_s=wait_s)
    tell_freshness(client)
    stays = "it stays pinned, and the agent keeps trying until you unpin it"
    took_s, peer_wait = 0.0, PeerWait("it stays pinned, and peers are asked for it until you unpin it")
    with progress(status.size_bytes) as show:
        while status.stored_bytes < status.size_bytes and not status.error:
            if status.obstacle and not status.online:
                stage = peer_wait.stage(status.stored_bytes, status.obstacle)
            else:
                stage = origin_stage(status.obstacle, stays) if status.obstacle else "storing"
            show(status.stored_bytes, stage, "")
            # The agent looks at every segment to answer, and should spend its time on fetching them.
            time.sleep(min(max(POLL_S, 10 * took_s), _LONGEST_POLL_S))
            asked_s = time.monotonic()
            status = client.call("pin_status", PinStatus, name=name)
            took_s = time.monotonic() - asked_s
    if status.error:
        raise JobFailed(status.error)
    report(status, f"{status.name} is pinned: {show_size(status.size_bytes)}", as_json=json)


def unpin(name: str, /, *, dir: Dir = None, json: Json = False) -> None:
    """Give a pin's storage back to the plan.

    Parameters
    ----------
    name
        A pinned file, or a folder of them.
    """
    names = LocalClient(dir, "agent").call("unpin", list[str], name=name)
    report({"unpinned": names}, f"unpinned {show_count(len(names), 'file')}", as_json=json)
