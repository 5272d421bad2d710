"""Leaving a network and going back, against a stand-in for NetworkManager on a real bus.

The lab's `service` and `hotspot` stories do the same with the real one.
"""

import asyncio
import getpass
import sys
from contextlib import asynccontextmanager, nullcontext
from types import SimpleNamespace

import pytest

if sys.platform != "linux":
    pytest.skip("NetworkManager is for Linux", allow_module_level=True)

from dbus_fast import BusType, Message, Variant
from dbus_fast.aio import MessageBus

from agent.adapters.wifi import way_back
from agent.adapters.wifi.network_manager import NetworkManagerWifi, profile
from agent.adapters.wifi.wifi_device import NM, PERMISSIONS, PROFILE_NAME
from agent.journal_table import JournalTable
from agent.radio.ports import RadioFault
from emulator.world.disk import MemoryJournal
from machine.tasks import Tasks
from protocol import direct_link
from sidehop.doctor.wifi import check_wifi
from tests.support.real import eventually

HOTSPOT = direct_link.hotspot(bytes(16), 1, 1)
SECURITY = "802-11-wireless-security"


def variants(values):
    kinds = {str: "s", int: "u", bool: "b", list: "as"}
    return {name: Variant(kinds[type(value)], value) for name, value in values.items()}


class Manager:
    """An adapter that is on the network `home`, and perhaps a spare one that is on a direct link."""

    def __init__(self):
        self.on, self.state, self.tries, self.looks = "home", 2, 0, 0
        self.settings = {"connection": {}, "802-11-wireless": {}, SECURITY: {"key-mgmt": "wpa-psk"}}
        self.flags, self.in_range, self.can_rejoin, self.errors = 0, True, True, {}
        self.devices = ["/wlan0"]

    def answer(self, call):
        if error := self.errors.get(call.member):
            return Message.new_error(call, f"{NM}.{error}", error)
        method = getattr(self, call.member or "", None)
        return method and Message.new_method_return(call, *method(call))

    def GetPermissions(self, call):
        return "a{ss}", [dict.fromkeys(PERMISSIONS, "yes")]

    def GetDevices(self, call):
        return "ao", [self.devices]

    def GetDeviceByIpIface(self, call):
        self.looks += 1
        return "o", ["/wlan0"]

    def GetConnectionByUuid(self, call):
        return "o", ["/home"]

    def GetSettings(self, call):
        return "a{sa{sv}}", [{name: variants(values) for name, values in self.settings.items()}]

    def GetAll(self, call):
        found = {
            "/wlan0": {
                "DeviceType": 2,
                "Interface": "wlan0",
                "State": 30,
                "WirelessCapabilities": 0x40,
                "ActiveConnection": "/active" if self.on else "/",
                "AvailableConnections": ["/home"] * self.in_range,
            },
            "/active": {"Id": self.on, "Uuid": self.on, "State": self.state, "Connection": "/home"},
            "/home": {"Flags": self.flags},
        }
        found["/wlan1"] = found["/wlan0"] | {"Interface": "wlan1", "ActiveConnection": "/link"}
        found["/link"] = {"Id": PROFILE_NAME}
        return "a{sv}", [variants(found[call.path])]

    def AddAndActivateConnection2(self, call):
        self.on, self.state = PROFILE_NAME, 2
        return "ooa{sv}", ["/link", "/active", {}]

    def ActivateConnection(self, call):
        self.tries += 1
        self.on, self.state = "home" if self.in_range and self.can_rejoin else "", 1
        return "o", ["/active"]

    async def looked_again(self):
        looks = self.looks
        await eventually(lambda: self.looks > looks + 2)


@pytest.fixture
async def manager(bus):
    connection = await MessageBus(bus_type=BusType.SYSTEM).connect()
    await connection.request_name(NM)
    connection.add_message_handler((manager := Manager()).answer)
    yield manager
    connection.disconnect()


@pytest.fixture
def displaced():
    return JournalTable(MemoryJournal(), "displaced", str)


@pytest.fixture
def wifi(displaced, monkeypatch):
    monkeypatch.setattr(way_back, "SLOWEST_LOOK_S", 0.01)
    monkeypatch.setattr(way_back, "MOST_LOOKS", 10**6)
    return NetworkManagerWifi(None, 6, displaced, SimpleNamespace(host="fe80::1", serving_on=nullcontext))


@asynccontextmanager
async def running(wifi):
    tasks = Tasks()
    tasks.spawn(wifi.way_back.run())
    try:
        yield
    finally:
        await tasks.stop()


async def host_once(wifi):
    async with wifi.linked(HOTSPOT, "ap"):
        await asyncio.sleep(0)


def psk(flags):
    return {SECURITY: {"key-mgmt": "wpa-psk", "psk-flags": flags}}


