"""What the organiser chooses for a fleet."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

from protocol.defaults import PATIENCE_S
from protocol.errors import BadInput
from protocol.manifest import MAX_SEGMENT_BYTES, MIN_SEGMENT_BYTES
from protocol.messages.control import MAX_PATIENCE_S
from protocol.units import DAY_S, show_size

if TYPE_CHECKING:
    from coordinator.policies.interface import Policy

DEFAULT_POLICY = "adaptive"
MAX_HOPS = 6


@dataclass(frozen=True, kw_only=True)
class PlanSettings:
    """The part of `CoordinatorSettings` that tunes a policy, which an emulated scenario holds too."""

    max_relays: int = 5
    relay_hops: int = 1
    """With 2, friends of friends fetch for the relays; with 3, their friends too."""
    surge_factor: float | None = None
    """The paper's beta. None never limits relays."""
    demand_alpha: float | None = None
    """The paper's alpha, for hourly slots. None remembers for weeks."""
    relay_reserve: float = 0.1
    """The least share of a device's slots for relays. The model's mean rates hide who depends on whom."""
    transfer_cost: float = 0.02
    """The least that a transfer must be expected to spare the origin, in segments, under `adaptive`."""

    def __post_init__(self) -> None:
        if not 0 <= self.relay_reserve <= 1:
            raise BadInput(f"--relay-reserve cannot be {self.relay_reserve}; choose a share from 0 to 1")
        if not 0 <= self.transfer_cost <= 1:
            raise BadInput(
                f"--transfer-cost cannot be {self.transfer_cost}; choose from 0 to 1, such as 0.05"
            )
        if not 1 <= self.relay_hops <= MAX_HOPS:
            raise BadInput(f"--relay-hops cannot be {self.relay_hops}; choose from 1 to {MAX_HOPS}")
        if self.surge_factor is not None and not 1 <= self.surge_factor <= 1e6:
            raise BadInput(f"--surge-factor cannot be {self.surge_factor}; choose 1 or more")
        if self.demand_alpha is not None and not 0 < self.demand_alpha < 1:
            raise BadInput(
                f"--demand-alpha cannot be {self.demand_alpha}; choose between 0 and 1, such as 0.9"
            )
        if not 0 <= self.max_relays <= 10_000:
            raise BadInput(f"--max-relays cannot be {self.max_relays}; choose from 0 to 10000")


@dataclass(frozen=True)
class CoordinatorSettings(PlanSettings):
    """All that a coordinator is told. The defaults are a live fleet's."""

    policy: "Policy"
    patience_s: float = PATIENCE_S
    """The wait that the plan is made for. Each request still has its own."""
    segment_bytes: int | None = None
    """Fixed once something is published. None keeps what it was."""
    records_s: float | None = 180 * DAY_S
    """How long the record of requests, transfers and contacts is wanted for. With None, none is made."""
    known_demand: Mapping[str, float] | None = None
    """Requests per day by name, used in place of the estimate."""

    @property
    def history_s(self) -> float:
        """How long the record is kept: a day at least, or zero if none is made."""
        return 0.0 if self.records_s is None else max(DAY_S, self.records_s)

    def as_options(self) -> dict[str, float | str | None]:
        """What `sidehop emulate` needs to plan alike."""
        return {
            "patience": f"{self.patience_s:.3f}".rstrip("0").rstrip(".") + "s",
            "max-relays": self.max_relays,
            "relay-hops": self.relay_hops,
            "relay-reserve": self.relay_reserve,
            "transfer-cost": self.transfer_cost,
            "surge-factor": self.surge_factor,
            "demand-alpha": self.demand_alpha,
        }

    def __post_init__(self) -> None:
        if (size := self.segment_bytes) is not None and not MIN_SEGMENT_BYTES <= size <= MAX_SEGMENT_BYTES:
            raise BadInput(f"a segment cannot be {show_size(size)}; choose from 1MB to 2MiB")
        if not 1 <= self.patience_s <= MAX_PATIENCE_S:
            raise BadInput("--patience is out of range; choose from 1s to 366d")
        super().__post_init__()
