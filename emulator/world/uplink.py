"""The virtual uplink: the control channel to the coordinator, and the way to the origin."""

import asyncio
from collections import deque
from collections.abc import Callable
from itertools import takewhile
from typing import Literal

from agent.ports import Channel, Payload, Sink
from coordinator.connection import ConnectionHandler
from coordinator.coordinator import Coordinator
from coordinator.fleet.devices import Device
from emulator.world.links import INSTANT, Antenna, Flow, Links, between
from emulator.world.loop import VirtualLoop
from protocol.batch import Load, segments_of
from protocol.errors import JobFailed, Refused, Unreachable
from protocol.identity import DeviceId
from protocol.manifest import Digest

Cost = Literal["metered", "free"]


class Network:
    """The far side of every uplink."""

    def __init__(self, loop: VirtualLoop, links: Links) -> None:
        self.loop = loop
        self.links = links
        self.metered = True
        self.coordinator: Coordinator | None = None
        """None while it is down, and with it the origin."""
        self.published: dict[Digest, Payload] = {}
        self.origin_bytes = 0

    def attach(self, coordinator: Coordinator) -> None:
        self.coordinator = coordinator

    def detach(self) -> None:
        self.coordinator = None


class Modem:
    """One device's uplink: its control channel, and its way to the origin."""

    def __init__(
        self, network: Network, device: DeviceId, bytes_per_s: float | None = None, *, unmetered: bool = False
    ) -> None:
        self.unmetered = unmetered
        self.is_down = False
        self._network = network
        self._device = device
        self._bytes_per_s = bytes_per_s
        self._antenna: Antenna = {}
        self._channels: dict[_Channel, None] = {}

    @property
    def metered(self) -> bool:
        return self._network.metered and not self.unmetered

    @property
    def cost(self) -> Cost | None:
        return None if self.is_down else "free" if self.unmetered else "metered"

    def switch(self, cost: Cost | None) -> None:
        """With None, all that is under way breaks. A device that has no uplink remembers what it cost."""
        self.is_down = cost is None
        if cost:
            self.unmetered = cost == "free"
        else:
            for channel in list(self._channels):
                channel.cut()
            for flow in list(self._antenna):
                flow.cut()

    async def connect(self) -> Channel:
        coordinator = await self._round_trip()
        return _Channel(self._network, coordinator, coordinator.fleet.member(self._device), self._channels)

    async def pull(self, load: Load, offset_bytes: int, sink: Sink) -> None:
        network, digests = self._network, [segment.digest for segment in segments_of(load)]
        (await self._round_trip()).fleet.member(self._device)
        payloads = [network.published[one] for one in takewhile(network.published.__contains__, digests)]

        def counting(chunk: Payload) -> None:
            network.origin_bytes += len(chunk)
            sink(chunk)

        remainder = list(between(payloads, offset_bytes))
        if network.links.uplink_bytes_per_s == INSTANT:
            for chunk in remainder:
                counting(chunk)
        elif remainder:
            bytes_per_s = self._bytes_per_s or network.links.uplink_bytes_per_s
            flow = Flow(network.loop, [self._antenna], sum(map(len, remainder)), bytes_per_s)
            await flow.carry(remainder, counting)
        if len(payloads) < len(digests):
            raise Refused("the origin does not have that segment")

    async def _round_trip(self) -> Coordinator:
        if (latency_s := self._network.links.uplink_latency_s) and not self.is_down:
            await asyncio.sleep(2 * latency_s)
        if self.is_down:
            raise Unreachable("this device has no uplink")
        if self._network.coordinator is None:
            raise Unreachable("cannot reach the coordinator")
        return self._network.coordinator


class _Wire:
    """One direction of a channel. Frames queue for the uplink's speed, and None closes it."""

    def __init__(self, network: Network, arrive: Callable[[bytes | None], None]) -> None:
        self._network = network
        self._arrive = arrive
        self._free_s = self._last_s = network.loop.now()

    def send(self, frame: bytes | None) -> None:
        loop, links = self._network.loop, self._network.links
        now_s = loop.now()
        start_s = self._free_s if self._free_s > now_s else now_s
        self._free_s = start_s + len(frame or b"") / links.uplink_bytes_per_s
        if (arrival_s := self._free_s + links.uplink_latency_s) > self._last_s:
            self._last_s = arrival_s
        loop.call_at(self._last_s, self._arrive, frame)

    def hang_up(self) -> None:
        self.send(None)


class _Channel:
    def __init__(
        self, network: Network, coordinator: Coordinator, device: Device, uncut: dict["_Channel", None]
    ) -> None:
        """It is in `uncut` for as long as the coordinator's end is open."""
        uncut[self] = None
        self._uncut = uncut
        self._is_cut = False
        self._network = network
        self._coordinator = coordinator
        self._up = _Wire(network, self._reach_coordinator)
        self._down = _Wire(network, self._reach_agent)
        self._handler = ConnectionHandler(coordinator, device, self._down)
        self._inbox: deque[bytes | None] = deque()
        self._arrival: asyncio.Future[None] | None = None

    def send(self, frame: bytes) -> None:
        self._up.send(frame)

    async def receive(self) -> bytes:
        while not self._inbox:
            self._arrival = asyncio.Future(loop=self._network.loop)
            await self._arrival
        if (frame := self._inbox[0]) is None:
            raise Unreachable("the connection closed")
        self._inbox.popleft()
        return frame

    async def close(self) -> None:
        self._up.hang_up()

    def cut(self) -> None:
        """Both ends know at once, and the frames on their way are lost."""
        self._reach_coordinator(None)
        self._reach_agent(None)
        self._is_cut = True

    def _reach_coordinator(self, frame: bytes | None) -> None:
        if self._is_cut:
            return None
        if frame is not None and self._network.coordinator is self._coordinator:
            try:
                return self._handler.receive(frame)
            except JobFailed:
                pass
        self._uncut.pop(self, None)
        self._handler.close()
        return self._down.hang_up()

    def _reach_agent(self, frame: bytes | None) -> None:
        if not self._is_cut:
            self._inbox.append(frame)
            if self._arrival and not self._arrival.done():
                self._arrival.set_result(None)
