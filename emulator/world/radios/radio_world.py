"""A world whose agents find each other by their radio logic."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from random import Random
from typing import Any

from agent.agent import Agent
from agent.ports import Ports, Sink
from agent.radio.link_activity import LinkActivity
from agent.radio.ports import RadioPorts
from agent.radio.radio_stack import RadioStack
from agent.radio.settings import RadioSettings
from agent.settings import AgentSettings
from emulator.world.peer_link import Radio
from emulator.world.radios.bluetooth import VirtualBluetooth
from emulator.world.radios.model import RadioModel
from emulator.world.radios.usage import RadioFigures, Usage
from emulator.world.radios.wifi import PORT, VirtualWifi
from emulator.world.uplink import Cost
from emulator.world.world import World
from machine.clock import Clock
from protocol.batch import Load
from protocol.errors import Unreachable
from protocol.identity import DeviceId
from protocol.manifest import Digest

FLEET_FINGERPRINT = b"emulated fleet"


class _ServedPeerLink:
    """A `PeerLink` whose calls count as activity at the peer, as its real server has them."""

    def __init__(self, radio: Radio, stacks: dict[DeviceId, RadioStack], usage: Usage) -> None:
        self._radio = radio
        self._stacks = stacks
        self._usage = usage

    def has_none(self, peer: DeviceId, digests: Iterable[Digest]) -> bool:
        return False

    async def pull(self, peer: DeviceId, load: Load, offset_bytes: int, sink: Sink) -> None:
        with self._activity_at(peer).transfer(self._radio.device):
            self._usage.transfer_began(self._radio.device, peer)
            await self._radio.pull(peer, load, offset_bytes, sink)

    def __getattr__(self, question: str) -> Any:
        return partial(self._ask, getattr(self._radio, question))

    async def _ask(self, question: Callable[..., Any], peer: DeviceId, *args: object) -> Any:
        with self._activity_at(peer).call(self._radio.device):
            return await question(peer, *args)

    def _activity_at(self, peer: DeviceId) -> LinkActivity:
        if peer not in self._radio.contacts:
            raise Unreachable(f"peer {peer} has no connection")
        return self._stacks[peer].activity


class RadioWorld(World):
    """Here a meeting only brings two devices in range. What comes of it is up to their `RadioStack`s."""

    def __init__(self, *args: Any, model: RadioModel, **options: Any) -> None:
        """`model` takes the place of the links' discovery delay and set-up time."""
        super().__init__(*args, **options)
        self.air.links = replace(self.air.links, discovery_s=0.0, setup_s=0.0)
        self.model = model
        self._key_random = Random(f"beacon keys {self._seed}")
        self.usage = Usage(self.loop, model)
        self.bluetooth: dict[DeviceId, VirtualBluetooth] = {}
        self.wifi: dict[DeviceId, VirtualWifi] = {}
        self.stacks: dict[DeviceId, RadioStack] = {}
        self._left_behind: dict[DeviceId, Cost | None] = {}
        """The uplink that each device on a hotspot will go back to."""
        self._scanned_before_s = 0.0
        """By the running agents before counting began, less by those that have stopped since."""
        self._carried_before_bytes = 0

    def meet(self, a: DeviceId, b: DeviceId) -> None:
        self._equip(a)
        self._equip(b)
        self.usage.met(a, b, is_promising=self._could_give(a, b) or self._could_give(b, a))
        self.wifi[a].meet(self.wifi[b])
        self.bluetooth[a].meet(self.bluetooth[b])

    def part(self, a: DeviceId, b: DeviceId) -> None:
        self.usage.parted(a, b)
        self.bluetooth[a].part(self.bluetooth[b])
        self.wifi[a].part(self.wifi[b])

    def start_coordinator(self, clock: Clock | None = None) -> None:
        super().start_coordinator(clock)
        # The keys are in control frames, whose packed lengths would otherwise differ from run to run.
        self.coordinator.beacon_keys.draw_secret = self._key_random.randbytes

    def start_agent(self, device: DeviceId, settings: AgentSettings | None = None) -> Agent:
        agent = super().start_agent(device, settings)
        self.stacks[device].start(PORT)
        self.usage.running.set(device, True)
        return agent

    def stop_agent(self, device: DeviceId, *, crash: bool = False) -> None:
        self.loop.complete(self.stacks[device].stop())
        for peer in list(self.wifi[device].connections):
            self.wifi[device].cut(peer)
        super().stop_agent(device, crash=crash)
        self._scanned_before_s -= self.stacks.pop(device).scan_cycle.scanned_s
        self.usage.running.set(device, False)

    def set_uplink(self, device: DeviceId, cost: Cost | None) -> None:
        if device in self._left_behind:
            self._left_behind[device] = cost
        else:
            super().set_uplink(device, cost)

    def is_cut_off(self, device: DeviceId) -> bool:
        return not self._left_behind.get(device) and super().is_cut_off(device)

    def begin_counting(self) -> None:
        self.usage.restart()
        self._scanned_before_s, self._carried_before_bytes = self._scanned_s(), self.air.carried_bytes

    def radio_figures(self) -> RadioFigures:
        return self.usage.figures(
            self._scanned_s() - self._scanned_before_s, self.air.carried_bytes - self._carried_before_bytes
        )

    def radios_of(self, device: DeviceId) -> tuple[RadioSettings, RadioPorts]:
        bluetooth, wifi = self.bluetooth[device], self.wifi[device]
        return self.model.settings, RadioPorts(bluetooth, wifi, wifi, wifi, bluetooth.forecast)

    def new_hardware(self, device: DeviceId, salt: int) -> tuple[VirtualBluetooth, VirtualWifi]:
        wifi = VirtualWifi(self.air, self.model, self.usage, device, partial(self.follow_absence, device))
        if self.model.kind == "network":
            wifi.host = "10." + ".".join(map(str, (len(self.wifi) + 1).to_bytes(3)))
        return VirtualBluetooth(self.loop, self.model, salt), wifi

    def follow_absence(self, device: DeviceId, is_away: bool) -> None:
        """Each device's uplink goes through the adapter that a hotspot takes."""
        self.usage.away.set(device, is_away)
        if is_away and device not in self._left_behind:
            self._left_behind[device] = self.modems[device].cost
            super().set_uplink(device, None)
        elif not is_away and device in self._left_behind:
            super().set_uplink(device, self._left_behind.pop(device))

    def _make_agent(self, device: DeviceId, make: Callable[[Ports], Agent], ports: Ports) -> Agent:
        self._equip(device)
        ports = replace(ports, peers=_ServedPeerLink(self.air.radios[device], self.stacks, self.usage))
        stack = self.stacks[device] = RadioStack(
            *self.radios_of(device), ports, make, device, FLEET_FINGERPRINT
        )
        return stack.agent

    def _equip(self, device: DeviceId) -> None:
        if device not in self.wifi:
            salt = Random(f"radio {self._seed} {device}").getrandbits(60)
            self.bluetooth[device], self.wifi[device] = self.new_hardware(device, salt)

    def _could_give(self, holder: DeviceId, taker: DeviceId) -> bool:
        one, other = self.agents.get(holder), self.agents.get(taker)
        return bool(one and other and one.store.held and not one.store.held.keys().isdisjoint(other.wants))

    def _scanned_s(self) -> float:
        for stack in self.stacks.values():
            stack.scan_cycle.lull.end()
        return sum(stack.scan_cycle.scanned_s for stack in self.stacks.values())
