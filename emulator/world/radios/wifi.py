"""The virtual Wi-Fi: one adapter, which is on a shared network or a direct one, and its connections."""

import asyncio
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager

from agent.ports import ContactListener
from agent.radio.ports import RadioFault, WifiLink
from emulator.world.peer_link import Air
from emulator.world.radios.model import RadioModel
from emulator.world.radios.usage import Usage
from protocol.address import Address
from protocol.direct_link import DirectNetwork, Mode, link_local
from protocol.errors import Unreachable
from protocol.identity import DeviceId

PORT = 7421
INTERFACE = "wlan"


class _Link:
    interface = INTERFACE

    async def dropped(self) -> None:
        await asyncio.Event().wait()


class VirtualWifi:
    """One device's `Wifi`, `Lan` and `Connections`. Wi-Fi reaches just as far as Bluetooth.

    A connection is a contact in the `Air`, which carries the questions and the content.
    """

    def __init__(
        self, air: Air, model: RadioModel, usage: Usage, device: DeviceId, on_away: Callable[[bool], None]
    ) -> None:
        """`on_away` is told when a hotspot takes the adapter, and when the usual network is back."""
        self.host: str | None = None
        """Its address on the shared network, if it is on that."""
        self.network: DirectNetwork | None = None
        self.mode: Mode | None = None
        self.in_range: dict[DeviceId, VirtualWifi] = {}
        self.connections: dict[DeviceId, Address] = {}
        self.device = device
        self._air = air
        self._model = model
        self._usage = usage
        self._on_away = on_away
        self._radio = air.add(device)
        self._direct_host = f"{link_local(device)}%{INTERFACE}"
        self._dialled: set[DeviceId] = set()
        self._is_linked = False
        self._absences = 0

    def meet(self, other: "VirtualWifi") -> None:
        self.in_range[other.device], other.in_range[self.device] = other, self

    def part(self, other: "VirtualWifi") -> None:
        self.cut(other.device)
        del self.in_range[other.device], other.in_range[self.device]

    def cut(self, peer: DeviceId) -> None:
        if self.connections.pop(peer, None):
            other = self.in_range[peer]
            del other.connections[self.device]
            self._dialled.discard(peer)
            other._dialled.discard(self.device)
            self._air.part(self.device, peer)

    def own_host(self) -> str | None:
        return self.host

    def leads_to(self, host: str) -> bool:
        return self.host is not None

    async def modes(self) -> set[Mode]:
        return {"adhoc", "ap", "infrastructure"}

    @asynccontextmanager
    async def linked(self, network: DirectNetwork, mode: Mode) -> AsyncIterator[WifiLink]:
        assert not self._is_linked, "an adapter is on one network at a time"
        self._is_linked = True
        self._usage.link_began(self.device, mode)
        self._note_absence(mode, 1)
        try:
            await self._come_up(network, mode)
            self.network, self.mode = network, mode
            yield _Link()
        finally:
            self.network = self.mode = None
            self._is_linked = False
            for peer in self.peers_on(INTERFACE):
                self.cut(peer)
            self._usage.link_ended(self.device)
            self._air.loop.call_later(self._model.return_s, self._note_absence, mode, -1)

    def listen(self, listener: ContactListener) -> None:
        self._radio.listen(listener)

    def notify(self, peer: DeviceId) -> None:
        self._radio.notify(peer)

    def address_of(self, peer: DeviceId) -> Address | None:
        return self.connections.get(peer)

    def peers_on(self, interface: str) -> list[DeviceId]:
        return [peer for peer, address in self.connections.items() if address.host.endswith(f"%{interface}")]

    async def call(self, peer: DeviceId, address: Address) -> None:
        await asyncio.sleep(self._model.connect_s)
        other = self.in_range.get(peer)
        if not (other and other._answers(self, address)):
            await asyncio.sleep(self._model.no_answer_s - self._model.connect_s)
            raise Unreachable(f"{address}: no answer in time")
        self._dialled.add(peer)
        if peer not in self.connections:
            own_host = self._direct_host if address.host == other._direct_host else self.host
            self.connections[peer], other.connections[self.device] = address, Address(own_host or "", PORT)
            self._usage.connected(self.device, peer)
            self._air.meet(self.device, peer)

    def hang_up(self, peer: DeviceId) -> None:
        """Where each has called the other, the connection lasts until both have hung up."""
        self._dialled.discard(peer)
        if peer in self.connections and self.device not in self.in_range[peer]._dialled:
            self.cut(peer)

    def _answers(self, caller: "VirtualWifi", address: Address) -> bool:
        is_on_link = address.host == self._direct_host and self.network and self.network == caller.network
        return bool(
            self._radio.serving and address.port == PORT and (address.host == self.host or is_on_link)
        )

    async def _come_up(self, network: DirectNetwork, mode: Mode) -> None:
        """A guest tries again until it gives up. Each try needs the hotspot to be there by its end."""
        give_up_s = self._air.loop.now() + self._model.search_s
        await asyncio.sleep(self._model.link_up_s)
        while mode == "infrastructure" and not self._finds_hotspot(network):
            if self._air.loop.now() >= give_up_s:
                raise RadioFault("the hotspot is not there", "it will be tried again")
            await asyncio.sleep(self._model.link_up_s)

    def _finds_hotspot(self, network: DirectNetwork) -> bool:
        return any(one.mode == "ap" and one.network == network for one in self.in_range.values())

    def _note_absence(self, mode: Mode, change: int) -> None:
        """The cell is for a device that has another uplink."""
        if mode != "adhoc":
            self._absences += change
            self._on_away(self._absences > 0)
