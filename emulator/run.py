"""Playing one scenario under one policy."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from enum import IntEnum

from agent.request import Target
from agent.settings import AgentSettings
from agent.signals import Tasks
from coordinator.policies import Policy
from emulator.memory import seldom_collecting
from emulator.metrics import Metrics, Run, since, total
from emulator.scenario import Inputs, Role, Scenario
from emulator.world import World
from protocol.accounting import Ledger
from protocol.errors import Unreachable
from protocol.units import HOUR_S


class _Cue(IntEnum):
    """In the order that they take within one instant, after any deadline that falls on it.

    So a contact that ends as a request is made, or begins as its patience ends, is of no use to it.
    """

    PART = 0
    OPEN = 1
    ASK = 2
    MEET = 3
    PART_AFTER_SIGHTING = 4


def emulate(scenario: Scenario, inputs: Inputs, policy: Policy, seed: int) -> Run:
    settings = scenario.coordinator_settings(policy, inputs.workload.demand)
    metrics = Metrics()
    world: World = World(
        settings,
        scenario.links,
        seed,
        lambda node, event: metrics.observe(world.loop.now(), node, event),
        inputs.start_s,
    )
    with seldom_collecting(), world.running():
        ledger = _Performance(world, scenario, inputs, metrics).play()
        return metrics.result(policy.name, seed, ledger)


class _Performance:
    def __init__(self, world: World, scenario: Scenario, inputs: Inputs, metrics: Metrics) -> None:
        self._world = world
        self._scenario = scenario
        self._inputs = inputs
        self._metrics = metrics
        self._users = Tasks()
        self._asked = 0
        self._before_opening = Ledger()

    def play(self) -> Ledger:
        """Play every cue and let the last request end. Returns the bytes since the first placement."""
        world, scenario = self._world, self._scenario
        settings = AgentSettings(
            quota_bytes=scenario.slots * scenario.segment_bytes,
            fill_budget_bytes=scenario.fill_budget_bytes,
            relay_only=scenario.placement is not None,
        )
        with world.free_of_charge():
            for node in self._inputs.nodes:
                role = scenario.devices.get(node, Role())
                world.enrol(node, replace(settings, kind=role.kind, friends=role.friends))
        act: dict[_Cue, Callable[[str, str], None]] = {
            _Cue.PART: world.air.part,
            _Cue.OPEN: self._open,
            _Cue.ASK: self._ask,
            _Cue.MEET: world.air.meet,
            _Cue.PART_AFTER_SIGHTING: world.air.part,
        }
        advance = world.loop.advance
        for at_s, cue, one, other in self._cues():
            advance(at_s)
            act[cue](one, other)
        while self._metrics.ended < len(self._inputs.workload.asks):
            advance(world.loop.now() + max(HOUR_S, scenario.patience_s / 8))
        return since(self._ledger(), self._before_opening)

    def _cues(self) -> list[tuple[float, _Cue, str, str]]:
        cues = [(self._inputs.opening_s, _Cue.OPEN, "", "")]
        cues += [(at_s, _Cue.ASK, node, content) for at_s, node, content in self._inputs.workload.asks]
        for start_s, end_s, a, b in self._inputs.meetings:
            cues.append((start_s, _Cue.MEET, a, b))
            cues.append((end_s, _Cue.PART if end_s > start_s else _Cue.PART_AFTER_SIGHTING, a, b))
        return sorted(cues)

    def _open(self, *_: str) -> None:
        """Publish, and let the agents fetch the first placement for free."""
        world, scenario = self._world, self._scenario
        with world.free_of_charge():
            world.publish(
                dict.fromkeys(self._inputs.workload.demand, scenario.segments * scenario.segment_bytes),
                scenario.hints,
            )
            for node, content in scenario.placement or ():
                world.loop.complete(world.agents[node].pin(content, 0.0))
            for agent in world.agents.values():
                agent.reports.flush()
            world.loop.advance(world.loop.now())
            world.coordinator.replan()
        self._before_opening = self._ledger()
        self._metrics.d2d_transfers = 0

    def _ask(self, node: str, content: str) -> None:
        async def get(target: str) -> None:
            while True:
                # On a very slow uplink the lookup may time out behind a new plan. A user would ask again.
                with suppress(Unreachable):
                    await self._world.agents[node].get(content, Target(target), self._scenario.patience_s)
                    return

        self._asked += 1
        self._users.spawn(get(str(self._asked)))

    def _ledger(self) -> Ledger:
        return total(agent.ledger for agent in self._world.agents.values())
