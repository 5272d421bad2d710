"""The built-in worlds. Each makes a contact trace from a seed."""

import math
from dataclasses import dataclass
from typing import Literal

from coordinator.planning.contact_processes import Pareto
from emulator.traces.generators.campus import campus
from emulator.traces.generators.pairs import meeting_pairs
from emulator.traces.generators.waypoint import random_waypoint
from emulator.traces.trace import MAX_CONTACTS, Trace
from protocol.errors import BadInput, check_range
from protocol.units import DAY_S

Name = Literal["campus", "poisson", "heavy-tailed", "waypoint"]

STRANGERS_A_DAY = 10.0


@dataclass(frozen=True)
class Place:
    """A built-in world and its parameters, from which a trace is generated."""

    name: Name = "campus"
    nodes: int = 100
    buses: int = 0
    stations: int = 0
    friends: int = 6
    friend_rate: float = 2.0
    stranger_rate: float | None = None
    """For one pair, per day. None makes it ten strangers a day, however many there are."""
    shape: float = Pareto.shape
    side_m: float = 2000.0
    range_m: float = 50.0

    def __post_init__(self) -> None:
        check_range(
            "nodes", self.nodes, 2, {"waypoint": 1000, "heavy-tailed": 20_000}.get(self.name, 100_000)
        )
        check_range("buses", self.buses, 0, 1000)
        check_range("stations", self.stations, 0, 1000)
        check_range("friends", self.friends, 0, 1000)
        check_range("friend-rate", self.friend_rate, 0, 1000)
        check_range("stranger-rate", self.stranger_rate or 0, 0, 1000)
        check_range("shape", self.shape, 1.01, 100)
        check_range("side", self.side_m, 10, 1_000_000)
        check_range("range", self.range_m, 0, 1_000_000)
        if (self.buses or self.stations) and self.name != "campus":
            raise BadInput("only the campus has buses and stations; leave out --world, or these")

    def trace(self, span_s: float, seed: int) -> Trace:
        stranger_rate = STRANGERS_A_DAY / self.nodes if self.stranger_rate is None else self.stranger_rate
        a_day = {
            "campus": 10.0 + 4 * bool(self.buses + self.stations),
            "waypoint": self._waypoint_work(),
        }.get(self.name, (self.friends * self.friend_rate + self.nodes * stranger_rate) / 2)
        if self.nodes * a_day * span_s / DAY_S > MAX_CONTACTS:
            raise BadInput(f"this world would take over {MAX_CONTACTS:,} contacts; lower --nodes or --until")
        if self.name == "campus":
            return campus(self.nodes, span_s, seed, self.buses, self.stations)
        if self.name == "waypoint":
            return random_waypoint(self.nodes, span_s, seed, self.side_m, self.range_m)
        shape = self.shape if self.name == "heavy-tailed" else math.inf
        return meeting_pairs(self.nodes, span_s, seed, self.friends, self.friend_rate, stranger_rate, shape)

    def _waypoint_work(self) -> float:
        """A generous guess at a node's contacts in a day: it may meet any other, on any leg of its walk."""
        return self.nodes * max(2.0, 50 * min(1.0, self.range_m / self.side_m))
