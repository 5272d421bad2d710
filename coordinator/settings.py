"""What the organiser chooses for a fleet."""

from collections.abc import Mapping
from dataclasses import dataclass

from coordinator.policies import Policy
from protocol.errors import BadInput
from protocol.manifest import MAX_SEGMENT_BYTES, MIN_SEGMENT_BYTES
from protocol.messages import MAX_PATIENCE_S
from protocol.units import DAY_S, show_size


@dataclass(frozen=True)
class CoordinatorSettings:
    policy: Policy
    patience_s: float = DAY_S
    """The wait that the plan is made for. Each request still has its own."""
    max_relays: int = 5
    relay_reserve: float = 0.0
    """The least share of a device's slots for relays. The model's mean rates hide who depends on whom."""
    segment_bytes: int | None = None
    """Fixed once something is published. None keeps what it was."""
    known_demand: Mapping[str, float] | None = None
    """Requests per day by name, used in place of the estimate."""

    def __post_init__(self) -> None:
        if (
            self.segment_bytes is not None
            and not MIN_SEGMENT_BYTES <= self.segment_bytes <= MAX_SEGMENT_BYTES
        ):
            raise BadInput(f"a segment cannot be {show_size(self.segment_bytes)}; choose from 1MB to 2MiB")
        if not 1 <= self.patience_s <= MAX_PATIENCE_S:
            raise BadInput("--patience is out of range; choose from 1s to 366d")
        if not 0 <= self.relay_reserve <= 1:
            raise BadInput(f"--relay-reserve cannot be {self.relay_reserve}; choose a share from 0 to 1")
        if not 0 <= self.max_relays <= 10_000:
            raise BadInput(f"--max-relays cannot be {self.max_relays}; choose from 0 to 10000")
