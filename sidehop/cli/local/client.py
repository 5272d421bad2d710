"""Calling the agent or coordinator that runs in a state folder."""

import http.client
import shlex
import time
from contextlib import closing, suppress
from pathlib import Path
from types import NoneType
from typing import TypeVar

import msgspec

from machine.files import read_state
from protocol.errors import BadInput, JobFailed
from sidehop.cli.local.state_folder import Role, StateFolder

T = TypeVar("T")

_STARTING_S = 30.0
_STOPPING_S = 30.0
_USUAL_LIMIT_S = 120.0
_LIMITS_S = {
    "status": 10.0,
    "publish_path": None,
    "publish_url": None,
    "start_trial": None,
    "withdraw": None,
}


class ControlFile(msgspec.Struct):
    """Where the program listens on loopback, and the secret that reading this file earns."""

    port: int
    secret: str


class NotRunning(BadInput):
    """No agent or coordinator is running in the folder."""


class Stopped(JobFailed):
    """The agent or coordinator stopped before it answered."""


class LocalClient:
    """Calls the operations of the agent or coordinator that runs in a state folder."""

    def __init__(self, chosen: Path | None, role: Role) -> None:
        self.folder = StateFolder.to_call(chosen, role)
        self.folder.check_role(role)
        self.role = role
        self._chosen = chosen
        self._control: ControlFile | None = None

    @classmethod
    def of_either(cls, chosen: Path | None) -> "LocalClient":
        """Whichever the folder belongs to. Of the two default folders, the agent's if it is running."""
        agent, coordinator = StateFolder.of(chosen, "agent"), StateFolder.of(chosen, "coordinator")
        if chosen and agent.role() is None:
            raise NotRunning(
                f"no agent or coordinator has run in {agent.path}; check --dir, or start one there"
            )
        if chosen:
            return cls(chosen, "coordinator" if agent.role() == "coordinator" else "agent")
        is_only_service = StateFolder.of_service("coordinator") and not StateFolder.of_service("agent")
        has_coordinator = coordinator.is_running() or is_only_service
        return cls(None, "coordinator" if has_coordinator and not agent.is_running() else "agent")

    def hint(self, command: str) -> str:
        """A command that acts on the same folder."""
        folder = f" --dir {shlex.quote(str(self._chosen))}" if self._chosen else ""
        return f"`sidehop {command}{folder}`"

    def call(self, operation: str, returns: type[T], **arguments: object) -> T:
        try:
            body = msgspec.json.encode(arguments)
        except UnicodeEncodeError as error:
            raise BadInput(f"{error.object!r} is not valid UTF-8; rename it") from error
        self._control = self._control or self._find()
        headers = {"Authorization": f"Bearer {self._control.secret}"}
        limit_s = _LIMITS_S.get(operation, _USUAL_LIMIT_S)
        try:
            with closing(http.client.HTTPConnection("127.0.0.1", self._control.port, limit_s)) as connection:
                connection.request("POST", f"/{operation}", body, headers)
                response = connection.getresponse()
                answer = response.read()
        except ConnectionRefusedError as error:
            raise self._not_running() from error
        except TimeoutError as error:
            raise JobFailed(
                f"the {self.role} runs but does not answer; see its log, or restart it"
            ) from error
        except (OSError, http.client.HTTPException) as error:
            raise Stopped(f"the {self.role} stopped before it answered; start it, and try again") from error
        if response.status == 200:
            return msgspec.json.decode(answer, type=returns)
        if response.status in (400, 409):
            raise (BadInput if response.status == 400 else JobFailed)(answer.decode())
        raise JobFailed(
            f"the {self.role} answers {response.status}; see its log, and restart it if it is older"
        )

    def stop(self) -> None:
        """Stop it if it runs, and give it time to let go of its folder."""
        with suppress(NotRunning, Stopped):
            self.call("stop", NoneType)
        give_up_s = time.monotonic() + _STOPPING_S
        while self.folder.is_running() and time.monotonic() < give_up_s:
            time.sleep(0.05)

    def _find(self) -> ControlFile:
        give_up_s = time.monotonic() + _STARTING_S
        while self.folder.is_running():
            if self.folder.control_file.exists():
                return read_state(
                    self.folder.control_file, lambda data: msgspec.json.decode(data, type=ControlFile)
                )
            if time.monotonic() > give_up_s:
                raise JobFailed(f"the {self.role} in {self.folder.path} is not ready; see its log")
            time.sleep(0.05)
        raise self._not_running()

    def _not_running(self) -> NotRunning:
        service = f"`sudo systemctl start {self.folder.path.name}`"
        start = service if self.folder.belongs_to_service else self.hint(self.role)
        return NotRunning(f"no {self.role} is running in {self.folder.path}; start it with {start}")
