"""What an owner chooses for a device."""

from dataclasses import dataclass

from protocol.errors import BadInput, check_range
from protocol.identity import DeviceId
from protocol.messages.control import DeviceKind
from protocol.messages.report_entries import MAX_COUNT
from protocol.units import show_size


@dataclass(frozen=True)
class AgentSettings:
    """What an owner allows a device to store, fetch and send, and how the device moves."""

    quota_bytes: int = 1_000_000_000
    fill_budget_bytes: int = 0
    """Seed fill allowed over a metered uplink, per day."""
    relay_only: bool = False
    """Take no seeds from the plan."""
    kind: DeviceKind = "person"
    friends: tuple[DeviceId, ...] = ()
    battery_floor: int = 20
    """In percent. Below it, a device that is not charging is paused."""
    upload_cap_bytes: int | None = None
    """Sent to peers in a month."""
    cellular_budget_bytes: int | None = None
    """Content fetched over a metered uplink in a month."""
    allows_early: bool = True
    """Its requests may go to the origin before their patience ends: on a free uplink, or for a crowd."""
    push_folder: str | None = None
    """Where the organiser's pushes land. With None, the device accepts none."""

    def __post_init__(self) -> None:
        check_range("battery-floor", self.battery_floor, 0, 100)
        # The coordinator is told both sizes, and hangs up on a message that is out of range.
        for option, size_bytes in (("storage", self.quota_bytes), ("fill-budget", self.fill_budget_bytes)):
            if size_bytes > MAX_COUNT:
                raise BadInput(f"--{option} cannot be {show_size(size_bytes)}; choose at most 256TiB")
