"""What a coordinator tells its organiser. Apart from the logic, so that a command need not load numpy."""

from typing import Literal

from msgspec import Struct

from protocol.accounting import SourceBytes
from protocol.identity import DeviceId
from protocol.messages.control import DeviceKind, PushAnswer
from protocol.messages.from_coordinator import Entry
from protocol.messages.report_entries import Health

PushState = PushAnswer | Literal["pending", "not-allowed"]


RemarkKind = Literal[
    "excluded",
    "private",
    "special",
    "empty",
    "bad-name",
    "unreadable",
    "hidden",
    "unportable",
    "case",
    "gone",
    "kept",
    "secret",
    "unfinished",
    "unmounted",
    "emptied",
]


class Remark(Struct):
    """A path on disk that `sidehop publish` left out, or a published name that it warns of."""

    kind: RemarkKind
    path: str
    cause: str


class Published(Struct):
    """What `sidehop publish` reports."""

    name: str
    files: list[Entry]
    notes: list[str]
    """For a person. They name only the first few of `left_out` and `warnings`."""
    dry_run: bool = False
    new: list[str] = []
    changed: list[str] = []
    unchanged: list[str] = []
    withdrawn: list[str] = []
    left_out: list[Remark] = []
    warnings: list[Remark] = []


class Progress(Struct):
    """How far a publication has come. A size that is not known yet is 0."""

    stage: str
    done_bytes: int = 0
    size_bytes: int = 0
    done_files: int = 0
    files: int = 0


class Downloads(Struct):
    """What a device, or the whole fleet, took from the origin."""

    metered_bytes: int = 0
    early_bytes: int = 0
    """Of the metered: for its own requests, before their patience had ended."""
    for_others_bytes: int = 0
    """Of the metered: for no request of its own, such as seed fill and pins."""
    free_bytes: int = 0
    free_requested_bytes: int = 0
    """Of the free: for its own requests."""


class FileStatus(Struct):
    """Who has the current version of a file, and its bytes so far, which are also given in copies of it."""

    name: str
    version: int
    size_bytes: int
    received_by: list[DeviceId]
    stored_by: list[DeviceId]
    """These can serve all of it."""
    waiting: list[DeviceId]
    peer_bytes: int
    metered_bytes: int
    free_bytes: int
    peer_copies: float
    metered_copies: float
    free_copies: float


class FilePage(Struct):
    """Some of the files under a prefix, and how many more there are."""

    files: list[FileStatus]
    more: int
    is_recorded: bool
    """Otherwise the coordinator keeps no records, and counts nothing."""


class DeviceStatus(Struct):
    """One row of `sidehop devices` and of the dashboard."""

    id: DeviceId
    label: str
    kind: DeviceKind
    online: bool
    revoked: bool
    pins: int
    seed_slots: int
    relay_slots: int
    relay_slots_reserved: int
    accused_by: int
    metered: bool
    health: Health | None
    problems: list[str]
    heard_ago_s: float | None
    contact_ago_s: float | None
    delivered_bytes: int
    """Sent to subscribers."""
    passed_bytes: int
    """Sent to other helpers."""
    metered_fill_bytes: int
    downloads: Downloads
    seed_bytes: int = 0
    relay_bytes: int = 0
    relay_bytes_reserved: int = 0
    """The slots, in bytes: one that is taken is only as large as its segment."""
    heard_by_hand: bool = False
    """Its latest word came through other devices."""
    version: str | None = None
    """The release that its agent ran when it was last heard."""


class DashboardAccess(Struct):
    """Where the dashboard is, and the ways to log in."""

    url: str
    link: str
    """It logs in once."""
    password: str
    password_file: str


class Withdrawal(Struct):
    """What `sidehop withdraw` reports."""

    names: list[str]
    devices_pending: int


class Push(Struct, frozen=True):
    """A subscription that the organiser asks of the devices that allow it."""

    prefix: str
    patience_s: float
    to: list[DeviceId] | None
    """None is every device, with those that join later."""

    def is_for(self, device: DeviceId) -> bool:
        return self.to is None or device in self.to


class Recipient(Struct):
    """A device that a push is for, and what it last made of it."""

    id: DeviceId
    label: str
    online: bool
    state: PushState


class PushStatus(Struct):
    """What `sidehop push` reports, and `sidehop pushes` lists."""

    prefix: str
    patience_s: float
    to_all: bool
    devices: list[Recipient]


class Period(Struct, frozen=True):
    """A stretch of a trial under one policy."""

    policy: str
    start_s: float
    end_s: float


class TrialTerms(Struct, frozen=True):
    """What a trial file says."""

    name: str
    periods: list[tuple[str, float]]
    """Each with its policy and length."""
    start_s: float | None
    patience_s: float | None
    washout_s: float
    requests_per_day: float
    zipf: float
    seed: int
    prefix: str | None
    """Of published content to request, in place of made-up files."""
    contents: int
    size_bytes: int


class Trial(Struct, frozen=True):
    """A trial that has been started, as the database keeps it."""

    id: str
    name: str
    periods: list[Period]
    end_s: float
    patience_s: float
    washout_s: float
    requests_per_day: float
    zipf: float
    seed: int
    names: list[str]
    """The most requested first."""

    def period_at(self, at_s: float) -> Period | None:
        return next((period for period in self.periods if period.start_s <= at_s < period.end_s), None)


class PeriodResult(Period, frozen=True):
    """A period's measured failure and cost, beside what its plan predicted, if anything."""

    requests: int
    failure: float | None
    predicted: float | None
    requested_bytes: int
    metered_bytes: int
    free_bytes: int
    metered_share: float | None
    """Metered bytes for each requested byte. Copies that were fetched for others can take it past 1."""


class TrialStatus(Struct):
    """How the latest trial is going, period by period."""

    name: str
    now_s: float
    end_s: float
    periods: list[PeriodResult]


class CoordinatorStatus(Struct):
    """What `sidehop status` shows on the coordinator."""

    listen: str
    policy: str
    contents: int
    size_bytes: int
    segment_bytes: int
    open_requests: int
    seed_rate: float | None
    relay_rate: float | None
    predicted_failure: float | None
    lower_bound: float | None
    """No plan is predicted to fail less. None if the policy proves no bound."""
    seeds_moved: int
    """By the latest change of plan."""
    bytes: SourceBytes
    devices: list[DeviceStatus]
    trial: TrialStatus | None
    downloads: Downloads
    saved_bytes: int
    """Requested bytes, less those that metered uplinks carried for requests and for others."""
