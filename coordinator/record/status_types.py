"""What a coordinator tells its organiser. Apart from the logic, so that a command need not load numpy."""

from typing import Literal

from msgspec import Struct

from protocol.accounting import SourceBytes
from protocol.identity import DeviceId
from protocol.messages.control import DeviceKind, Entry, PushAnswer
from protocol.messages.report_entries import Health

PushState = PushAnswer | Literal["pending", "not-allowed"]


class Published(Struct):
    """What `sidehop publish` reports."""

    name: str
    files: list[Entry]
    notes: list[str]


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
    """A period's measured failure, beside what its plan predicted."""

    requests: int
    failure: float | None
    predicted: float | None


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
