"""A field trial's record, as the emulator replays it."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

from msgspec import Struct

from agent.settings import AgentSettings
from coordinator.policies.interface import Policy
from coordinator.policies.names import policy_named
from coordinator.policies.static import Static
from emulator.scenario.uplinks import UplinkSchedule
from protocol.identity import DeviceId

EventKind = Literal[
    "join", "revoke", "hint", "publish", "withdraw", "pin", "unpin", "policy", "pause", "request"
]


class AsRun(Static):
    """Each policy in its turn, as in the trial."""

    name = "as-run"


def follows_trial(policy: Policy) -> bool:
    return isinstance(policy, AsRun)


def rival_named(name: str) -> Policy:
    return AsRun() if name.lower() == AsRun.name else policy_named(name)


class TrialEvent(NamedTuple):
    """One thing that a device or the organiser did in a field trial."""

    at_s: float
    kind: EventKind
    node: DeviceId
    name: str
    """Of the content, or of the policy."""
    amount: float
    """A size, a hint, a patience or the length of a pause."""


class Measured(Struct):
    """The requests that real devices finished, and how many of their segments were offloaded."""

    requests: int = 0
    segments: int = 0
    offloaded: int = 0
    failure_rate: float | None = None

    def add(self, segments: int, failed: int) -> None:
        self.requests += 1
        self.segments += segments
        self.offloaded += segments - failed
        self.failure_rate = 1 - self.offloaded / self.segments if self.segments else None


@dataclass(frozen=True)
class TrialRecord:
    """A field trial's devices and events, with what was measured in it."""

    devices: dict[DeviceId, AgentSettings]
    unmetered: list[DeviceId]
    events: list[TrialEvent]
    """By time."""
    measured: Measured
    by_policy: dict[str, Measured]
    uplinks: dict[DeviceId, UplinkSchedule]
    """Of the devices that had outages."""

    @property
    def own_policy(self) -> str:
        """The name of the policy that replays the trial as it was run."""
        names = {one.name for one in self.events if one.kind == "policy"}
        return names.pop() if len(names) == 1 else AsRun.name
