"""What a coordinator tells its organiser. Apart from the logic, so that a command need not load numpy."""

from msgspec import Struct

from protocol.accounting import SourceBytes
from protocol.identity import DeviceId
from protocol.messages import DeviceKind, Entry


class Published(Struct):
    name: str
    files: list[Entry]
    notes: list[str]


class DeviceStatus(Struct):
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


class CoordinatorStatus(Struct):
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
