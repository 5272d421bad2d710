"""Playing a field trial again. Nothing is free: seeds fill as they could on the real devices."""

from contextlib import suppress

from coordinator.admin import withdraw
from coordinator.policies.interface import Policy
from coordinator.policies.names import policy_named
from emulator.results.recording import Recording
from emulator.runner import Action, Runner, Step
from emulator.scenario.inputs import Inputs
from emulator.scenario.scenario import Scenario
from emulator.scenario.trial_record import TrialEvent, follows_trial
from protocol.errors import BadInput, SidehopError


class TrialRunner(Runner):
    """A runner whose devices, content and requests come from a field trial's record."""

    def __init__(
        self, scenario: Scenario, inputs: Inputs, policy: Policy, seed: int, recording: Recording | None
    ) -> None:
        super().__init__(scenario, inputs, policy, seed, recording)
        assert scenario.record
        self._record = scenario.record
        self._hints: dict[str, float] = {}

    def _workload_actions(self) -> list[Step]:
        return [(one.at_s, Action.REPLAY, str(at), "") for at, one in enumerate(self._record.events)]

    def _enrol(self, node: str) -> None:
        self._world.enrol(node, self._record.devices[node], unmetered=node in self._record.unmetered)

    def _open(self, *_: str) -> None:
        self._metrics.begin()

    def _replay(self, number: str, _: str) -> None:
        event = self._record.events[int(number)]
        # A record whose start has been forgotten may withdraw or unpin what it never had.
        with suppress(BadInput):
            self._at_device(event) if event.node else self._at_coordinator(event)

    def _at_coordinator(self, event: TrialEvent) -> None:
        at_s, kind, _, name, amount = event
        if kind == "hint":
            self._hints[name] = amount
        elif kind == "publish":
            self._world.publish({name: int(amount)}, self._hints, edition=f"{at_s} ")
        elif kind == "withdraw":
            withdraw(self._world.coordinator, name)
        elif follows_trial(self._policy):
            self._world.coordinator.use(policy_named(name))

    def _at_device(self, event: TrialEvent) -> None:
        _, kind, node, name, amount = event
        if not (agent := self._world.agents.get(node)):
            return
        if kind == "request":
            self._users.ask(node, name, amount)
        elif kind == "pin":
            self._users.tasks[node].spawn(self._pin(node, name))
        elif kind == "unpin":
            agent.seed.unpin(name)
        elif kind == "pause":
            agent.limits.pause(amount)
        elif kind == "revoke":
            self._leave(node, "")

    async def _pin(self, node: str, name: str) -> None:
        with suppress(SidehopError):
            await self._world.agents[node].pin(name, 0.0)
