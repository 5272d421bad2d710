"""A coordinator and its agents on virtual ports, with verbs for what can happen to them."""

import hashlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing, contextmanager
from functools import partial
from random import Random

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from agent.device import Agent
from agent.events import Event
from agent.ports import Ports
from agent.settings import AgentSettings
from coordinator.catalogue import Draft
from coordinator.hub import Coordinator
from coordinator.schema import open_state
from coordinator.settings import CoordinatorSettings
from emulator.cellular import Modem, Network
from emulator.disk import MemoryJournal, MemoryOutputs, MemoryStorage, StandIn
from emulator.links import IDEAL, Links
from emulator.loop import VirtualLoop
from emulator.radio import Air, Radio
from protocol.identity import DeviceId
from protocol.units import DAY_S

Observer = Callable[[DeviceId, Event], None]


class World:
    """Use inside `running()`."""

    def __init__(
        self, settings: CoordinatorSettings, links: Links, seed: int, observe: Observer, start_s: float = 0.0
    ) -> None:
        self.loop = VirtualLoop(start_s)
        self.air = Air(self.loop, links, Random(f"air {seed}"))
        self.network = Network(self.loop, links)
        self.agents: dict[DeviceId, Agent] = {}
        self._settings = settings
        self._seed = seed
        self._observe = observe
        self._key = Ed25519PrivateKey.from_private_bytes(Random(f"key {seed}").randbytes(32))
        self._database = open_state(None)
        self._planning_random = Random(f"plan {seed}")
        self._devices: dict[DeviceId, tuple[AgentSettings, Ports]] = {}

    @contextmanager
    def running(self) -> Iterator[None]:
        with closing(self._database), self.loop.running():
            self.start_coordinator()
            try:
                yield
            finally:
                for device in list(self.agents):
                    self.stop_agent(device)

    @property
    def coordinator(self) -> Coordinator:
        assert self.network.coordinator, "the coordinator is down"
        return self.network.coordinator

    def start_coordinator(self) -> None:
        self.network.coordinator = Coordinator(
            self._settings, self._database, self.loop, self._planning_random, self._key
        )

    def stop_coordinator(self) -> None:
        self.coordinator.stop()
        self.network.coordinator = None

    def enrol(self, device: DeviceId, settings: AgentSettings) -> Agent:
        self.coordinator.fleet.invite(device.encode(), DAY_S)
        self.coordinator.fleet.redeem(device.encode(), device, device)
        radio, modem = Radio(self.air, device), Modem(self.network, device)
        ports = Ports(
            clock=self.loop,
            random=Random(f"agent {self._seed} {device}"),
            discovery=radio,
            peers=radio,
            uplink=modem,
            origin=modem,
            storage=MemoryStorage(),
            outputs=MemoryOutputs(),
            journal=MemoryJournal(),
            observe=partial(self._observe, device),
        )
        self._devices[device] = settings, ports
        return self.start_agent(device)

    def start_agent(self, device: DeviceId, settings: AgentSettings | None = None) -> Agent:
        """Start an agent on the disk that it had."""
        enrolled_with, ports = self._devices[device]
        agent = self.agents[device] = Agent(settings or enrolled_with, ports, self._key.public_key())
        self.air.radios[device].serving = agent.serving
        agent.start()
        return agent

    def stop_agent(self, device: DeviceId) -> None:
        """Stop an agent, which ends its contacts."""
        radio = self.air.radios[device]
        for peer in list(radio.contacts):
            self.air.part(device, peer)
        radio.listener = radio.serving = None
        self.loop.complete(self.agents.pop(device).stop())

    def publish(self, sizes_bytes: Mapping[str, int], hints: Mapping[str, float] | None = None) -> None:
        segment_bytes = self.coordinator.catalogue.segment_bytes
        drafts = []
        for name, size_bytes in sizes_bytes.items():
            digests = []
            for start in range(0, size_bytes, segment_bytes):
                digest = hashlib.sha256(f"{start} {size_bytes} {name}".encode()).digest()
                self.network.published[digest] = StandIn.whole(digest, min(segment_bytes, size_bytes - start))
                digests.append(digest)
            drafts.append(Draft(name, size_bytes, tuple(digests), hint=(hints or {}).get(name)))
        self.coordinator.catalogue.publish(drafts)

    @contextmanager
    def free_of_charge(self) -> Iterator[None]:
        """An instant, unmetered uplink: for setting up, and for the first placement."""
        links = self.network.links
        self.network.links, self.network.metered = IDEAL, False
        try:
            yield
            self.loop.advance(self.loop.now())
        finally:
            self.network.links, self.network.metered = links, True
