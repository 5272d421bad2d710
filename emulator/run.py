"""One run: a scenario under one policy."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager

from coordinator.policies.interface import Policy
from emulator.results.metrics import Run
from emulator.results.recording import Recording
from emulator.runner import Runner
from emulator.scenario.inputs import Inputs
from emulator.scenario.scenario import Scenario
from emulator.scenario.trial_record import AsRun
from emulator.trial_runner import TrialRunner
from protocol.errors import BadInput


def emulate(
    scenario: Scenario, inputs: Inputs, policy: Policy, seed: int, recording: Recording | None = None
) -> Run:
    if isinstance(policy, AsRun) and not scenario.record:
        raise BadInput("the policy as-run follows a field trial; give the folder from `sidehop export`")
    with seldom_collecting():
        return (TrialRunner if scenario.record else Runner)(scenario, inputs, policy, seed, recording).play()


@contextmanager
def seldom_collecting() -> Iterator[None]:
    """Reading and running make few cycles, and by default the collector would walk the trace often."""
    thresholds = gc.get_threshold()
    gc.set_threshold(1_000_000, *thresholds[1:])
    try:
        yield
    finally:
        gc.set_threshold(*thresholds)
