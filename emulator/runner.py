"""Playing a scenario's actions in a world, in order."""

import math
from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from enum import IntEnum
from operator import itemgetter

from agent.events import Event
from agent.ports import SCRATCH
from agent.requests.request import Target
from agent.settings import AgentSettings
from coordinator.admin import revoke
from coordinator.policies.interface import Policy
from emulator.results.metrics import Metrics, Run, met_nobody
from emulator.results.recording import Recording
from emulator.scenario.inputs import Inputs
from emulator.scenario.scenario import Scenario
from emulator.world.world import World
from machine.tasks import Tasks
from protocol.errors import BadInput, Unreachable
from protocol.identity import DeviceId
from protocol.units import HOUR_S

SPLIT_SAMPLES = 60


class Action(IntEnum):
    """What a scenario does to its world, in their order within one instant, after any deadline on it.

    So a contact that ends as a request is made, or begins as its patience ends, is of no use to it.
    """

    PART = 0
    LEAVE = 1
    CRASH = 2
    JOIN = 3
    RESTART = 4
    OPEN = 5
    PUBLISH = 6
    SWAP = 7
    ASK = 8
    REPLAY = 9
    MEET = 10
    PART_AFTER_SIGHTING = 11
    SAMPLE = 12


class Runner:
    """Plays one scenario under one policy: it builds the world, acts on it in order, and counts."""

    def __init__(
        self, scenario: Scenario, inputs: Inputs, policy: Policy, seed: int, recording: Recording | None
    ) -> None:
        self._scenario = scenario
        self._inputs = inputs
        self._policy = policy
        self._recording = recording
        self._demand = dict(inputs.workload.demand)
        settings = scenario.coordinator_settings(policy, self._demand)
        self._world = World(
            settings, scenario.links, seed, self._observe, inputs.start_s, real_bytes=scenario.real_bytes
        )
        self._metrics = Metrics(self._world, policy.name, seed, scenario.patience_s, recording)
        self._users: dict[DeviceId, Tasks] = defaultdict(Tasks)
        self._unasked: dict[DeviceId, dict[str, tuple[str, float]]] = defaultdict(dict)
        """What each owner means to request and has not yet had accepted, by its target."""
        self._asked = 0
        self._unpinned: dict[DeviceId, list[str]] = defaultdict(list)
        """What the placement gives each node, from its publication until the node is up to pin it."""
        self._due: dict[float, list[str]] = defaultdict(list)
        """The names to publish at each time. What is older than the opening is published then."""
        for name in self._demand:
            self._due[max(inputs.opening_s, scenario.publication(name).at_s)].append(name)

    def play(self) -> Run:
        """Play every action and let the last request end."""
        world, scenario, inputs = self._world, self._scenario, self._inputs
        handlers: list[Callable[[str, str], None]] = [
            *(world.air.part, self._leave, self._crash, self._join, self._restart, self._open),
            *(self._publish_due, self._swap, self._ask, self._replay),
            *(world.air.meet, world.air.part, self._sample),
        ]
        with world.running():
            for node in inputs.kinds:
                world.air.add(node, scenario.role(node).wifi_bytes_per_s)
            for node in inputs.outside:
                is_empty = scenario.placement or scenario.cold_start
                world.add_passive_seed(node, 0 if is_empty else scenario.quota_bytes(node))
            with world.free_of_charge(metered=True):
                for node in inputs.kinds:
                    joins_s, leaves_s = inputs.stays_s.get(node, (-math.inf, math.inf))
                    if joins_s <= inputs.start_s < leaves_s:
                        self._join(node)
            advance = world.loop.advance
            for at_s, action, one, other in self._actions():
                advance(at_s)
                handlers[action](one, other)
            while any(self._unasked.values()) or any(
                agent.subscriber.is_busy for agent in world.agents.values()
            ):
                advance(world.loop.now() + max(HOUR_S, scenario.patience_s / 8))
            return self._metrics.result(
                met_nobody(inputs.meetings, inputs.workload.asks, scenario.patience_s),
                cold_start=scenario.cold_start or scenario.record is not None,
            )

    def _observe(self, node: DeviceId, event: Event) -> None:
        self._metrics.observe(node, event)

    def _actions(self) -> list[tuple[float, Action, str, str]]:
        inputs, part, sighting, meet = self._inputs, Action.PART, Action.PART_AFTER_SIGHTING, Action.MEET
        actions = [(inputs.opening_s, Action.OPEN, "", "")]
        actions += self._workload_actions()
        actions += [(start_s, meet, a, b) for start_s, _, a, b in inputs.meetings]
        actions += [
            (end_s, part if end_s > start_s else sighting, a, b) for start_s, end_s, a, b in inputs.meetings
        ]
        for node, stay_s in inputs.stays_s.items():
            times = zip(stay_s, (Action.JOIN, Action.LEAVE), strict=True)
            actions += [
                (at_s, action, node, "") for at_s, action in times if inputs.start_s < at_s < math.inf
            ]
        for down_s, up_s, node in inputs.crashes:
            actions += [(down_s, Action.CRASH, node, ""), (up_s, Action.RESTART, node, "")]
        step_s = (inputs.end_s - inputs.opening_s) / SPLIT_SAMPLES
        # Also without a recording, so that the run ends at the same time, after the same control messages.
        actions += [(inputs.opening_s + at * step_s, Action.SAMPLE, "", "") for at in range(SPLIT_SAMPLES)]
        actions.sort(key=itemgetter(1))
        actions.sort(key=itemgetter(0))
        return actions

    def _workload_actions(self) -> list[tuple[float, Action, str, str]]:
        workload = self._inputs.workload
        asks = [(ask.at_s, Action.ASK, ask.node, ask.content) for ask in workload.asks]
        swaps = [(at_s, Action.SWAP, one, other) for at_s, one, other in workload.swaps]
        last_s = max([self._inputs.end_s, *(ask.at_s for ask in workload.asks[-1:])])
        later_s = [at_s for at_s in self._due if self._inputs.opening_s < at_s <= last_s]
        return asks + swaps + [(at_s, Action.PUBLISH, repr(at_s), "") for at_s in later_s]

    def _replay(self, number: str, _: str) -> None:
        raise NotImplementedError("only a trial's record has events to replay")

    def _join(self, node: str, _: str = "") -> None:
        scenario, role = self._scenario, self._scenario.role(node)
        settings = AgentSettings(
            quota_bytes=scenario.quota_bytes(node),
            fill_budget_bytes=scenario.fill_budget_bytes,
            relay_only=scenario.placement is not None,
            kind=self._inputs.kinds[node],
            friends=role.friends,
        )
        self._world.enrol(node, settings, role.uplink_bytes_per_s, unmetered=role.has_free_uplink)

    def _leave(self, node: str, _: str) -> None:
        self._crash(node)
        self._unasked.pop(node, None)
        revoke(self._world.coordinator, node)

    def _crash(self, node: str, _: str = "") -> None:
        if node in self._world.agents:
            self._world.loop.complete(self._users.pop(node, Tasks()).stop())
            self._world.stop_agent(node, crash=True)
            self._note(node, "Stopped")

    def _restart(self, node: str, _: str) -> None:
        device = self._world.coordinator.fleet.devices.get(node)
        if device and not device.revoked and node not in self._world.agents:
            self._note(node, "Restarted")
            self._world.start_agent(node)
            self._pin_placed(node)
            for target in self._unasked[node]:
                self._users[node].spawn(self._get(node, target))

    def _open(self, *_: str) -> None:
        """Publish what is there from the start, and count from here on."""
        names = self._due[self._inputs.opening_s]
        if not self._scenario.cold_start:
            self._place_for_free(names)
        self._metrics.begin()
        if self._scenario.cold_start:
            self._publish(names)

    def _place_for_free(self, names: list[str]) -> None:
        world = self._world
        # A plan leaves what nobody holds to the devices that may use the origin, and for now all may.
        is_mixed = len({one.capacity.fills for one in world.coordinator.fleet.members() if one.can_relay}) > 1
        with world.free_of_charge():
            if is_mixed:
                self._tell_capacities()
            self._publish(names)
            for agent in world.agents.values():
                agent.reports.flush()
            world.loop.advance(world.loop.now())
            world.coordinator.replan()
            world.fill_passive_seeds()
            world.loop.advance(world.loop.now())
            for agent in world.agents.values():
                agent.reports.flush()  # The record of the placement is as free as the placement.
        if is_mixed:
            with world.free_of_charge(metered=True):
                self._tell_capacities()

    def _tell_capacities(self) -> None:
        for agent in self._world.agents.values():
            agent.control.send(agent.seed.capacity())
        self._world.loop.advance(self._world.loop.now())

    def _publish_due(self, at_s: str, _: str) -> None:
        self._publish(self._due[float(at_s)])

    def _publish(self, names: list[str]) -> None:
        """Publish them, and pin them where the placement says."""
        world, scenario = self._world, self._scenario
        sizes_bytes = {name: scenario.publication(name).size_bytes for name in names}
        world.publish(sizes_bytes, scenario.hints)
        for node, name in scenario.placement or ():
            if name in sizes_bytes:
                self._unpinned[node].append(name)
        for node in [node for node in self._unpinned if node in world.agents]:
            self._pin_placed(node)

    def _pin_placed(self, node: DeviceId) -> None:
        contents = self._world.coordinator.catalogue.contents
        if names := self._unpinned.pop(node, None):
            self._world.agents[node].seed.pin([contents[name].signed for name in names], 0.0)

    def _swap(self, one: str, other: str) -> None:
        self._demand[one], self._demand[other] = self._demand[other], self._demand[one]

    def _ask(self, node: str, content: str) -> None:
        self._request(node, content, self._scenario.patience_s)

    def _request(self, node: str, content: str, patience_s: float) -> None:
        self._asked += 1
        # An emulated user looks at a download once and does not keep it.
        self._unasked[node][target := f"{SCRATCH}{self._asked}"] = content, patience_s
        if node in self._world.agents:
            self._users[node].spawn(self._get(node, target))

    async def _get(self, node: DeviceId, target: str) -> None:
        agent, unasked = self._world.agents[node], self._unasked[node]
        while target in unasked:
            # On a very slow uplink the lookup may time out behind a new plan. A user would ask again.
            with suppress(Unreachable):
                with suppress(BadInput):  # In a trial's record, it may have been withdrawn just then.
                    await agent.get(unasked[target][0], Target(target), unasked[target][1])
                del unasked[target]

    def _note(self, node: DeviceId, event: str) -> None:
        if self._recording:
            self._recording.note(self._world, node, event)

    def _sample(self, *_: str) -> None:
        if self._recording:
            self._recording.sample(self._world)
