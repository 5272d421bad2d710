"""What a metered link may spend each day on bulletins, and on other devices' letters."""

from agent.limits.budget import DAY, Budget
from agent.ports import Ports
from machine.clock import Timer
from machine.signal import Signal

LEAST_BYTES = 500_000
FILL_SHARE = 10
"""An owner who gives a fill budget gives a tenth as much for this, if that is more."""


class NewsAllowance:
    """Half of the least allowance is all that a device spends before a peer without an uplink needs it to."""

    def __init__(self, ports: Ports, name: str, fill_budget_bytes: int) -> None:
        self.renewed: Signal[[]] = Signal()
        """A new day has begun, or the allowance has changed: what was put off may fit now."""
        self._ports = ports
        self.follow_fill_budget(fill_budget_bytes)
        self._budget = Budget(ports, name, DAY, None)
        self._budget.set_date(ports.clock.now())
        self._timer: Timer | None = None

    def follow_fill_budget(self, fill_budget_bytes: int) -> None:
        self._size_bytes = max(LEAST_BYTES, fill_budget_bytes // FILL_SHARE)

    @property
    def is_free(self) -> bool:
        return not self._ports.origin.metered

    @property
    def spent_bytes(self) -> int:
        return 0 if self.is_free else self._budget.spent_bytes

    def has_room(self, *, for_peer: bool) -> bool:
        """For one more message, which may overdraw it."""
        if self.spent_bytes < (self._size_bytes if for_peer else LEAST_BYTES // 2):
            return True
        if self._timer:
            self._timer.cancel()
        self._timer = self._ports.clock.call_at(self._budget.renews_s, self.renewed.emit)
        return False

    def spend(self, size_bytes: int) -> None:
        if not self.is_free:
            self._budget.spend(size_bytes)
