"""Playing a scenario's actions in a world, in order."""

import math
from collections import defaultdict
from collections.abc import Callable
from contextlib import nullcontext
from enum import IntEnum
from functools import partial
from operator import itemgetter

from agent.events import Event
from agent.settings import AgentSettings
from coordinator.admin import revoke
from coordinator.policies.interface import Policy
from emulator.results.metrics import Metrics, Run, met_nobody
from emulator.results.recording import Recording
from emulator.scenario.inputs import Inputs
from emulator.scenario.scenario import Scenario
from emulator.users import Users
from emulator.world.radios.radio_world import RadioWorld
from emulator.world.world import World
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
    UPLINK = 5
    OPEN = 6
    PUBLISH = 7
    SWAP = 8
    ASK = 9
    REPLAY = 10
    MEET = 11
    PART_AFTER_SIGHTING = 12
    SAMPLE = 13


Step = tuple[float, Action, str, str]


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
        world_kind = partial(RadioWorld, model=scenario.radios) if scenario.radios else World
        self._world: World = world_kind(
            settings, scenario.links, seed, self._observe, inputs.start_s, real_bytes=scenario.real_bytes
        )
        self._metrics = Metrics(self._world, policy.name, seed, scenario.patience_s, recording)
        with_outages = {node for node, one in inputs.uplinks.items() if None in one.costs}
        self._users = Users(self._world, with_outages)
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
            *(world.part, self._leave, self._crash, self._join, self._restart, self._switch_uplink),
            *(self._open, self._publish_due, self._swap, self._ask, self._replay),
            *(world.meet, world.part, self._sample),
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
            actions, later = self._actions()
            advance = world.loop.advance
            for at_s, action, one, other in actions:
                advance(at_s)
                handlers[action](one, other)
            while self._users.are_waiting:
                until_s = world.loop.now() + max(HOUR_S, scenario.patience_s / 8)
                while later and later[-1][0] <= until_s:
                    at_s, _, node, _ = later.pop()
                    advance(at_s)
                    self._switch_uplink(node)
                advance(until_s)
            return self._metrics.result(
                self._users.asked,
                inputs.uplinks,
                met_nobody(inputs.meetings, inputs.workload.asks, scenario.patience_s),
                cold_start=scenario.cold_start or scenario.record is not None,
            )

    def _observe(self, node: DeviceId, event: Event) -> None:
        self._metrics.observe(node, event)

    def _actions(self) -> tuple[list[Step], list[Step]]:
        """Those of the run, and latest first the changes of uplink that matter only if it goes on."""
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
        changes = [
            (at_s, Action.UPLINK, node, "")
            for node, schedule in inputs.uplinks.items()
            for at_s in schedule.times_s
            if at_s > inputs.start_s
        ]
        last_s = max(map(itemgetter(0), actions))
        actions += [change for change in changes if change[0] <= last_s]
        actions.sort(key=itemgetter(1))
        actions.sort(key=itemgetter(0))
        return actions, sorted((change for change in changes if change[0] > last_s), reverse=True)

    def _workload_actions(self) -> list[Step]:
        workload = self._inputs.workload
        asks = [(ask.at_s, Action.ASK, ask.node, ask.content) for ask in workload.asks]
        swaps = [(at_s, Action.SWAP, one, other) for at_s, one, other in workload.swaps]
        last_s = max([self._inputs.end_s, *(ask.at_s for ask in workload.asks[-1:])])
        later_s = [at_s for at_s in self._due if self._inputs.opening_s < at_s <= last_s]
        return asks + swaps + [(at_s, Action.PUBLISH, repr(at_s), "") for at_s in later_s]

    def _replay(self, number: str, _: str) -> None:
        raise NotImplementedError("only a trial's record has events to replay")

    def _join(self, node: str, _: str = "") -> None:
        """Nobody joins a fleet without reaching its coordinator, so each node does that once."""
        schedule = self._inputs.uplinks.get(node)
        is_offline = schedule and not schedule.cost_at(self._world.loop.now())
        with self._world.free_of_charge(metered=True) if is_offline else nullcontext():
            self._enrol(node)
        self._switch_uplink(node)
        if node in self._unpinned:
            self._pin_placed(node)

    def _switch_uplink(self, node: str, _: str = "") -> None:
        world = self._world
        if node in world.modems and (schedule := self._inputs.uplinks.get(node)):
            cost, had_one = schedule.cost_at(world.loop.now()), not world.is_cut_off(node)
            world.set_uplink(node, cost)
            if had_one != bool(cost):
                self._note(node, "UplinkBack" if cost else "UplinkLost")

    def _enrol(self, node: str) -> None:
        scenario, role = self._scenario, self._scenario.role(node)
        settings = AgentSettings(
            quota_bytes=scenario.quota_bytes(node),
            fill_budget_bytes=scenario.fill_budget_bytes,
            relay_only=scenario.placement is not None,
            kind=self._inputs.kinds[node],
            friends=role.friends,
            upload_cap_bytes=0 if node in self._inputs.selfish else None,
        )
        self._world.enrol(node, settings, role.uplink_bytes_per_s, unmetered=role.has_free_uplink)

    def _leave(self, node: str, _: str) -> None:
        self._crash(node)
        self._users.leave(node)
        self._metrics.note_leaving(node)
        revoke(self._world.coordinator, node)

    def _crash(self, node: str, _: str = "") -> None:
        if node in self._world.agents:
            self._users.stop(node)
            self._world.stop_agent(node, crash=True)
            self._note(node, "Stopped")

    def _restart(self, node: str, _: str) -> None:
        device = self._world.coordinator.fleet.devices.get(node)
        if device and not device.revoked and node not in self._world.agents:
            self._note(node, "Restarted")
            self._world.start_agent(node)
            self._pin_placed(node)
            self._users.resume(node)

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
        world = self._world
        contents, agent = world.coordinator.catalogue.contents, world.agents[node]
        names = self._unpinned.pop(node, [])
        own = {name: contents[name] for name in names if self._scenario.publication(name).author == node}
        if others := [contents[name].signed for name in names if name not in own]:
            agent.seed.pin(others, 0.0)
        if own:
            # Its author has it before that second is over, so the pin never sends for it.
            digests = agent.seed.pin([content.signed for content in own.values()], 1.0)
            world.loop.complete(agent.store.keep({key: world.network.published[key] for key in digests}))

    def _swap(self, one: str, other: str) -> None:
        self._demand[one], self._demand[other] = self._demand[other], self._demand[one]

    def _ask(self, node: str, content: str) -> None:
        self._users.ask(node, content, self._scenario.patience_s)

    def _note(self, node: DeviceId, event: str) -> None:
        if self._recording:
            self._recording.note(self._world, node, event)

    def _sample(self, *_: str) -> None:
        if self._recording:
            self._recording.sample(self._world)
