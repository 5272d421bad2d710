"""A desktop notification, in each system's way. The text is passed as data, never as part of a script."""

import asyncio
import logging
import os
import subprocess
import sys
from contextlib import closing
from pathlib import Path

log = logging.getLogger(__name__)

_LIMIT_S = 30.0
_FREEDESKTOP = "org.freedesktop.Notifications"
_APPLESCRIPT = "on run argv\ndisplay notification (item 2 of argv) with title (item 1 of argv)\nend run"
# A toast must name a program that has a Start menu entry, which PowerShell has.
_POWERSHELL = (
    "$toasts = [Windows.UI.Notifications.ToastNotificationManager, Windows.UI.Notifications, "
    "ContentType = WindowsRuntime];"
    "$toast = $toasts::GetTemplateContent([Windows.UI.Notifications.ToastTemplateType]::ToastText02);"
    "$lines = $toast.GetElementsByTagName('text');"
    "$lines.Item(0).InnerText = $env:SIDEHOP_TITLE; $lines.Item(1).InnerText = $env:SIDEHOP_BODY;"
    r"$toasts::CreateToastNotifier('{1AC14E77-02E7-4E5D-B744-2EB1AE5198B7}\WindowsPowerShell\v1.0\powershell.exe')"
    ".Show([Windows.UI.Notifications.ToastNotification]::new($toast))"
)


async def notify(title: str, body: str, replaces: int = 0) -> int:
    """Returns what a later one can replace it by, or zero. A device with no desktop shows nothing."""
    if sys.platform == "linux":
        return await _by_session_bus(title, body, replaces)
    elif sys.platform == "darwin":  # noqa: RET505 (mypy follows only this form)
        await _run(["osascript", "-e", _APPLESCRIPT, title, body], {})
    elif sys.platform == "win32":
        command = ["powershell", "-NoProfile", "-NonInteractive", "-Command", _POWERSHELL]
        await _run(command, {"SIDEHOP_TITLE": title, "SIDEHOP_BODY": body})
    return 0


async def _by_session_bus(title: str, body: str, replaces: int) -> int:
    address, runtime = os.getenv("DBUS_SESSION_BUS_ADDRESS"), os.getenv("XDG_RUNTIME_DIR")
    if not address and runtime and os.path.exists(usual := Path(runtime, "bus")):  # noqa: PTH110
        address = f"unix:path={usual}"
    if not address:
        return 0
    from agent.adapters.system_bus import BusError, Service  # Only Linux has it, and a Pi has no need of it.

    notice: tuple[object, ...] = "sidehop", replaces, "folder-download", title, body, [], {}, -1
    try:
        with closing(Service(_FREEDESKTOP, session_bus=address)) as desktop:
            path = "/org/freedesktop/Notifications"
            shown = await desktop.call(path, _FREEDESKTOP, "Notify", "susssasa{sv}i", *notice)
    except BusError as error:
        log.debug("no notification is shown: %s", error)
        return 0
    return shown if isinstance(shown, int) else 0


async def _run(command: list[str], variables: dict[str, str]) -> None:
    hidden, quiet = getattr(subprocess, "CREATE_NO_WINDOW", 0), subprocess.DEVNULL

    def run() -> None:
        subprocess.run(
            command,
            stdin=quiet,
            capture_output=True,
            check=True,
            creationflags=hidden,
            env=os.environ | variables,
            timeout=_LIMIT_S,
        )

    try:
        await asyncio.to_thread(run)
    except (OSError, subprocess.SubprocessError) as error:
        log.debug("no notification is shown: %s", error)
