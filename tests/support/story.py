"""Stories of a few devices, told on the emulator's world."""

from collections import defaultdict
from contextlib import contextmanager
from itertools import combinations

import numpy as np
from msgspec.structs import astuple

from agent.requests.request import Target
from agent.settings import AgentSettings
from coordinator.planning.problem import Allocation
from coordinator.policies.paper import Paper
from coordinator.settings import CoordinatorSettings
from emulator.world.links import IDEAL, Links
from emulator.world.world import World
from protocol import wire
from protocol.units import HOUR_S

SEGMENT = 2_000_000
# A segment takes two seconds between peers, and four from the origin.
SLOW = Links(discovery_s=0, setup_s=0, wifi_bytes_per_s=1e6, uplink_bytes_per_s=5e5, uplink_latency_s=0)


def bare_settings(policy, **settings):
    """With no relay reserve and no record, unless the test asks for them."""
    return CoordinatorSettings(policy, **{"relay_reserve": 0.0, "records_s": None} | settings)


class Dictated(Paper):
    """A plan that the test sets: the same seeds and relays for every segment."""

    def __init__(self, seeds=0, relays=1):
        self.seeds, self.relays = seeds, relays

    def allocate(self, problem):
        return Allocation(np.full_like(problem.pinned, self.seeds), np.full_like(problem.pinned, self.relays))


class Story:
    world_kind = World

    def __init__(self, policy, links, database=None, start_s=0.0, **settings):
        self.events = defaultdict(list)
        self.world = self.world_kind(
            bare_settings(policy, **settings),
            links,
            1,
            lambda node, event: self.events[node].append(event),
            start_s,
            database=database,
        )
        self._targets = 0

    def __getitem__(self, device):
        return self.world.agents[device]

    def add(self, *devices, slots=10, **settings):
        for device in devices:
            self.world.enrol(device, AgentSettings(slots * SEGMENT, **settings))
        self.wait(1)

    def publish(self, **segments):
        self.world.publish({name: int(count * SEGMENT) for name, count in segments.items()})
        self.wait(1)

    def pin(self, device, name):
        with self.world.free_of_charge():
            self.do(self[device].pin(name, 0))
        self.wait(1)

    def get(self, device, name, patience_s=HOUR_S, **terms):
        self._targets += 1
        request = self.do(self[device].get(name, Target(f"file {self._targets}"), patience_s, **terms))
        self.wait(0)
        return request

    def do(self, work):
        return self.world.loop.complete(work)

    def wait(self, duration_s):
        self.world.loop.advance(self.world.loop.now() + duration_s)

    def meet(self, a, b, for_s=1):
        """A contact. With `for_s=None` it stays up."""
        self.world.air.meet(a, b)
        self.wait(for_s or 0)
        if for_s is not None:
            self.part(a, b)

    def part(self, a, b):
        self.world.air.part(a, b)
        self.wait(0)

    def cut(self, *devices):
        """They lose their uplinks."""
        for device in devices:
            self.world.set_uplink(device, None)
        self.wait(0)

    def restore(self, *devices):
        """Each gets back the uplink that it had."""
        for device in devices:
            self.world.set_uplink(device, "free" if self.world.modems[device].unmetered else "metered")
        self.wait(0)

    def restart(self, device, settings=None):
        for peer in list(self.world.air.radios[device].contacts):
            self.world.air.part(device, peer)
        self.world.stop_agent(device)
        self.world.start_agent(device, settings)
        self.wait(0)

    def rows(self, query):
        return self.world.coordinator.database.execute(query).fetchall()

    def relay_slots_used(self):
        """By the coordinator's count, for the devices that use any."""
        requests = self.world.coordinator.requests
        return {
            one: slots for one in self.world.coordinator.fleet.devices if (slots := requests.slots_used(one))
        }

    def digests(self, name):
        return self.world.coordinator.catalogue.contents[name].manifest.digests

    def disk(self, device):
        return self[device].ports.storage.segments

    def told(self, device, kind):
        return [event for event in self.events[device] if isinstance(event, kind)]

    def unaccounted_bytes(self):
        """What the links carried, less what the agents' ledgers and partial segments explain."""
        explained = sum(
            sum(astuple(agent.ledger))
            - agent.ledger.local
            - agent.ledger.control
            + agent.transfers.partial_bytes
            for agent in self.world.agents.values()
        )
        return self.world.air.carried_bytes + self.world.network.origin_bytes - explained


@contextmanager
def story(policy=None, links=IDEAL, kind=Story, **settings):
    told = kind(policy or Dictated(), links, **settings)
    with told.world.running():
        yield told


def introduce(s, segments=3, *, with_bulletin=True):
    """A seed that has pinned `film`, and a subscriber, `sub`, who has met its friend."""
    if not with_bulletin:
        s.world.coordinator.bulletins.announce = lambda device: None
    s.add("seed", "friend")
    s.add("sub", slots=0)
    s.publish(film=segments)
    s.pin("seed", "film")
    s.meet("sub", "friend")


def room(s, *devices, **settings):
    """Devices that all stay in range of each other."""
    s.add(*devices, **settings)
    for pair in combinations(devices, 2):
        s.meet(*pair, None)


def contacts_on_file(s, observer):
    """As (peer, start, end)."""
    rows = s.world.coordinator.database.execute(
        "SELECT contacts FROM sightings WHERE observer = ?", [observer]
    )
    return [contact for (contacts,) in rows for contact in wire.decode_any(contacts, list)]
