"""Setting an agent up to start at each login, and undoing that."""

import os
import sys
from pathlib import Path
from typing import Any

from protocol.errors import BadInput, JobFailed
from sidehop.cli.local.client import LocalClient
from sidehop.startup.launching import status_when_ready
from sidehop.startup.login_entries import DesktopAutostart, LaunchAgent, LoginEntry, RunKey, UserUnit

_KINDS: dict[str, tuple[type[LoginEntry], ...]] = {"win32": (RunKey,), "darwin": (LaunchAgent,)}
_FREEDESKTOP = UserUnit, DesktopAutostart


def entry_for(folder: Path) -> LoginEntry:
    """The best that this system offers, checked but not yet added."""
    if not f"{folder}{sys.executable}".isprintable():
        raise BadInput(f"{str(folder)!r} cannot be started from; choose a --dir without control characters")
    kind = _kinds()[0]
    entry = (DesktopAutostart if kind is UserUnit and not UserUnit.is_possible() else kind)(folder)
    entry.contents()
    return entry


def check_is_own_login() -> None:
    if sys.platform != "win32" and not os.geteuid() and os.environ.get("SUDO_UID", "0") != "0":
        raise BadInput("this would set up root's login; leave out sudo, or see `sidehop service install`")


def start_at_login(entry: LoginEntry) -> dict[str, Any]:
    """Add the entry and start the agent by it, in place of one that runs. Returns its status."""
    entry.add()
    for other in _existing(entry.folder):
        if other.kind != entry.kind:
            other.remove()
    LocalClient(entry.folder, "agent").stop()
    entry.start()
    if status := status_when_ready(entry.folder, "agent", entry.has_failed):
        return status
    cause = entry.last_words().removeprefix("sidehop: ") or f"see {entry.log}"
    raise JobFailed(
        f"the agent is set up, but does not start ({cause}); mend that and run this again, or add --undo"
    )


def remove_from_login(folder: Path) -> list[LoginEntry]:
    """Returns what it removed."""
    for entry in (entries := _existing(folder)):
        entry.remove()
    return entries


def _kinds() -> tuple[type[LoginEntry], ...]:
    return _KINDS.get(sys.platform, _FREEDESKTOP)


def _existing(folder: Path) -> list[LoginEntry]:
    return [entry for kind in _kinds() if (entry := kind(folder)).exists()]
