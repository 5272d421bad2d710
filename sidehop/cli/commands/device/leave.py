"""`sidehop leave`."""

import asyncio
import sys
from contextlib import suppress

from agent.adapters.membership import erase_here, has_joined, tell_coordinator
from agent.status import AgentStatus
from agent.uplink.control_link import CLONED
from protocol.errors import BadInput, JobFailed
from sidehop.cli.local.client import LocalClient, NotRunning, Stopped
from sidehop.cli.local.state_folder import SERVICE_FOLDER, SERVICE_UNIT, StateFolder
from sidehop.cli.options.shared import Dir, Flag, Json
from sidehop.cli.output import report
from sidehop.startup.login import remove_from_login


def leave(*, here_only: Flag = False, yes: Flag = False, dir: Dir = None, json: Json = False) -> None:
    """Leave the fleet for good, and erase this device's data here and on the coordinator.

    Files that you have finished downloading stay.

    Parameters
    ----------
    here_only
        Do not ask the coordinator, as when it is gone or this is a cloned card. Afterwards this device no
        longer can.
    yes
        Do not ask first.
    """
    folder = StateFolder.to_call(dir, "agent")
    folder.check_role("agent")
    if not has_joined(folder.path):
        raise BadInput(f"{folder.path} has not joined a fleet; check --dir")
    if folder.path == SERVICE_FOLDER and SERVICE_UNIT.exists():
        raise BadInput(
            f"the service would start again; run `sudo sidehop service uninstall`, "
            f"and then this with --dir {folder.path}"
        )
    with suppress(NotRunning, Stopped):
        if not here_only and CLONED in LocalClient(folder.path, "agent").call("status", AgentStatus).problems:
            raise BadInput("another agent runs as this device, and would be shut out too; add --here-only")
    if sys.stdin and sys.stdin.isatty() and not yes:
        print(f"Leave for good, and erase {folder.path}? Type yes: ", end="", file=sys.stderr, flush=True)
        if sys.stdin.readline().strip().lower() != "yes":
            raise JobFailed("not confirmed; nothing was erased")
    if not here_only:
        asyncio.run(tell_coordinator(folder.path))
    remove_from_login(folder.path)
    LocalClient(folder.path, "agent").stop()
    with folder.occupied("agent"):
        erase_here(folder.path)
    folder.vacate()
    where = "here" if here_only else "here and on the coordinator"
    report(
        {"left": True, "here_only": here_only},
        f"left the fleet; this device's data is erased {where}",
        as_json=json,
    )
