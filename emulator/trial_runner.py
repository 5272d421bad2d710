"""Playing a field trial again. Nothing is free: seeds fill as they could on the real devices."""

from contextlib import suppress

from coordinator.admin import withdraw
from coordinator.policies.interface import Policy
from coordinator.policies.names import policy_named
from emulator.results.recording import Recording
from emulator.runner import Action, Runner
from emulator.scenario.inputs import Inputs
from emulator.scenario.scenario import Scenario
from emulator.scenario.trial_record import AsRun, Happening
from protocol.errors import BadInput, SidehopError


class TrialRunner(Runner):
    def __init__(
        self, scenario: Scenario, inputs: Inputs, policy: Policy, seed: int, recording: Recording | None
    ) -> None:
        super().__init__(scenario, inputs, policy, seed, recording)
        assert scenario.record
        self._record = scenario.record
        self._hints: dict[str, float] = {}

    def _script(self) -> list[tuple[float, Action, str, str]]:
        return [(one.at_s, Action.HAPPEN, str(at), "") for at, one in enumerate(self._record.happenings)]

    def _join(self, node: str, _: str = "") -> None:
        self._world.enrol(node, self._record.devices[node], unmetered=node in self._record.unmetered)

    def _open(self, *_: str) -> None:
        self._metrics.begin()

    def _happen(self, number: str, _: str) -> None:
        happening = self._record.happenings[int(number)]
        # A record whose start has been forgotten may withdraw or unpin what it never had.
        with suppress(BadInput):
            self._at_device(happening) if happening.node else self._at_coordinator(happening)

    def _at_coordinator(self, happening: Happening) -> None:
        at_s, event, _, name, amount = happening
        if event == "hint":
            self._hints[name] = amount
        elif event == "publish":
            self._world.publish({name: int(amount)}, self._hints, edition=f"{at_s} ")
        elif event == "withdraw":
            withdraw(self._world.coordinator, name)
        elif isinstance(self._policy, AsRun):
            self._world.coordinator.use(policy_named(name))

    def _at_device(self, happening: Happening) -> None:
        _, event, node, name, amount = happening
        if not (agent := self._world.agents.get(node)):
            return
        if event == "request":
            self._request(node, name, amount)
        elif event == "pin":
            self._users[node].spawn(self._pin(node, name))
        elif event == "unpin":
            agent.seed.unpin(name)
        elif event == "rest":
            agent.limits.pause(amount)
        elif event == "revoke":
            self._leave(node, "")

    async def _pin(self, node: str, name: str) -> None:
        with suppress(SidehopError):
            await self._world.agents[node].pin(name, 0.0)
