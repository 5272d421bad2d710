"""A request, and its life as one table."""

from enum import StrEnum
from typing import Literal

from msgspec import Struct, field

from protocol.accounting import SourceBytes
from protocol.manifest import SignedManifest
from protocol.messages import RequestId


class State(StrEnum):
    WAITING = "waiting"
    """Peers may deliver."""
    FETCHING = "fetching"
    """Patience has ended, so the origin delivers too."""
    DONE = "done"
    FAILED = "failed"
    CANCELLED = "cancelled"


Step = Literal["patience ends", "files are whole", "fault", "cancel"]

LIFE: dict[tuple[State, Step], State] = {
    (State.WAITING, "patience ends"): State.FETCHING,
    (State.WAITING, "files are whole"): State.DONE,
    (State.WAITING, "fault"): State.FAILED,
    (State.WAITING, "cancel"): State.CANCELLED,
    (State.FETCHING, "files are whole"): State.DONE,
    (State.FETCHING, "fault"): State.FAILED,
    (State.FETCHING, "cancel"): State.CANCELLED,
}


class Target(Struct, frozen=True):
    """Where the owner wants a request's files."""

    path: str
    path_if_file: str | None = None
    """Takes the place of `path` if the name turns out to be one file's."""
    replace: bool = True


class Request(Struct):
    """A file or a folder, as the journal keeps it. The manifests are dropped when it ends."""

    id: RequestId
    name: str
    target: str
    manifests: list[SignedManifest]
    size_bytes: int
    opened_s: float
    deadline_s: float
    replace: bool = True
    state: State = State.WAITING
    bytes: SourceBytes = field(default_factory=SourceBytes)
    error: str | None = None

    @property
    def is_open(self) -> bool:
        return self.state in (State.WAITING, State.FETCHING)

    def take(self, step: Step) -> None:
        self.state = LIFE[self.state, step]
