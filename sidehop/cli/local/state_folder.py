"""State folders: where they are, whose they are, and whether that program is running."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import platformdirs
from filelock import FileLock, Timeout

from machine.files import read_state, write_private
from protocol.errors import BadInput, DiskFault

Role = Literal["agent", "coordinator"]

SERVICE_FOLDER = Path("/var/lib/sidehop")
SERVICE_UNIT = Path("/etc/systemd/system/sidehop.service")
COORDINATOR_SERVICE_FOLDER = Path("/var/lib/sidehop-coordinator")
COORDINATOR_SERVICE_UNIT = Path("/etc/systemd/system/sidehop-coordinator.service")

# Longer than `is_running` holds the lock for.
_LOCK_WAIT_S = 0.5


@dataclass(frozen=True)
class StateFolder:
    """The folder where an agent or a coordinator keeps its state, and which it locks while it runs."""

    path: Path

    @classmethod
    def of(cls, chosen: Path | None, role: Role) -> "StateFolder":
        return cls((chosen or platformdirs.user_state_path("sidehop", appauthor=False) / role).absolute())

    @classmethod
    def to_call(cls, chosen: Path | None, role: Role) -> "StateFolder":
        """As `of`, but a user who runs none of their own means the service's."""
        folder = cls.of(chosen, role)
        if not chosen and (service := cls.of_service(role)) and not folder.is_running():
            return service
        return folder

    @classmethod
    def of_service(cls, role: Role) -> "StateFolder | None":
        """None unless it is installed."""
        if role == "agent":
            return cls(SERVICE_FOLDER) if SERVICE_UNIT.exists() else None
        return cls(COORDINATOR_SERVICE_FOLDER) if COORDINATOR_SERVICE_UNIT.exists() else None

    @classmethod
    def of_coordinator(cls, chosen: Path | None) -> "StateFolder":
        """A folder that a coordinator has run in."""
        folder = cls.to_call(chosen, "coordinator")
        folder.check_role("coordinator")
        if not (folder.role() and (folder.path / "coordinator.db").exists()):
            raise BadInput(f"no coordinator has run in {folder.path}; check --dir")
        return folder

    @property
    def control_file(self) -> Path:
        return self.path / "control.json"

    @property
    def belongs_to_service(self) -> bool:
        return self.path in (SERVICE_FOLDER, COORDINATOR_SERVICE_FOLDER)

    def role(self) -> str | None:
        try:
            if not (self.path / "role").exists():
                return None
        except OSError as error:
            raise self._cannot_open(error) from error
        return read_state(self.path / "role", lambda data: data.decode().strip())

    def check_role(self, role: Role) -> None:
        if (actual := self.role()) not in (None, role):
            raise BadInput(f"{self.path} is the {actual}'s folder; give --dir the {role}'s")

    def is_running(self) -> bool:
        if self.role() is None:
            return False
        try:
            with FileLock(self.path / "lock", blocking=False):
                return False
        except Timeout:
            return True
        except OSError as error:
            raise self._cannot_open(error) from error

    @contextmanager
    def occupied(self, role: Role) -> Iterator[None]:
        """Hold the folder, which is made if need be. The system frees the lock however the process ends."""
        self.check_role(role)
        lock = FileLock(self.path / "lock", timeout=_LOCK_WAIT_S)
        try:
            self.path.mkdir(mode=0o700, parents=True, exist_ok=True)
            lock.acquire()
            self.control_file.unlink(missing_ok=True)
            write_private(self.path / "role", f"{role}\n".encode())
        except Timeout as error:
            raise BadInput(
                f"another {role} is running in {self.path}; stop it, or use another --dir"
            ) from error
        except OSError as error:
            raise BadInput(f"cannot use {self.path}: {error.strerror}; choose another --dir") from error
        except DiskFault as error:
            raise BadInput(str(error)) from error
        try:
            yield
        finally:
            lock.release()

    def vacate(self) -> None:
        """Remove the folder, unless it holds something of the user's."""
        with suppress(OSError):
            for name in ("role", "lock"):
                (self.path / name).unlink(missing_ok=True)
            self.path.rmdir()

    def _cannot_open(self, error: OSError) -> BadInput:
        remedy = (
            "it is the service's, so use sudo" if self.belongs_to_service else "run as the user who owns it"
        )
        return BadInput(f"cannot open {self.path}: {error.strerror}; {remedy}")
