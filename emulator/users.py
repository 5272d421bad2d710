"""The people behind the emulated devices, who ask for content until their agent accepts."""

import asyncio
import math
from collections import defaultdict
from collections.abc import Container
from dataclasses import dataclass

from agent.ports import SCRATCH
from agent.requests.request import Target
from emulator.results.metrics import Asked
from emulator.world.world import World
from machine.tasks import Tasks
from protocol.errors import BadInput, Unreachable
from protocol.identity import DeviceId


@dataclass(eq=False)
class Users:
    """Makes the requests of a run, again after a crash or an outage, and keeps a record of each."""

    _world: World
    _with_outages: Container[DeviceId]

    def __post_init__(self) -> None:
        self.asked: list[Asked] = []
        self.tasks: dict[DeviceId, Tasks] = defaultdict(Tasks)
        self._unaccepted: dict[DeviceId, dict[str, Asked]] = defaultdict(dict)
        """By their targets."""
        self._uplink_changes: dict[DeviceId, asyncio.Event] = defaultdict(asyncio.Event)
        self._last_due_s = -math.inf
        self._world.uplink_switched.connect(self._follow_uplink)

    @property
    def are_waiting(self) -> bool:
        """Once all patience has ended, a device with no uplink is not waited for. It may never have one."""
        world = self._world
        waiting = [node for node, targets in self._unaccepted.items() if targets]
        waiting += [node for node, agent in world.agents.items() if agent.subscriber.is_busy]
        if world.loop.now() < self._last_due_s:
            return bool(waiting or self._with_outages)
        return any(not world.is_cut_off(node) for node in waiting)

    def ask(self, node: DeviceId, content: str, patience_s: float) -> None:
        self.asked.append(asked := Asked(node, content, self._world.loop.now(), patience_s))
        self._last_due_s = max(self._last_due_s, asked.due_s)
        # An emulated user looks at a download once and does not keep it.
        self._unaccepted[node][target := f"{SCRATCH}{len(self.asked)}"] = asked
        if node in self._world.agents:
            self.tasks[node].spawn(self._get(asked, target))

    def stop(self, node: DeviceId) -> None:
        self._world.loop.complete(self.tasks.pop(node, Tasks()).stop())

    def resume(self, node: DeviceId) -> None:
        for target, asked in self._unaccepted[node].items():
            self.tasks[node].spawn(self._get(asked, target))

    def leave(self, node: DeviceId) -> None:
        self._unaccepted.pop(node, None)

    def _follow_uplink(self, node: DeviceId) -> None:
        if change := self._uplink_changes.pop(node, None):
            change.set()

    async def _get(self, asked: Asked, target: str) -> None:
        world, node = self._world, asked.node
        while True:
            waited_s = world.loop.now() - asked.at_s if node in self._with_outages else 0.0
            try:
                patience_s = max(0.0, asked.patience_s - waited_s)
                asked.request = (await world.agents[node].get(asked.content, Target(target), patience_s)).id
            except Unreachable:
                # On a very slow uplink the lookup may time out behind a new plan. A user would ask again.
                if world.modems[node].is_down:
                    await self._uplink_changes[node].wait()
                continue
            except BadInput:
                # In a trial's record, it may have been withdrawn just then.
                asked.is_void = not world.coordinator.catalogue.lookup(asked.content)
            del self._unaccepted[node][target]
            return
