"""The jobs of a sweep."""

import hashlib
import pickle
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import NamedTuple

import msgspec

from coordinator.policies.interface import Policy
from emulator.scenario.inputs import prepare
from emulator.scenario.scenario import Scenario
from protocol import __version__
from protocol.errors import BadInput

Point = dict[str, str]
"""The values of the options that vary, as they were typed."""


class Rival(NamedTuple):
    """One of the policies that are compared."""

    policy: Policy
    make: Callable[[], Policy]
    """Makes it again in a worker, to which it is pickled."""
    code: bytes = b""
    """A hash of the user's file that it came from, so that an edit does not resume with the old runs."""


@dataclass(frozen=True)
class Job:
    """One run of a sweep, packed for a worker."""

    point: Point
    policy: str
    make_policy: Callable[[], Policy]
    seed: int
    scenario: bytes
    """Pickled, without its trace, so that a worker needs none of the files."""
    trace: bytes
    key: str
    """The same for the same run, however the grid or the files' names change."""


def jobs_of(
    points: Iterable[tuple[Point, Scenario]], rivals: Sequence[Rival], seeds: Sequence[int]
) -> Iterator[Job]:
    trace, packed_trace, trace_hash = None, pickle.dumps(None), b""
    for point, scenario in points:
        if scenario.trace is not trace:
            trace, packed_trace = scenario.trace, pickle.dumps(scenario.trace)
            trace_hash = _hashed(
                trace and (trace.meetings, sorted(trace.outside), trace.nodes, trace.start_s, trace.end_s)
            )
        bare = replace(scenario, trace=None)
        packed, identity = pickle.dumps(bare), _hashed((__version__, trace_hash, bare))
        for seed, (policy, make, code) in product(seeds, rivals):
            key = _hashed((identity + code, policy.name, seed)).hex()
            yield Job(point, policy.name, make, seed, packed, packed_trace, key)


def check_point(point: Point, scenario: Scenario, seed: int) -> list[str]:
    """Refuse a bad point before hours are spent on the others. Returns the warnings about a good one."""
    try:
        return prepare(scenario, seed).notes
    except BadInput as error:
        where = ", ".join(f"{name}={value}" for name, value in point.items())
        raise BadInput(f"with {where}: {error}" if point else str(error)) from error


def _hashed(value: object) -> bytes:
    return hashlib.sha256(msgspec.msgpack.encode(value)).digest()[:16]
