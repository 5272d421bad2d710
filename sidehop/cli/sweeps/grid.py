"""The jobs of a sweep."""

import hashlib
import pickle
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import product
from math import prod

import msgspec

from emulator.scenario.inputs import prepare
from emulator.scenario.scenario import Scenario
from protocol.errors import BadInput
from sidehop import __version__
from sidehop.cli.comparison import policies_named
from sidehop.cli.options.scenario import ScenarioOptions, field_named, with_options
from sidehop.cli.options.shared import comma_list
from sidehop.cli.options.unused import idle_options
from sidehop.cli.output import warn

MAX_JOBS = 100_000


@dataclass(frozen=True)
class Job:
    point: dict[str, str]
    """The values of the options that vary, as they were typed."""
    policy: str
    seed: int
    scenario: bytes
    """Pickled, without its trace, so that a worker needs none of the files."""
    trace: bytes
    key: str
    """The same for the same run, however the grid or the files' names change."""


def axes_of(texts: Sequence[str], options: ScenarioOptions) -> dict[str, list[str]]:
    axes = {"patience": comma_list(options.patience)} if len(options.patiences_s()) > 1 else {}
    for text in texts:
        name, _, values = text.partition("=")
        name = field_named(name).strip("_").replace("_", "-")
        if name in ("policy", "seed"):
            raise BadInput(f"--vary does not take the {name}; list those with --{name}")
        if name in axes or not comma_list(values):
            raise BadInput(f"cannot vary {text!r}; name each option once, like --vary slots=5,10,20")
        axes[name] = comma_list(values)
    return axes


def jobs_of(options: ScenarioOptions, axes: dict[str, list[str]]) -> Iterator[Job]:
    policies, seeds = policies_named(options.policy), options.seeds()
    if prod(map(len, axes.values())) * len(policies) * len(seeds) > MAX_JOBS:
        raise BadInput(f"that grid has over {MAX_JOBS:,} runs; vary less")
    trace, packed_trace, trace_hash = None, pickle.dumps(None), b""
    said: set[str] = set()
    for values in product(*axes.values()):
        point = dict(zip(axes, values, strict=True))
        chosen = with_options(options, point)
        scenario = chosen.scenario()
        for note in [*idle_options(chosen), *_check(scenario, point, seeds[0])]:
            if note not in said:
                said.add(note)
                warn(note)
        if scenario.trace is not trace:
            trace, packed_trace = scenario.trace, pickle.dumps(scenario.trace)
            trace_hash = _hashed(trace and (trace.meetings, sorted(trace.outside)))
        bare = replace(scenario, trace=None)
        packed, identity = pickle.dumps(bare), _hashed((__version__, trace_hash, bare))
        for seed, policy in product(seeds, policies):
            yield Job(
                point, policy.name, seed, packed, packed_trace, _hashed((identity, policy.name, seed)).hex()
            )


def _check(scenario: Scenario, point: dict[str, str], seed: int) -> list[str]:
    """So that a bad point shows before hours are spent on the others. Returns what the user should know."""
    try:
        return prepare(scenario, seed).notes
    except BadInput as error:
        where = ", ".join(f"{name}={value}" for name, value in point.items())
        raise BadInput(f"with {where}: {error}" if point else str(error)) from error


def _hashed(value: object) -> bytes:
    return hashlib.sha256(msgspec.msgpack.encode(value)).digest()[:16]
