"""A coordinator and its agents on virtual ports, with verbs for what can happen to them."""

import hashlib
import sqlite3
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing, contextmanager
from dataclasses import replace
from functools import partial
from random import Random

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from agent.agent import Agent
from agent.events import Event
from agent.ports import Payload, Ports
from agent.settings import AgentSettings
from coordinator.content.catalogue import Draft
from coordinator.coordinator import Coordinator
from coordinator.schema import open_state
from coordinator.settings import CoordinatorSettings
from emulator.world.disk import HashingStorage, MemoryJournal, MemoryStorage, StandIn
from emulator.world.files import MemoryDisk
from emulator.world.forwarded import for_an_agent
from emulator.world.links import IDEAL, Links
from emulator.world.loop import VirtualLoop
from emulator.world.passive_seed import PassiveSeed
from emulator.world.peer_link import Air
from emulator.world.uplink import Cost, Modem, Network
from machine.clock import Clock, Timer
from machine.signal import Signal
from protocol.accounting import Ledger, UplinkBytes, total
from protocol.identity import DeviceId, Identity, device_certificate
from protocol.manifest import Digest
from protocol.messages.from_agent import Capacity

Observer = Callable[[DeviceId, Event], None]


class _Lifetime:
    """One process's clock. Its timers end with it."""

    def __init__(self, loop: VirtualLoop) -> None:
        self.now = loop.now
        self.is_over = False
        self._loop = loop

    def call_at(self, when_s: float, callback: Callable[[], object], /) -> Timer:
        return self._loop.call_at(when_s, self._call, callback)

    def _call(self, callback: Callable[[], object]) -> None:
        if not self.is_over:
            callback()


