"""One run: a scenario under one policy, with the garbage collector held back meanwhile."""

import gc
import logging
from collections.abc import Iterator
from contextlib import contextmanager

from coordinator.policies.interface import Policy
from emulator.results.metrics import Run
from emulator.results.recording import Recording
from emulator.runner import Runner
from emulator.scenario.inputs import Inputs
from emulator.scenario.scenario import Scenario
from emulator.scenario.trial_record import follows_trial
from emulator.trial_runner import TrialRunner
from protocol.errors import BadInput


def emulate(
    scenario: Scenario, inputs: Inputs, policy: Policy, seed: int, recording: Recording | None = None
) -> Run:
    """Play the inputs that `prepare` made of the scenario. A `recording` is filled with the details."""
    if follows_trial(policy) and not scenario.record:
        raise BadInput("the policy as-run follows a field trial; give the folder from `sidehop export`")
    with seldom_collecting(), _quiet_radios():
        return (TrialRunner if scenario.record else Runner)(scenario, inputs, policy, seed, recording).play()


@contextmanager
def _quiet_radios() -> Iterator[None]:
    """A failed hotspot is a warning to a device's owner, and here only something to count."""
    log = logging.getLogger("agent.radio")
    level = log.level
    log.setLevel(logging.ERROR)
    try:
        yield
    finally:
        log.setLevel(level)


@contextmanager
def seldom_collecting() -> Iterator[None]:
    """Collect garbage seldom: reading and running make few cycles, and each collection walks the trace."""
    thresholds = gc.get_threshold()
    gc.set_threshold(1_000_000, *thresholds[1:])
    try:
        yield
    finally:
        gc.set_threshold(*thresholds)
