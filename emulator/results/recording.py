"""A run in detail, for its event log and its report."""

from typing import Any, NamedTuple

from msgspec import to_builtins
from msgspec.structs import asdict

from agent.events import Event, RequestOpened
from agent.storage.slots import slots_of
from emulator.results.outcomes import Outcome
from emulator.world.world import World
from protocol.identity import DeviceId

Entry = dict[str, Any]
"""`t`, `node` and `event`, and then that event's own fields."""


class Split(NamedTuple):
    """The storage of all agents at one time."""

    at_s: float
    seed_bytes: int
    relay_bytes: int
    quota_bytes: int


class Recording:
    """Every event of a run, with samples of how its storage was split."""

    def __init__(self) -> None:
        self.entries: list[Entry] = []
        self.splits: list[Split] = []
        self.outcomes: list[Outcome] = []

    def note(self, world: World, node: DeviceId | None, event: str) -> None:
        self.entries.append({"t": world.loop.now(), "node": node, "event": event})

    def add(self, world: World, node: DeviceId, event: Event) -> None:
        fields = {"segment" if name == "digest" else name: value for name, value in asdict(event).items()}
        entry = {"t": world.loop.now(), "node": node, "event": type(event).__name__, **to_builtins(fields)}
        if isinstance(event, RequestOpened):
            entry["seeds"] = world.seeds_of(event.name)
        self.entries.append(entry)

    def sample(self, world: World) -> None:
        seed_bytes = relay_bytes = quota_bytes = 0
        for agent in world.agents.values():
            *_, sizes = slots_of(agent.store, agent.control.segment_bytes)
            seed_bytes += sizes.seed
            relay_bytes += sizes.relay_reserved
            quota_bytes += agent.store.quota_bytes
        self.splits.append(Split(world.loop.now(), seed_bytes, relay_bytes, quota_bytes))
