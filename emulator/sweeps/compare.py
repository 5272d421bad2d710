"""Emulating several policies on the same inputs."""

import logging
import time
from collections.abc import Callable, Sequence
from itertools import product

from coordinator.policies.interface import Policy
from emulator.results.metrics import Run
from emulator.results.recording import Recording
from emulator.run import emulate
from emulator.scenario.inputs import Inputs, prepare
from emulator.scenario.scenario import Scenario


class Progress:
    """Told how a comparison is going. This one logs the warnings; a subclass may show more."""

    def warn(self, note: str) -> None:
        logging.getLogger("sidehop").warning("%s", note)

    def prepared(self, scenario: Scenario, seed: int, inputs: Inputs) -> None:
        """Each policy is about to run on these inputs."""

    def finished(self, run: Run, took_s: float) -> None:
        """One policy has run."""


def compare(
    scenarios: Sequence[Scenario],
    policies: Sequence[Policy],
    seeds: Sequence[int],
    progress: Progress,
    keep: Callable[[Run, Inputs, Recording], None] | None = None,
    *,
    warns: bool = True,
) -> list[Run]:
    """A run for each scenario, seed and policy. `keep` is given each one in detail."""
    runs: list[Run] = []
    for scenario, seed in product(scenarios, seeds):
        inputs = prepare(scenario, seed)
        for note in inputs.notes if warns and not runs else ():
            progress.warn(note)
        progress.prepared(scenario, seed, inputs)
        for policy in policies:
            began_s, recording = time.perf_counter(), Recording() if keep else None
            runs.append(emulate(scenario, inputs, policy, seed, recording))
            progress.finished(runs[-1], time.perf_counter() - began_s)
            if keep and recording:
                keep(runs[-1], inputs, recording)
    return runs