class World:
    """A coordinator and its agents on virtual ports, to be used inside `running()`."""

    def __init__(
        self,
        settings: CoordinatorSettings,
        links: Links,
        seed: int,
        observe: Observer,
        start_s: float = 0.0,
        *,
        real_bytes: bool = False,
        database: sqlite3.Connection | None = None,
    ) -> None:
        self.loop = VirtualLoop(start_s)
        self.air = Air(self.loop, links, Random(f"air {seed}"))
        self.network = Network(self.loop, links)
        self.modems: dict[DeviceId, Modem] = {}
        self.agents: dict[DeviceId, Agent] = {}
        self.uplink_switched: Signal[[DeviceId]] = Signal()
        self.labels: dict[Digest, str] = {}
        """Each segment as `name#index`."""
        self._passive_seeds: dict[DeviceId, PassiveSeed] = {}
        self._real_bytes = real_bytes
        self._hashes: dict[Digest, bytes] = {}
        self._bulletin_parts: dict[bytes, bytes] = {}
        self._former = Ledger()
        self._former_uplinks = UplinkBytes()
        self._clocks: dict[DeviceId, _Lifetime] = {}
        self._settings = settings
        self._seed = seed
        self._observe = observe
        self._key = Ed25519PrivateKey.from_private_bytes(Random(f"key {seed}").randbytes(32))
        self.database = database or open_state(None)
        self._planning_random = Random(f"plan {seed}")
        self._devices: dict[DeviceId, tuple[AgentSettings, Ports]] = {}

    @contextmanager
    def running(self) -> Iterator[None]:
        with closing(self.database), self.loop.running():
            self.start_coordinator()
            try:
                yield
            finally:
                for device in list(self.agents):
                    self.stop_agent(device, crash=True)

    @property
    def coordinator(self) -> Coordinator:
        assert self.network.coordinator, "the coordinator is down"
        return self.network.coordinator

    def start_coordinator(self, clock: Clock | None = None) -> None:
        self.network.attach(
            Coordinator(self._settings, self.database, clock or self.loop, self._planning_random, self._key)
        )

    def stop_coordinator(self) -> None:
        self.coordinator.stop()
        self.network.detach()

    def enrol(
        self,
        device: DeviceId,
        settings: AgentSettings,
        uplink_bytes_per_s: float | None = None,
        *,
        unmetered: bool = False,
    ) -> Agent:
        self.coordinator.fleet.admit(device, device)
        radio = self.air.add(device)
        modem = self.modems[device] = Modem(self.network, device, uplink_bytes_per_s, unmetered=unmetered)
        key = Ed25519PrivateKey.from_private_bytes(Random(f"key {self._seed} {device}").randbytes(32))
        ports = Ports(
            identity=Identity(device, key, device_certificate(self._key, key.public_key(), device)),
            clock=self.loop,
            random=Random(f"agent {self._seed} {device}"),
            discovery=radio,
            peers=radio,
            uplink=modem,
            origin=modem,
            storage=HashingStorage(self.network.published, self._hashes)
            if self._real_bytes
            else MemoryStorage(),
            disk=MemoryDisk(),
            journal=MemoryJournal(self._bulletin_parts),
            observe=partial(self._observe, device),
        )
        self._devices[device] = settings, ports
        return self.start_agent(device)

    def start_agent(self, device: DeviceId, settings: AgentSettings | None = None) -> Agent:
        """Start an agent on the disk that it had."""
        enrolled_with, ports = self._devices[device]
        clock = self._clocks[device] = _Lifetime(self.loop)
        own_ports = self.ports_for_run(device, replace(ports, clock=clock))
        key, policy = self._key.public_key(), for_an_agent(self._settings.policy)
        agent = self.agents[device] = self._make_agent(
            device, lambda given: Agent(settings or enrolled_with, given, key, policy), own_ports
        )
        self.air.radios[device].attach(agent.serving)
        agent.start()
        self.air.renew(device)
        return agent

    def _make_agent(self, device: DeviceId, make: Callable[[Ports], Agent], ports: Ports) -> Agent:
        return make(ports)

    def ports_for_run(self, device: DeviceId, ports: Ports) -> Ports:
        """The ports for one life of an agent. A world with faults overrides this to wrap them."""
        return ports

    def stop_agent(self, device: DeviceId, *, crash: bool = False) -> None:
        """Stop an agent. Its peers lose it, though they stay in range."""
        agent = self.agents.pop(device)
        self.air.radios[device].detach()
        self.air.renew(device)
        if clock := self._clocks.pop(device, None):
            clock.is_over = True
        self.loop.complete(agent.halt() if crash else agent.stop())
        agent.ledger.wasted += agent.transfers.partial_bytes
        self._former = total([self._former, agent.ledger])
        self._former_uplinks.merge(agent.uplink_bytes)

    def set_uplink(self, device: DeviceId, cost: Cost | None) -> None:
        """Give a device an uplink at this cost, or with None take it away. That outlasts its restarts."""
        if (modem := self.modems[device]).cost != cost:
            modem.switch(cost)
            if agent := self.agents.get(device):
                agent.uplink_changed()
            self.uplink_switched.emit(device)

    def is_cut_off(self, device: DeviceId) -> bool:
        """Whether the scenario has taken its uplink away."""
        return self.modems[device].is_down

    def meet(self, a: DeviceId, b: DeviceId) -> None:
        self.air.meet(a, b)

    def part(self, a: DeviceId, b: DeviceId) -> None:
        self.air.part(a, b)

    def add_passive_seed(self, device: DeviceId, quota_bytes: int) -> None:
        fleet, radio = self.coordinator.fleet, self.air.add(device)
        fleet.set_capacity(
            fleet.admit(device, device), Capacity(quota_bytes, False, [], "seed-only", fills=True)
        )
        passive_seed = self._passive_seeds[device] = PassiveSeed()
        radio.listen(passive_seed)
        radio.attach(passive_seed)

    def fill_passive_seeds(self) -> None:
        contents, placement = self.coordinator.catalogue.contents, self.coordinator.seeds.placement
        for device, passive_seed in self._passive_seeds.items():
            digests = [contents[name].manifest.digests[index] for name, index in placement.get(device, ())]
            passive_seed.held = {digest: self.network.published[digest] for digest in digests}

    def seeds_of(self, name: str) -> list[DeviceId]:
        """The devices that would now serve anyone some segment of it."""
        digests = [
            digest for one in self.coordinator.catalogue.lookup(name) for digest in one.manifest.digests
        ]
        seeds = [
            device
            for device, agent in self.agents.items()
            if any(
                agent.store.can_seed(digest) or digest in agent.access_point.segments for digest in digests
            )
        ]
        return seeds + [
            device for device, one in self._passive_seeds.items() if not one.held.keys().isdisjoint(digests)
        ]

    def ledger(self) -> Ledger:
        """The sum of all agents' ledgers, with those of agents that have stopped."""
        return total([self._former, *(agent.ledger for agent in self.agents.values())])

    def uplink_bytes(self) -> UplinkBytes:
        """What all uplinks have carried, with those of agents that have stopped."""
        carried = UplinkBytes()
        for one in (self._former_uplinks, *(agent.uplink_bytes for agent in self.agents.values())):
            carried.merge(one)
        return carried

    def publish(
        self, sizes_bytes: Mapping[str, int], hints: Mapping[str, float] | None = None, edition: str = ""
    ) -> None:
        """Publish made-up content of these sizes. Another `edition` of a name has other bytes."""
        segment_bytes = self.coordinator.catalogue.segment_bytes
        drafts = []
        for name, size_bytes in sizes_bytes.items():
            digests = []
            for index, start in enumerate(range(0, size_bytes, segment_bytes)):
                digest, payload = self._segment(
                    f"{edition}{start} {size_bytes} {name}", min(segment_bytes, size_bytes - start)
                )
                self.network.published[digest], self.labels[digest] = payload, f"{name}#{index}"
                digests.append(digest)
            drafts.append(Draft(name, size_bytes, tuple(digests), hint=(hints or {}).get(name)))
        self.coordinator.catalogue.publish(drafts)

    def _segment(self, identity: str, size_bytes: int) -> tuple[Digest, Payload]:
        """Real bytes go by their stand-in's digest, so that control messages pack to the same lengths."""
        digest = hashlib.sha256(identity.encode()).digest()
        if not self._real_bytes:
            return digest, StandIn.whole(digest, size_bytes)
        data = Random(identity).randbytes(size_bytes)
        self._hashes[digest] = hashlib.sha256(data).digest()
        return digest, data

    @contextmanager
    def free_of_charge(self, *, metered: bool = False) -> Iterator[None]:
        """An instant uplink: for setting up, and unmetered for the first placement."""
        links = self.network.links
        self.network.links, self.network.metered = IDEAL, metered
        try:
            yield
            self.loop.advance(self.loop.now())
        finally:
            self.network.links, self.network.metered = links, True
