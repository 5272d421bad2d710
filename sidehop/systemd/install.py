"""Putting the service on this machine, and taking it off."""

import asyncio
import os
import shutil
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

from agent.adapters.membership import enrol
from agent.status import AgentStatus
from machine.files import writing
from protocol.errors import BadInput, JobFailed
from sidehop.cli.local.client import LocalClient, NotRunning, Stopped
from sidehop.cli.local.state_folder import SERVICE_FOLDER, StateFolder
from sidehop.systemd import files

READY_S = 120.0
_HIDDEN = (Path("/home"), Path("/root"), Path("/run/user"), Path("/tmp"), Path("/var/tmp"))


def check_may_install() -> None:
    if sys.platform != "linux" or not Path("/run/systemd/system").is_dir():
        raise BadInput("this system does not run systemd; start `sidehop agent` with its own service manager")
    elif os.geteuid():  # noqa: RET506 (type checkers only follow a full platform chain)
        raise BadInput("changing the system's services needs root; use sudo")


def check_is_visible(*paths: Path) -> None:
    for path in paths:
        if any(path.resolve().is_relative_to(hidden) for hidden in _HIDDEN):
            raise BadInput(
                f"the service may not read {path}, where this sidehop or its Python is installed; "
                "install it with the system's Python, in a place such as /opt/sidehop"
            )


def install(contents: dict[Path, str], token: str | None, label: str | None) -> AgentStatus:
    """The invite is redeemed first, so that a bad one changes nothing, and a good one is never stored."""
    check_is_visible(Path(sys.prefix), Path(sys.executable), Path(__file__).parents[2])
    is_new = not SERVICE_FOLDER.exists()
    with writing(SERVICE_FOLDER):
        SERVICE_FOLDER.mkdir(mode=0o700, exist_ok=True)
    try:
        asyncio.run(enrol(SERVICE_FOLDER, token, label))
    except BadInput:
        if is_new:
            shutil.rmtree(SERVICE_FOLDER)
        raise
    # The bus reads a policy as soon as it appears, and discards one for a user that does not exist yet.
    _write(files.SYSUSERS, contents[files.SYSUSERS])
    _run("systemd-sysusers", str(files.SYSUSERS))
    _replace_files(contents)
    with suppress(JobFailed):  # With no bus running, there is nothing to tell.
        _run("systemctl", "reload", "dbus")
    _run("chown", "-R", "-h", f"{files.USER}:", str(SERVICE_FOLDER))
    _run("install", "-d", "-o", files.USER, "-g", files.USER, str(files.DOWNLOADS))
    _run("systemctl", "daemon-reload")
    _run("systemctl", "enable", files.UNIT.name)
    _run("systemctl", "restart", files.UNIT.name)
    return _when_ready()


def uninstall() -> None:
    """The state folder and its owner stay, so that nothing is lost."""
    if not files.UNIT.exists():
        raise BadInput("the service is not installed; `sidehop service install` does that")
    _run("systemctl", "disable", "--now", files.UNIT.name)
    _replace_files({})
    _run("systemctl", "daemon-reload")


def _replace_files(contents: dict[Path, str]) -> None:
    for path in files.ALL:
        if path in contents:
            _write(path, contents[path])
        else:
            with writing(path):
                path.unlink(missing_ok=True)


def _write(path: Path, text: str) -> None:
    with writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text, encoding="utf-8")
        path.chmod(0o644)


def _when_ready() -> AgentStatus:
    give_up_s = time.monotonic() + READY_S
    while time.monotonic() < give_up_s and _unit_state() != "auto-restart":
        if StateFolder(SERVICE_FOLDER).control_file.exists():
            with suppress(NotRunning, Stopped):
                return LocalClient(SERVICE_FOLDER, "agent").call("status", AgentStatus)
        time.sleep(0.5)
    last_words = _run(
        "journalctl", "--quiet", "--output=cat", "--lines=1", f"_SYSTEMD_UNIT={files.UNIT.name}"
    )
    raise JobFailed(
        f"the service is installed, but its agent does not start ({last_words}); see `journalctl -u sidehop`"
    )


def _unit_state() -> str:
    return _run("systemctl", "show", "--value", "--property=SubState", files.UNIT.name)


def _run(*command: str) -> str:
    try:
        done = subprocess.run(command, capture_output=True, text=True, errors="replace")
    except OSError as error:
        raise JobFailed(f"cannot run {command[0]}: {error.strerror}; install it, and try again") from error
    if done.returncode:
        raise JobFailed(
            f"`{' '.join(command)}` failed: {' '.join(done.stderr.split())}; mend that, and try again"
        )
    return done.stdout.strip()
