"""The coordinator's options, which `sidehop coordinator` and its service share."""

from dataclasses import dataclass

from cyclopts import Parameter

from coordinator.policies.names import policy_named
from coordinator.settings import DEFAULT_POLICY, CoordinatorSettings
from protocol.address import Address
from protocol.defaults import COORDINATOR_LISTEN
from protocol.units import parse_duration, parse_size, show_duration
from sidehop.cli.options.shared import (
    DemandAlpha,
    MaxRelays,
    RelayHops,
    SurgeFactor,
    TransferCost,
    parsed,
    parsed_or_none,
)


@Parameter(name="*")
@dataclass(frozen=True, kw_only=True)
class CoordinatorOptions:
    """A coordinator's options as they were typed, and their parsing."""

    listen: str = str(COORDINATOR_LISTEN)
    """Where agents reach it."""
    policy: str = DEFAULT_POLICY
    """adaptive; or, to compare with, uniform, static, paper, lru, epidemic or push-and-track."""
    patience: str = show_duration(CoordinatorSettings.patience_s)
    """The wait that the plan is made for. Each request still has its own."""
    transfer_cost: TransferCost = CoordinatorSettings.transfer_cost
    max_relays: MaxRelays = CoordinatorSettings.max_relays
    relay_hops: RelayHops = CoordinatorSettings.relay_hops
    surge_factor: SurgeFactor = CoordinatorSettings.surge_factor
    demand_alpha: DemandAlpha = CoordinatorSettings.demand_alpha
    relay_reserve: float = CoordinatorSettings.relay_reserve
    """The share of each device's slots that is kept from seeds, even where the plan wants no relays."""
    segment_size: str | None = None
    """From 1MB to 2MiB, and fixed once something is published. The default is 2MB."""
    dashboard: str | None = None
    """The HOST:PORT of the dashboard and the metrics: HTTPS, unless on loopback.
    The default is 127.0.0.1:7422, or a free port if that is taken."""
    keep_records: str = show_duration(CoordinatorSettings.records_s or 0)
    """How long contacts, requests and transfers are kept for `sidehop export`."""

    def settings(self) -> CoordinatorSettings:
        return CoordinatorSettings(
            policy=parsed("policy", policy_named, self.policy),
            patience_s=parsed("patience", parse_duration, self.patience),
            max_relays=self.max_relays,
            relay_hops=self.relay_hops,
            surge_factor=self.surge_factor,
            demand_alpha=self.demand_alpha,
            relay_reserve=self.relay_reserve,
            transfer_cost=self.transfer_cost,
            records_s=parsed("keep-records", parse_duration, self.keep_records),
            segment_bytes=parsed_or_none("segment-size", parse_size, self.segment_size),
        )

    def addresses(self) -> tuple[Address, Address | None]:
        """Its own, and its dashboard's."""
        return parsed("listen", Address.parse, self.listen), parsed_or_none(
            "dashboard", Address.parse, self.dashboard
        )


DEFAULTS = CoordinatorOptions()
