"""What to emulate."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from agent.settings import AgentSettings
from coordinator.policies.interface import Policy
from coordinator.policies.static import Static
from coordinator.settings import CoordinatorSettings, PlanSettings
from emulator.scenario.catalogue import Publication
from emulator.scenario.log_fit import LogFit
from emulator.scenario.trial_record import TrialRecord
from emulator.scenario.uplinks import OnlineHours, OnlineSpan
from emulator.scenario.workload import Ask, RequestPattern
from emulator.traces.generators import Place
from emulator.traces.trace import Trace
from emulator.world.links import Links
from emulator.world.radios.model import RadioModel
from protocol.errors import BadInput, check_range
from protocol.identity import DeviceId
from protocol.manifest import DEFAULT_SEGMENT_BYTES
from protocol.messages.control import DeviceKind
from protocol.units import DAY_S, MINUTE_S

MAX_SEGMENTS = 1_000_000

# An emulation differs from a live fleet in these two defaults, and in no other of the coordinator's.
EMULATED_PATIENCE_S = 2 * DAY_S
"""Saved scenarios that name no patience, and the figures measured with them, rest on two days."""
EMULATED_PLAN = PlanSettings(relay_reserve=0.0)
"""With no reserve, `paper` is the paper's own scheme, and can be held to the paper's results."""

Outside = Literal["seed", "member", "ignore"]


class Role(NamedTuple):
    """How one node differs from the rest. None is the scenario's own setting."""

    kind: DeviceKind | None = None
    friends: tuple[DeviceId, ...] = ()
    slots: int | None = None
    wifi_bytes_per_s: float | None = None
    uplink_bytes_per_s: float | None = None
    joins_s: float = -math.inf
    leaves_s: float = math.inf
    """Both count from the trace's first event."""
    has_free_uplink: bool = False
    storage_bytes: int | None = None
    """In place of `slots`."""
    is_selfish: bool | None = None


@dataclass(frozen=True)
class Scenario:
    """All that an emulation is told, but for its policy and its random seed."""

    trace: Trace | None = None
    """None is `place`."""
    place: Place = field(default_factory=Place)
    outside: Outside = "seed"
    from_s: float = 0.0
    until_s: float | None = None
    warmup_s: float | None = None
    """None is a third of a built-in world's run, a week at most, and nothing with a trace or `requests`."""
    contents: int = 1000
    segments: int = 1
    catalogue: dict[str, Publication] | None = None
    """It takes the place of `contents` and `segments`."""
    sizes_bytes: dict[str, int] = field(default_factory=dict)
    """Of the files that `requests` gives a size for."""
    cold_start: bool = False
    """Stores start empty. Otherwise the first placement is free, as in the paper."""
    segment_bytes: int = DEFAULT_SEGMENT_BYTES
    slots: int = 20
    storage_bytes: int | None = None
    """It takes the place of `slots`."""
    request_pattern: RequestPattern = field(default_factory=RequestPattern)
    patience_s: float = EMULATED_PATIENCE_S
    plan: PlanSettings = EMULATED_PLAN
    known_demand: bool = False
    fill_budget_bytes: int = AgentSettings.fill_budget_bytes
    links: Links = field(default_factory=Links)
    radios: RadioModel | None = None
    """None is the simple model, in which `links` says how long it takes to find and reach a peer."""
    real_bytes: bool = False
    crashes_per_day: float = 0.0
    downtime_s: float = 30 * MINUTE_S
    uplinks: dict[DeviceId, list[OnlineSpan]] = field(default_factory=dict)
    """A node that is listed has no uplink at other times."""
    online: OnlineHours | None = None
    """For the nodes that `uplinks` does not list. None is all day."""
    requests: list[Ask] | None = None
    log_fit: LogFit = field(default_factory=LogFit)
    placement: list[tuple[DeviceId, str]] | None = None
    devices: dict[DeviceId, Role] = field(default_factory=dict)
    selfish_share: float = 0.0
    """Of the people of whom `devices` does not say."""
    hints: dict[str, float] = field(default_factory=dict)
    record: TrialRecord | None = None
    """A field trial to play again, on `trace`. It takes the place of the workload and the devices."""

    def __post_init__(self) -> None:
        check_range("contents", self.contents, 1, MAX_SEGMENTS)
        check_range("segments", self.segments, 1, MAX_SEGMENTS // self.contents)
        check_range("slots", self.slots, 0, 10**8)
        check_range("storage (in bytes)", self.storage_bytes or 0, 0, 2 * 10**14)
        check_range("selfish", self.selfish_share, 0, 1)
        check_range("crashes-per-day", self.crashes_per_day, 0, 100)
        check_range("downtime (in seconds)", self.downtime_s, 0, 10**8)
        check_range("uplink-latency (in seconds)", self.links.uplink_latency_s, 0, 5)
        self.coordinator_settings(Static(), {})  # The settings check the patience and the segment size.
        if (segments := sum(map(self.segments_of, self.catalogue or self.sizes_bytes))) > MAX_SEGMENTS:
            raise BadInput(
                f"the catalogue has {segments:,} segments, and the most is {MAX_SEGMENTS:,}; check its sizes"
            )

    def coordinator_settings(self, policy: Policy, demand: Mapping[str, float]) -> CoordinatorSettings:
        return CoordinatorSettings(
            policy=policy,
            patience_s=max(self.patience_s, 1.0),
            segment_bytes=self.segment_bytes,
            known_demand=demand if self.known_demand else None,
            **vars(self.plan),
        )

    def publication(self, name: str) -> Publication:
        listed = (self.catalogue or {}).get(name)
        return listed or Publication(self.sizes_bytes.get(name, self.segments * self.segment_bytes))

    def segments_of(self, name: str) -> int:
        return -(-self.publication(name).size_bytes // self.segment_bytes)

    def role(self, node: DeviceId) -> Role:
        return self.devices.get(node, _USUAL)

    def quota_bytes(self, node: DeviceId) -> int:
        role = self.role(node)
        if role.storage_bytes is not None:
            return role.storage_bytes
        if role.slots is not None:
            return role.slots * self.segment_bytes
        return self.slots * self.segment_bytes if self.storage_bytes is None else self.storage_bytes


_USUAL = Role()
