"""Fitting a log of requests to a trace: its users onto the nodes, and its times onto the span."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from itertools import cycle
from random import Random
from typing import Literal

from emulator.scenario.workload import Ask
from protocol.errors import BadInput
from protocol.identity import DeviceId
from protocol.units import show_count, show_duration

NOBODY = ""
"""The node of a request whose log names no user."""

Kinship = Literal["own", "unknown", "foreign"]
"""Whether a log was written for the trace, may have been, or comes from elsewhere."""
Users = Literal["exact", "spread"]
Times = Literal["exact", "shift", "stretch"]


@dataclass(frozen=True)
class LogFit:
    """How a log's users and times become the trace's. None leaves that to its kinship and its names."""

    kinship: Kinship = "own"
    users: Users | None = None
    times: Times | None = None
    notes: tuple[str, ...] = ()
    """How the log was read."""

    def fitted(
        self,
        asks: list[Ask],
        nodes: Collection[DeviceId],
        people: Sequence[DeviceId],
        span_s: tuple[float, float],
        patience_s: float,
        seed: int,
        notes: list[str],
    ) -> list[Ask]:
        notes += self.notes
        users = self.users or self._usual_users({ask.node for ask in asks}, set(nodes))
        is_within = all(span_s[0] - patience_s <= ask.at_s <= span_s[1] for ask in asks)
        if users == "spread":
            asks = _spread(asks, people, Random(f"users {seed}"), notes)
        elif any(ask.node == NOBODY for ask in asks):
            raise BadInput("--requests has rows with no user; fill them in, or give --request-users spread")
        elif self.kinship != "own":
            notes.append("--requests: its users are taken for the trace's nodes of the same names")
        # A table in the trace's own names is on its clock too, so that wrong times there are refused.
        is_related = users == "exact" and (self.kinship == "unknown" or is_within)
        times = self.times or ("exact" if self.kinship == "own" or is_related else "stretch")
        return asks if times == "exact" else _retimed(asks, times, span_s, patience_s, notes)

    def _usual_users(self, users: set[str], nodes: set[DeviceId]) -> Users:
        if self.kinship == "own" or users <= nodes:
            return "exact"
        shared, strangers = users & nodes, sorted(users - nodes)
        # Numbers coincide by chance, and names do not.
        is_telling = 2 * len(shared) >= len(users) or not all(map(str.isdecimal, shared))
        if self.kinship == "unknown" and is_telling:
            raise BadInput(
                f"--requests names the trace's {min(shared)!r}, but also {strangers[0]!r}, which is no "
                "node of it; correct that, or give --request-users spread to deal all users out, or exact "
                "to keep them"
            )
        return "spread"


def _spread(asks: list[Ask], people: Sequence[DeviceId], random: Random, notes: list[str]) -> list[Ask]:
    if not people:
        raise BadInput("no node is a person, to take the log's requests; change a kind in --devices")
    users = sorted({ask.node for ask in asks} - {NOBODY})
    nodes = dict(zip(random.sample(users, len(users)), cycle(random.sample(people, len(people)))))
    of_all = f"of the trace's {len(people):,} people"
    if users:
        notes.append(
            f"--requests: dealt its {show_count(len(users), 'user')} out to {len(set(nodes.values())):,} "
            f"{of_all}, as the seed draws, such as {users[0]!r} to {nodes[users[0]]!r}; see --request-users"
        )
    if nameless := sum(ask.node == NOBODY for ask in asks):
        notes.append(
            f"--requests: {show_count(nameless, 'request')} had no user, so the seed draws one {of_all} "
            "for each"
        )
    return [ask._replace(node=nodes.get(ask.node) or random.choice(people)) for ask in asks]


def _retimed(
    asks: list[Ask], times: Times, span_s: tuple[float, float], patience_s: float, notes: list[str]
) -> list[Ask]:
    """The last request still has contacts to wait for, as a generated one does."""
    start_s, end_s = span_s
    room_s = max(end_s - start_s - patience_s, (end_s - start_s) / 2)
    first_s = min(ask.at_s for ask in asks)
    lasts_s, onto = max(ask.at_s for ask in asks) - first_s, f"the run's first {show_duration(room_s)}"
    if times == "shift":
        kept = [
            ask._replace(at_s=start_s + (ask.at_s - first_s)) for ask in asks if ask.at_s - first_s <= room_s
        ]
        late = f", and left out {show_count(len(asks) - len(kept), 'request')} after {onto}"
        notes.append(f"--requests: shifted its times to begin with the run{late * (len(kept) < len(asks))}")
        return kept
    if not lasts_s:
        notes.append(f"--requests: all have one time, so they are spaced evenly over {onto}")
        return [ask._replace(at_s=start_s + room_s * at / len(asks)) for at, ask in enumerate(asks)]
    verb = "stretched" if lasts_s < room_s else "squeezed"
    notes.append(f"--requests: {verb} its {show_duration(lasts_s)} onto {onto}; see --request-times")
    return [ask._replace(at_s=start_s + room_s * ((ask.at_s - first_s) / lasts_s)) for ask in asks]
