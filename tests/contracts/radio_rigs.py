"""The radio ports of two devices: the virtual ones, and the real adapters.

Those talk over a real bus to stand-ins for bluetoothd and NetworkManager. The radio lab has the real ones.
"""

import asyncio
from contextlib import closing, nullcontext
from types import SimpleNamespace

from dbus_fast import BusType, Message, Variant
from dbus_fast.aio import MessageBus

from agent.adapters.bluetooth.bluez import Bluez
from agent.adapters.wifi.lan import SystemLan
from agent.adapters.wifi.network_manager import NetworkManagerWifi
from agent.adapters.wifi.wifi_device import NM
from agent.journal_table import JournalTable
from emulator.world.disk import MemoryJournal
from emulator.world.radios.bluetooth import VirtualBluetooth
from emulator.world.radios.model import RadioModel
from emulator.world.radios.usage import Usage
from emulator.world.radios.wifi import PORT, VirtualWifi
from protocol.address import Address
from tests.agent.adapters.test_network_manager import Manager, variants
from tests.support.real import agent_in, coordinator_in

OBJECTS = "org.freedesktop.DBus.ObjectManager"
ADAPTERS = ("/org/bluez/hci0", "/org/bluez/hci1")
FAILED = 4


class Bluetoothd:
    """Two adapters. While one scans, it is told again and again of what the other advertises."""

    def __init__(self, bus):
        self.are_in_range = self.are_powered = True
        self._bus, self._adverts, self._scanning, self._on_air = bus, {}, set(), set()

    def answer(self, call):
        if call.member == "GetManagedObjects":
            return Message.new_method_return(
                call, "a{oa{sa{sv}}}", [{one: self._of(one) for one in ADAPTERS}]
            )
        if call.member == "RegisterAdvertisement":
            self._adverts[call.path] = call.sender, call.body[0]
            self._on_air.add(call.path)
        elif call.member == "UnregisterAdvertisement":
            del self._adverts[call.path]
            self._on_air.discard(call.path)
        elif call.member == "StartDiscovery":
            self._scanning.add(call.path)
        elif call.member == "StopDiscovery":
            self._scanning.remove(call.path)
        elif call.member != "SetDiscoveryFilter":
            return None
        return Message.new_method_return(call)

    def switch_off(self):
        """The adverts stay listed, but the controllers lose them."""
        self.are_powered = False
        self._on_air.clear()

    async def run(self):
        while True:
            await asyncio.sleep(0.01)
            for listener, sender in (ADAPTERS, ADAPTERS[::-1]):
                if self.are_in_range and listener in self._scanning and sender in self._on_air:
                    await self._tell(listener, *self._adverts[sender])

    async def _tell(self, listener, owner, path):
        asking = (owner, path, "org.freedesktop.DBus.Properties", "GetAll")
        reply = await self._bus.call(Message(*asking, signature="s", body=["org.bluez.LEAdvertisement1"]))
        if not reply.error_name:
            device = variants({"Address": "02:00:00:00:00:01", "Alias": "peer", "Adapter": listener})
            device |= {"UUIDs": reply.body[0]["ServiceUUIDs"], "RSSI": Variant("n", -60)}
            body = [f"{listener}/dev_02_00_00_00_00_01", {"org.bluez.Device1": device}]
            await self._bus.send(Message.new_signal("/", OBJECTS, "InterfacesAdded", "oa{sa{sv}}", body))

    def _of(self, path):
        slots = {"SupportedInstances": 1, "ActiveInstances": int(path in self._adverts)}
        return {
            "org.bluez.Adapter1": variants(
                {"Address": path, "Powered": self.are_powered, "Roles": ["central"]}
            ),
            "org.bluez.LEAdvertisingManager1": variants(slots),
        }


class LonelyManager(Manager):
    """There is no hotspot to join."""

    def AddAndActivateConnection2(self, call):
        reply = super().AddAndActivateConnection2(call)
        if call.body[0]["802-11-wireless"]["mode"].value == "infrastructure":
            self.state = FAILED
        return reply


class RealRadios:
    quiet_s = 0.1
    """Long enough for what would be heard to have been heard."""

    def __init__(self, stack, folder):
        self._stack, self._folder = stack, folder

    async def bluetooths(self):
        bus = await self._own("org.bluez")
        self.daemon = Bluetoothd(bus)
        bus.add_message_handler(self.daemon.answer)
        self._stack.callback(asyncio.ensure_future(self.daemon.run()).cancel)
        return [self._stack.enter_context(closing(Bluez(name))) for name in ("hci0", "hci1")]

    def part(self):
        self.daemon.are_in_range = False

    async def wifi(self):
        (await self._own(NM)).add_message_handler(LonelyManager().answer)
        server = SimpleNamespace(host="fe80::1", serving_on=nullcontext)
        return NetworkManagerWifi(None, 6, JournalTable(MemoryJournal(), "displaced", str), server)

    async def on_a_network(self):
        enter = self._stack.enter_async_context
        service = await enter(coordinator_in(self._folder / "coordinator"))
        agents = [await enter(agent_in(self._folder / name, service)) for name in "ab"]
        return [
            SimpleNamespace(
                id=one.membership.device,
                lan=SystemLan(one.address.host),
                connections=one.running.connections,
                address=one.address,
            )
            for one in agents
        ]

    async def _own(self, name):
        bus = await MessageBus(bus_type=BusType.SYSTEM).connect()
        self._stack.callback(bus.disconnect)
        await bus.request_name(name)
        return bus


class VirtualRadios:
    quiet_s = 5

    def __init__(self, story):
        story.add("a", "b")
        self._world, self._model = story.world, RadioModel()

    async def bluetooths(self):
        self._pair = [VirtualBluetooth(self._world.loop, self._model, salt) for salt in (1, 2)]
        self._pair[0].meet(self._pair[1])
        return self._pair

    def part(self):
        self._pair[0].part(self._pair[1])

    async def wifi(self, device="a"):
        usage = Usage(self._world.loop, self._model)
        return VirtualWifi(self._world.air, self._model, usage, device, lambda is_away: None)

    async def on_a_network(self):
        one, other = await self.wifi("a"), await self.wifi("b")
        one.host, other.host = "192.0.2.1", "192.0.2.2"
        one.meet(other)
        return [
            SimpleNamespace(id=wifi.device, lan=wifi, connections=wifi, address=Address(wifi.host, PORT))
            for wifi in (one, other)
        ]
