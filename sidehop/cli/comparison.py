"""Emulating several policies on the same inputs."""

import logging
import sys
import time
from collections.abc import Callable, Sequence
from itertools import product

from coordinator.policies.interface import Policy
from emulator.results.metrics import Run
from emulator.results.recording import Recording
from emulator.run import emulate
from emulator.scenario.inputs import Inputs, prepare
from emulator.scenario.scenario import Scenario
from emulator.scenario.trial_record import rival_named
from protocol.units import show_count, show_duration
from sidehop.cli.options.shared import comma_list, parsed
from sidehop.cli.output import warn

log = logging.getLogger(__name__)


def policies_named(text: str) -> list[Policy]:
    return [parsed("policy", rival_named, name) for name in comma_list(text.lower()) or [text]]


def compare(
    scenarios: Sequence[Scenario],
    policies: Sequence[Policy],
    seeds: Sequence[int],
    *,
    keep: Callable[[Run, Inputs, Recording], None] | None = None,
    quiet: bool = False,
) -> list[Run]:
    """`keep` gets each run in detail."""

    def say(text: str) -> None:
        if not quiet:
            print(text, file=sys.stderr, flush=True)

    runs: list[Run] = []
    for scenario, seed in product(scenarios, seeds):
        inputs = prepare(scenario, seed)
        for note in () if runs else inputs.notes:
            log.warning("%s", note) if quiet else warn(note)
        counts = {
            "node": inputs.kinds,
            "outside device": inputs.outside,
            "contact": inputs.meetings,
            "request": inputs.workload.asks,
        }
        sizes = ", ".join(
            show_count(len(some), noun) for noun, some in counts.items() if some or noun == "request"
        )
        say(f"seed {seed}, patience {show_duration(scenario.patience_s)}: {sizes}")
        for policy in policies:
            began_s, recording = time.perf_counter(), Recording() if keep else None
            runs.append(emulate(scenario, inputs, policy, seed, recording))
            say(f"  {policy.name} ran in {time.perf_counter() - began_s:.1f} s")
            if keep and recording:
                keep(runs[-1], inputs, recording)
    return runs
