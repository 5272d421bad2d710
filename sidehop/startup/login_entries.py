"""Each system's own way to start an agent when its user logs in."""

import hashlib
import os
import plistlib
import re
import shlex
import subprocess
import sys
from abc import ABC, abstractmethod
from contextlib import suppress
from pathlib import Path, PureWindowsPath

import platformdirs

from agent.adapters.membership import LOG_FILES
from machine.files import writing
from protocol.errors import BadInput, JobFailed
from sidehop.cli.local.state_folder import StateFolder
from sidehop.startup.launching import remove_file, run_tool, unit_has_failed, write_file
from sidehop.startup.service_files import unit_command

_USER_UNIT = """\
# Written by `sidehop setup`. `sidehop settings` changes the agent's options.
[Unit]
Description=sidehop agent
StartLimitIntervalSec=0

[Service]
ExecStart={command}
Restart=on-failure
RestartSec=10
NoNewPrivileges=yes

[Install]
WantedBy=default.target
"""
_RUN_KEY = r"Software\Microsoft\Windows\CurrentVersion\Run"
_MAX_RUN_CHARACTERS = 260


class LoginEntry(ABC):
    """What starts the agent of one state folder. It names the folder, and holds no option and no secret."""

    kind: str
    remark: str | None = None
    """What its user must know."""

    def __init__(self, folder: Path, python: str = sys.executable) -> None:
        self.folder, self.python = folder, python
        real = os.path.realpath(folder)
        is_usual = real == os.path.realpath(StateFolder.of(None, "agent").path)
        self.name = "sidehop-agent" + (
            "" if is_usual else f"-{hashlib.sha256(os.fsencode(real)).hexdigest()[:8]}"
        )
        self._child: subprocess.Popen[bytes] | None = None

    @abstractmethod
    def contents(self) -> dict[str, str]:
        """What `add` writes, by where it goes."""

    @property
    @abstractmethod
    def path(self) -> Path: ...

    @property
    def log(self) -> str:
        return str(self.folder / LOG_FILES[0])

    def exists(self) -> bool:
        return os.path.exists(self.path)  # noqa: PTH110 (it never raises)

    def add(self) -> None:
        for path, text in self.contents().items():
            write_file(Path(path), text)

    def remove(self) -> None:
        remove_file(self.path)

    def start(self) -> None:
        """As a login would. The agent outlives this process and its terminal."""
        flags, quiet = 0, subprocess.DEVNULL
        if sys.platform == "win32":
            flags = subprocess.DETACHED_PROCESS | subprocess.CREATE_NEW_PROCESS_GROUP
        try:
            self._child = subprocess.Popen(
                self._command(),
                stdin=quiet,
                stdout=quiet,
                stderr=quiet,
                cwd=self.folder.anchor,
                start_new_session=True,
                creationflags=flags,
            )
        except OSError as error:
            raise JobFailed(f"cannot run {self._command()[0]}: {error.strerror}; reinstall Python") from error

    def has_failed(self) -> bool:
        return self._child is not None and self._child.poll() is not None

    def last_words(self) -> str:
        with suppress(OSError):
            return Path(self.log).read_text("utf-8", errors="replace").strip().rpartition("\n")[2]
        return ""

    def _command(self) -> list[str]:
        return [self.python, "-P", "-m", "sidehop.startup.background", str(self.folder)]


class UserUnit(LoginEntry):
    """A unit of the user's own systemd, which also restarts the agent after a crash."""

    kind = "a systemd user unit"

    @staticmethod
    def is_possible() -> bool:
        with suppress(JobFailed):
            return bool(run_tool("systemctl", "--user", "show", "--property=Version"))
        return False

    @property
    def path(self) -> Path:
        return platformdirs.user_config_path() / "systemd" / "user" / f"{self.name}.service"

    @property
    def log(self) -> str:
        return f"`journalctl --user -u {self.name}`"

    def contents(self) -> dict[str, str]:
        return {
            str(self.path): _USER_UNIT.format(command=unit_command(self.python, "agent", self.folder, []))
        }

    def add(self) -> None:
        super().add()
        run_tool("systemctl", "--user", "enable", str(self.path))  # This reloads the units too.

    def remove(self) -> None:
        if is_managed := self.is_possible():
            with suppress(JobFailed):  # It may never have been loaded.
                run_tool("systemctl", "--user", "stop", self.path.name)
                run_tool("systemctl", "--user", "disable", self.path.name)
        remove_file(self.path.parent / "default.target.wants" / self.path.name)
        super().remove()
        if is_managed:
            run_tool("systemctl", "--user", "daemon-reload")

    def start(self) -> None:
        run_tool("systemctl", "--user", "restart", self.path.name)

    def has_failed(self) -> bool:
        return unit_has_failed(self.path.name, "--user")

    def last_words(self) -> str:
        with suppress(JobFailed):
            unit = f"_SYSTEMD_USER_UNIT={self.path.name}"
            return run_tool("journalctl", "--quiet", "--output=cat", "--lines=1", unit)
        return ""


