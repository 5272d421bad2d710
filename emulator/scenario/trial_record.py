"""A field trial's record, as the emulator replays it."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

from msgspec import Struct

from agent.settings import AgentSettings
from coordinator.policies.interface import Policy
from coordinator.policies.names import policy_named
from coordinator.policies.static import Static
from protocol.identity import DeviceId

Event = Literal["join", "revoke", "hint", "publish", "withdraw", "pin", "unpin", "policy", "rest", "request"]


class AsRun(Static):
    """Each policy in its turn, as in the trial."""

    name = "as-run"


def rival_named(name: str) -> Policy:
    return AsRun() if name.lower() == AsRun.name else policy_named(name)


class Happening(NamedTuple):
    at_s: float
    event: Event
    node: DeviceId
    name: str
    """Of the content, or of the policy."""
    amount: float
    """A size, a hint, a patience or the length of a rest."""


class Measured(Struct):
    requests: int = 0
    segments: int = 0
    offloaded: int = 0
    failure_rate: float | None = None

    def add(self, segments: int, from_origin: int) -> None:
        self.requests += 1
        self.segments += segments
        self.offloaded += segments - from_origin
        self.failure_rate = 1 - self.offloaded / self.segments if self.segments else None


@dataclass(frozen=True)
class TrialRecord:
    devices: dict[DeviceId, AgentSettings]
    unmetered: list[DeviceId]
    happenings: list[Happening]
    """By time."""
    measured: Measured
    by_policy: dict[str, Measured]

    @property
    def own_policy(self) -> str:
        """The one that replays it."""
        names = {one.name for one in self.happenings if one.event == "policy"}
        return names.pop() if len(names) == 1 else AsRun.name
