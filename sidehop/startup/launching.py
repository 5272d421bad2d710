"""Running the system's own tools, writing its files, and waiting for what they start."""

import subprocess
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from machine.files import writing
from protocol.errors import JobFailed
from sidehop.cli.local.client import LocalClient, NotRunning, Stopped
from sidehop.cli.local.state_folder import Role, StateFolder

READY_S = 120.0


def run_tool(*command: str) -> str:
    try:
        done = subprocess.run(command, capture_output=True, text=True, errors="replace")
    except OSError as error:
        raise JobFailed(f"cannot run {command[0]}: {error.strerror}; install it, and try again") from error
    if done.returncode:
        raise JobFailed(
            f"`{' '.join(command)}` failed: {' '.join(done.stderr.split())}; mend that, and try again"
        )
    return done.stdout.strip()


def write_file(path: Path, text: str, mode: int = 0o644) -> None:
    with writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text, encoding="utf-8")
        path.chmod(mode)


def remove_file(path: Path) -> None:
    with writing(path):
        path.unlink(missing_ok=True)


def status_when_ready(folder: Path, role: Role, has_failed: Callable[[], bool]) -> dict[str, Any] | None:
    """None if it does not start."""
    give_up_s = time.monotonic() + READY_S
    while time.monotonic() < give_up_s and not has_failed():
        if StateFolder(folder).control_file.exists():
            with suppress(NotRunning, Stopped):
                return LocalClient(folder, role).call("status", dict[str, Any])
        time.sleep(0.25)
    return None


def unit_has_failed(unit: str, *scope: str) -> bool:
    state = run_tool("systemctl", *scope, "show", "--value", "--property=SubState", unit)
    return state in ("auto-restart", "failed", "dead")