class DesktopAutostart(LoginEntry):
    """An XDG autostart entry, for a Linux user who has no systemd."""

    kind = "a desktop autostart entry"
    remark = (
        "no systemd runs for this user, so only a login to a desktop starts the agent, and a crash does not"
    )

    @property
    def path(self) -> Path:
        return platformdirs.user_config_path() / "autostart" / f"{self.name}.desktop"

    def contents(self) -> dict[str, str]:
        # Desktops look the program up before they undo the escapes in its path.
        through = ["/bin/sh", "-c", 'exec "$0" "$@"'] if "%" in self.python else []
        command = " ".join(map(self._quoted, [*through, *self._command()]))
        return {
            str(
                self.path
            ): f"[Desktop Entry]\nType=Application\nName=sidehop\nExec={command}\nTerminal=false\n"
        }

    @staticmethod
    def _quoted(word: str) -> str:
        """The Desktop Entry Specification escapes twice: within the quotes, and then as any string."""
        return '"' + re.sub(r'(["`$\\])', r"\\\1", word).replace("\\", "\\\\").replace("%", "%%") + '"'


class LaunchAgent(LoginEntry):
    """Has Terminal run the agent, since macOS denies the local network to what launchd runs for a user."""

    kind = "a LaunchAgent"
    remark = "macOS lets the agent reach nearby devices only from Terminal, so leave its hidden window open"

    @property
    def path(self) -> Path:
        return Path.home() / "Library" / "LaunchAgents" / f"{self.name}.plist"

    def contents(self) -> dict[str, str]:
        job = {
            "Label": self.name,
            "ProgramArguments": self._opening(),
            "RunAtLoad": True,
            "LimitLoadToSessionType": "Aqua",
        }
        command = shlex.join(self._command())
        script = f"#!/bin/sh\necho 'sidehop runs here. Leave this window open.'\nexec {command}\n"
        return {str(self.path): plistlib.dumps(job).decode(), str(self._script): script}

    def add(self) -> None:
        for path, text in self.contents().items():
            write_file(Path(path), text, 0o700 if path == str(self._script) else 0o644)

    def remove(self) -> None:
        super().remove()
        remove_file(self._script)

    def start(self) -> None:
        self._said_before = self._log_bytes()
        run_tool(*self._opening())

    def has_failed(self) -> bool:
        """Terminal does not say, but the agent's last error is marked."""
        return self._log_bytes() != self._said_before and self.last_words().startswith("sidehop: ")

    @property
    def _script(self) -> Path:
        return self.folder / "sidehop.command"

    def _opening(self) -> list[str]:
        """In the background, and hidden."""
        return ["/usr/bin/open", "-g", "-j", "-a", "Terminal", str(self._script)]

    def _log_bytes(self) -> int:
        with suppress(OSError):
            return Path(self.log).stat().st_size
        return 0


class RunKey(LoginEntry):
    """A value in the user's Run key on Windows. It runs pythonw.exe, which has no console window."""

    kind = "an entry among Windows' startup apps"
    remark = "if Windows asks whether Python may use the network, allow it, so that others can reach you"

    @property
    def path(self) -> Path:
        return Path(f"HKEY_CURRENT_USER\\{_RUN_KEY}\\{self.name}")

    def contents(self) -> dict[str, str]:
        line = subprocess.list2cmdline(self._command())
        if len(line) > _MAX_RUN_CHARACTERS:
            raise BadInput(
                f"Windows starts no command of over {_MAX_RUN_CHARACTERS} characters at login; "
                "choose a shorter --dir, or install sidehop under a shorter path"
            )
        if variables := [name for name in line.split("%")[1:-1] if name in os.environ]:
            raise BadInput(f"Windows would take %{variables[0]}% for a variable; choose a folder without it")
        return {str(self.path): line}

    def exists(self) -> bool:
        if sys.platform == "win32":
            import winreg

            with suppress(OSError), winreg.OpenKey(winreg.HKEY_CURRENT_USER, _RUN_KEY) as key:
                return bool(winreg.QueryValueEx(key, self.name))
        return False

    def add(self) -> None:
        if sys.platform == "win32":
            import winreg

            with writing(self.path), winreg.CreateKey(winreg.HKEY_CURRENT_USER, _RUN_KEY) as key:
                winreg.SetValueEx(key, self.name, 0, winreg.REG_SZ, self.contents()[str(self.path)])

    def remove(self) -> None:
        if sys.platform == "win32":
            import winreg

            with writing(self.path), winreg.CreateKey(winreg.HKEY_CURRENT_USER, _RUN_KEY) as key:
                winreg.DeleteValue(key, self.name)

    def _command(self) -> list[str]:
        return [str(PureWindowsPath(self.python).with_name("pythonw.exe")), *super()._command()[1:]]
