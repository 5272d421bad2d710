"""One run: a scenario under one policy."""

from coordinator.policies import Policy
from emulator.inputs import Inputs
from emulator.memory import seldom_collecting
from emulator.metrics import Run
from emulator.performance import Performance
from emulator.recording import Recording
from emulator.rerun import Rerun
from emulator.scenario import Scenario
from emulator.trial_record import AsRun
from protocol.errors import BadInput


def emulate(
    scenario: Scenario, inputs: Inputs, policy: Policy, seed: int, recording: Recording | None = None
) -> Run:
    if isinstance(policy, AsRun) and not scenario.record:
        raise BadInput("the policy as-run follows a field trial; give the folder from `sidehop export`")
    with seldom_collecting():
        return (Rerun if scenario.record else Performance)(scenario, inputs, policy, seed, recording).play()
