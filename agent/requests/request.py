"""A request, and its life as one table."""

from enum import StrEnum
from typing import Literal, Self

from msgspec import Struct, field

from protocol.accounting import SourceBytes
from protocol.errors import BadInput
from protocol.manifest import SignedManifest
from protocol.messages.control import MAX_PATIENCE_S
from protocol.messages.report_entries import Purpose, RequestId
from protocol.units import show_duration


class State(StrEnum):
    """Where a request is in its life. `LIFE` lists the steps between states."""

    WAITING = "waiting"
    """Peers may deliver."""
    FETCHING = "fetching"
    """Patience has ended, so the origin delivers too."""
    DONE = "done"
    FAILED = "failed"
    CANCELLED = "cancelled"


Step = Literal["patience ends", "time is found", "files are whole", "fault", "cancel"]

LIFE: dict[tuple[State, Step], State] = {
    (State.WAITING, "patience ends"): State.FETCHING,
    (State.WAITING, "files are whole"): State.DONE,
    (State.WAITING, "fault"): State.FAILED,
    (State.WAITING, "cancel"): State.CANCELLED,
    (State.FETCHING, "time is found"): State.WAITING,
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

    def path_of(self, *, is_file: bool) -> str:
        return (is_file and self.path_if_file) or self.path


class Terms(Struct, frozen=True):
    """How long a request waits, and what it is for."""

    patience_s: float
    includes_origin: bool = False
    """The files should be whole by the end of that time, so the origin starts before it."""
    replace: bool = True
    purpose: Purpose = "get"
    within: str | None = None
    """The published folder that the target stands for. The default is the name that is requested."""
    refuses_early: bool = False
    """The origin is left alone until the patience ends, even where that would be free or help others."""
    is_named: bool = False
    """The owner named that very file as the output, so whatever it holds may be replaced."""
    mount: str | None = None
    """The mount point of the disk that the target belongs on, if that is known already."""

    def check(self) -> None:
        if not 0 <= self.patience_s <= MAX_PATIENCE_S:
            raise BadInput(f"cannot wait {show_duration(self.patience_s)}; the longest wait is 366d")


def below(name: str, folder: str) -> str:
    return name.removeprefix(folder).removeprefix("/")


def place_of(name: str, target: str, within: str | None) -> tuple[str, str]:
    return target, "" if within is None else below(name, within)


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
    finish_by_s: float | None = None
    purpose: Purpose = "get"
    within: str | None = None
    segments: int = 0
    from_origin: int = 0
    refuses_early: bool = False
    is_named: bool = False
    named_state: str | None = None
    """What the named file was like when it was asked for."""
    mount: str | None = None
    resumes: RequestId | None = None
    """The request whose staging folder this one has taken over."""
    notes: list[str] = field(default_factory=list)
    """What the owner should know of its files: which were renamed, and which of the owner's were kept."""
    is_unresolved: bool = False
    """It has no manifests yet, since the device is offline and knows too little of its name."""
    path_if_file: str | None = None
    """Until then: the target that takes over if the name turns out to be one file's."""

    @classmethod
    def of(
        cls,
        id: RequestId,
        name: str,
        manifests: list[SignedManifest],
        target: str,
        terms: Terms,
        now_s: float,
    ) -> Self:
        return cls(
            id=id,
            name=name,
            target=target,
            manifests=manifests,
            size_bytes=0,  # Its assembly counts them, as it reads the manifests anyway.
            opened_s=now_s,
            deadline_s=now_s + terms.patience_s,
            replace=terms.replace,
            finish_by_s=now_s + terms.patience_s if terms.includes_origin else None,
            purpose=terms.purpose,
            within=terms.within,
            refuses_early=terms.refuses_early,
            is_named=terms.is_named,
            mount=terms.mount,
        )

    @property
    def is_open(self) -> bool:
        return self.state in (State.WAITING, State.FETCHING)

    @property
    def place(self) -> tuple[str, str]:
        """No two open requests share one."""
        return place_of(self.name, self.target, self.within)

    def take_files(self, draft: "Request") -> None:
        self.target, self.manifests, self.size_bytes = draft.target, draft.manifests, draft.size_bytes
        self.mount, self.resumes = draft.mount, draft.resumes
        self.is_unresolved, self.path_if_file = False, None

    def drop_files(self) -> None:
        self.manifests, self.size_bytes, self.bytes, self.is_unresolved = [], 0, SourceBytes(), True

    def take(self, step: Step) -> None:
        self.state = LIFE[self.state, step]
