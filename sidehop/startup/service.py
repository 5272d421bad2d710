"""Putting a service on this machine, and taking it off."""

import asyncio
import os
import shutil
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

from agent.adapters.membership import enrol
from machine.files import writing
from protocol.errors import BadInput, JobFailed
from sidehop.startup.launching import remove_file, run_tool, status_when_ready, unit_has_failed, write_file
from sidehop.startup.service_files import AGENT, DOWNLOADS, Service

_HIDDEN = (Path("/home"), Path("/root"), Path("/run/user"), Path("/tmp"), Path("/var/tmp"))


def check_may_install() -> None:
    if sys.platform != "linux" or not Path("/run/systemd/system").is_dir():
        raise BadInput(
            "this system does not run systemd; use its own service manager, or `sidehop setup` for an agent"
        )
    elif os.geteuid():  # noqa: RET506 (type checkers only follow a full platform chain)
        raise BadInput("changing the system's services needs root; use sudo")


def check_is_visible(*paths: Path) -> None:
    for path in paths:
        if any(path.resolve().is_relative_to(hidden) for hidden in _HIDDEN):
            raise BadInput(
                f"the service may not read {path}, where this sidehop or its Python is installed; "
                "install it with the system's Python, in a place such as /opt/sidehop"
            )


def install(
    service: Service, contents: dict[Path, str], token: str | None = None, label: str | None = None
) -> dict[str, Any]:
    """Returns its status.

    An agent's invite is redeemed first, so that a bad one changes nothing, and a good one is never stored.
    """
    check_is_visible(Path(sys.prefix), Path(sys.executable), Path(__file__).parents[2])
    folder, unit, is_new = service.folder, service.unit.name, not service.folder.exists()
    with writing(folder):
        folder.mkdir(mode=0o700, exist_ok=True)
    try:
        if service is AGENT:
            asyncio.run(enrol(folder, token, label))
    except BadInput:
        if is_new:
            shutil.rmtree(folder)
        raise
    # The bus reads a policy as soon as it appears, and discards one for a user that does not exist yet.
    write_file(service.sysusers, contents[service.sysusers])
    run_tool("systemd-sysusers", str(service.sysusers))
    _replace_files(service, contents)
    run_tool("chown", "-R", "-h", f"{service.user}:", str(folder))
    if service is AGENT:
        with suppress(JobFailed):  # With no bus running, there is nothing to tell.
            run_tool("systemctl", "reload", "dbus")
        run_tool("install", "-d", "-o", service.user, "-g", service.user, str(DOWNLOADS))
    run_tool("systemctl", "daemon-reload")
    run_tool("systemctl", "enable", unit)
    run_tool("systemctl", "restart", unit)
    if status := status_when_ready(folder, service.role, lambda: unit_has_failed(unit)):
        return status
    last_words = run_tool("journalctl", "--quiet", "--output=cat", "--lines=1", f"_SYSTEMD_UNIT={unit}")
    raise JobFailed(
        f"the service is installed, but its {service.role} does not start ({last_words}); "
        f"see `journalctl -u {service.user}`"
    )


def uninstall(service: Service) -> None:
    """The state folder and its owner stay, so that nothing is lost."""
    if not service.unit.exists():
        raise BadInput(f"the service is not installed; `sidehop service install{service.words}` does that")
    run_tool("systemctl", "disable", "--now", service.unit.name)
    _replace_files(service, {})
    run_tool("systemctl", "daemon-reload")


def _replace_files(service: Service, contents: dict[Path, str]) -> None:
    for path in (service.unit, service.sysusers, *service.rights):
        if path in contents:
            write_file(path, contents[path])
        else:
            remove_file(path)