def only_for(user):
    return {"connection": {"permissions": [f"user:{user}:"]}}


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"settings": psk(1)}, "keyring; in its settings, store the password for all users"),
        ({"settings": psk(1) | only_for("someone-else")}, "keyring"),
        ({"settings": psk(2) | only_for(getpass.getuser())}, "asked for each time"),
        ({"settings": {SECURITY: {"key-mgmt": "wpa-eap"}, "802-1x": {"password-flags": 1}}}, "keyring"),
        ({"errors": {"GetSettings": "Settings.PermissionDenied"}}, "another user only; .* all users"),
        ({"flags": 4}, "temporary"),
        ({"settings": {"connection": {"secondaries": ["office"]}}}, "VPN"),
    ],
)
async def test_a_network_that_could_not_be_rejoined_is_never_left(manager, wifi, displaced, changes, cause):
    vars(manager).update(changes)
    for attempt in (wifi.modes(), host_once(wifi)):
        with pytest.raises(RadioFault, match=f"wlan0 stays on its network.*{cause}"):
            await attempt
    assert (manager.on, displaced.load()) == ("home", {})
    modes = (await check_wifi("127.0.0.1", "hotspot", None))[-1]
    assert not modes.ok and "spare adapter" in modes.fix


@pytest.mark.parametrize(
    "settings",
    [
        {},
        psk(0),
        psk(1) | only_for(getpass.getuser()),
        {SECURITY: {"key-mgmt": "sae", "wep-key-flags": 1}},
        {SECURITY: {"key-mgmt": "wpa-eap"}, "802-1x": {"phase1-auth-flags": 1, "pin-flags": 5}},
    ],
)
async def test_the_way_back_is_kept_until_the_network_is_up(manager, wifi, displaced, settings):
    manager.settings = settings
    async with running(wifi):
        await host_once(wifi)
        await manager.looked_again()
        assert (manager.on, manager.tries, displaced.load()) == ("home", 1, {"wlan0": "home"})
        manager.state = 2
        await eventually(lambda: not displaced.load())


async def test_a_spare_adapter_is_still_the_choice_while_it_carries_a_link(manager):
    manager.settings, manager.devices = psk(1), ["/wlan0", "/wlan1"]
    modes = (await check_wifi("127.0.0.1", "hotspot", None))[-1]
    assert modes.ok and modes.found.startswith("wlan1 can host")


async def test_a_device_that_nobody_attends_keeps_trying(manager, wifi, monkeypatch):
    monkeypatch.setattr(way_back, "MOST_LOOKS", 10)
    manager.can_rejoin = False
    async with running(wifi):
        await host_once(wifi)
        await eventually(lambda: manager.tries > way_back.MOST_TRIES)
        manager.can_rejoin = True
        await eventually(lambda: manager.on == "home")
        assert manager.tries < manager.looks / 2


async def test_a_failed_return_is_tried_again_and_then_told_to_the_owner(manager, wifi, displaced, caplog):
    manager.can_rejoin = False
    async with running(wifi):
        await host_once(wifi)
        await eventually(lambda: wifi.way_back.fault)
        await manager.looked_again()
        with pytest.raises(RadioFault, match=r"could not rejoin its network.*; choose it in"):
            await wifi.modes()
        assert (manager.tries, len(caplog.records), displaced.load()) == (3, 1, {"wlan0": "home"})
        manager.on, manager.state = "another", 2
        await eventually(lambda: not displaced.load())
        assert await wifi.modes() and manager.on == "another"


async def test_walking_away_is_no_fault_and_walking_back_brings_the_network_back(manager, wifi):
    manager.in_range = False
    async with running(wifi):
        await host_once(wifi)
        await manager.looked_again()
        assert manager.tries == 1 and await wifi.modes()
        manager.in_range = True
        await eventually(lambda: manager.on == "home")


@pytest.mark.parametrize("fate", ["out of range", "hidden", "deleted"])
async def test_a_network_that_is_gone_is_given_up(manager, wifi, displaced, monkeypatch, fate):
    monkeypatch.setattr(way_back, "MOST_LOOKS", 6)
    manager.can_rejoin, manager.in_range = False, fate != "out of range"
    manager.settings["802-11-wireless"]["hidden"] = fate == "hidden"
    if fate == "deleted":
        manager.errors["GetConnectionByUuid"] = "Settings.InvalidConnection"
    async with running(wifi):
        await host_once(wifi)
        await eventually(lambda: not displaced.load())
        assert await wifi.modes()


async def test_after_a_crash_the_way_back_waits_for_network_manager(manager, wifi, displaced):
    displaced.commit({"wlan0": "home"})
    manager.on, manager.errors = "", {"ActivateConnection": "ConnectionNotAvailable"}
    async with running(wifi):
        await manager.looked_again()
        manager.errors = {}
        await eventually(lambda: manager.on == "home")


async def test_an_unplugged_adapter_keeps_its_record(manager, wifi, displaced, monkeypatch, caplog):
    monkeypatch.setattr(way_back, "MOST_LOOKS", 3)
    displaced.commit({"wlan0": "home"})
    manager.errors = {"GetDeviceByIpIface": "UnknownDevice"}
    async with running(wifi):
        await eventually(lambda: "until the next start" in caplog.text)
    assert displaced.load() == {"wlan0": "home"}


def test_a_hotspot_offers_no_protected_management_frames():
    assert profile(HOTSPOT, "ap", 6, "fe80::1")[SECURITY]["pmf"] == Variant("i", 1)
