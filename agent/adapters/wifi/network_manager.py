"""Direct Wi-Fi links through NetworkManager, which needs no root and cleans up after a crash."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, closing, suppress
from dataclasses import dataclass
from typing import Any

from dbus_fast import Variant

from agent.adapters.system_bus import BusError, Service
from agent.adapters.wifi.direct_server import DirectServer
from agent.adapters.wifi.way_back import WayBack
from agent.adapters.wifi.wifi_device import (
    ACTIVATED,
    ACTIVATING,
    ACTIVE,
    NM,
    NONE,
    PROFILE_NAME,
    ROOT,
    WifiDevice,
    faults,
    usable_device,
)
from agent.journal_table import JournalTable
from agent.radio.ports import RadioFault, WifiLink
from protocol.direct_link import DirectNetwork, Mode

ACTIVATE_S = 60.0
CHECK_S = 3.0


@dataclass(frozen=True)
class _Link:
    manager: Service
    interface: str
    active: str

    async def state(self) -> int | None:
        with suppress(BusError):
            return int((await self.manager.properties(self.active, ACTIVE))["State"])
        return None

    async def dropped(self) -> None:
        while await self.state() == ACTIVATED:
            await asyncio.sleep(CHECK_S)


def profile(network: DirectNetwork, mode: Mode, channel: int, address: str) -> dict[str, dict[str, Variant]]:
    """IPv6 link-local only: no DHCP to wait for, and no route from a guest to the host's uplink."""
    wifi = {"ssid": Variant("ay", network.ssid.encode()), "mode": Variant("s", mode)}
    if mode == "infrastructure":
        wifi["hidden"] = Variant("b", True)  # It is too new to be in the last scan, so it is probed for.
    else:
        wifi |= {"band": Variant("s", "a" if channel > 14 else "bg"), "channel": Variant("u", channel)}
    if network.bssid:
        wifi["bssid"] = Variant("ay", network.bssid)
    addresses = [{"address": Variant("s", address), "prefix": Variant("u", 64)}]
    settings = {
        "connection": {
            "id": Variant("s", PROFILE_NAME),
            "type": Variant("s", "802-11-wireless"),
            "autoconnect": Variant("b", False),
        },
        "802-11-wireless": wifi,
        "ipv4": {"method": Variant("s", "disabled")},
        "ipv6": {"method": Variant("s", "manual"), "address-data": Variant("aa{sv}", addresses)},
    }
    if network.passphrase:
        settings["802-11-wireless-security"] = {
            "key-mgmt": Variant("s", "wpa-psk"),
            "psk": Variant("s", network.passphrase),
            "proto": Variant("as", ["rsn"]),
            "pairwise": Variant("as", ["ccmp"]),
            "group": Variant("as", ["ccmp"]),
            "wps-method": Variant("u", 1),  # Off
        }
        if mode == "ap":
            # By default NetworkManager offers protected management frames, and with them WPA3.
            # A Pi's driver refuses their key, and the hotspot never comes up.
            settings["802-11-wireless-security"]["pmf"] = Variant("i", 1)  # Off
    return settings


class NetworkManagerWifi:
    """Puts a Wi-Fi adapter on a direct link, and afterwards back on the network that it left."""

    def __init__(
        self, interface: str | None, channel: int, displaced: JournalTable[str], server: DirectServer
    ) -> None:
        self._interface = interface
        self._channel = channel
        self._server = server
        self.way_back = WayBack(displaced)

    async def modes(self) -> set[Mode]:
        if self.way_back.fault:
            raise self.way_back.fault.with_traceback(None)
        with closing(Service(NM)) as manager:
            return (await usable_device(manager, self._interface)).modes

    @asynccontextmanager
    async def linked(self, network: DirectNetwork, mode: Mode) -> AsyncIterator[WifiLink]:
        with closing(Service(NM)) as manager:
            device = await usable_device(manager, self._interface)
            if mode not in device.modes:
                raise RadioFault(
                    f"{device.interface} has no {mode} mode", "use another adapter, or another --direct"
                )
            settings = profile(network, mode, self._channel, self._server.host)
            async with self.way_back.away(manager, device):
                link = await self._activate(manager, device, settings)
                async with self._server.serving_on(device.interface):
                    yield link

    async def _activate(self, manager: Service, device: WifiDevice, settings: Any) -> _Link:
        # The profile never reaches the disk, and goes down with this bus connection, however the agent ends.
        options = {"persist": Variant("s", "volatile"), "bind-activation": Variant("s", "dbus-client")}
        async with faults():
            body = settings, device.path, NONE, options
            reply = await manager.reply(ROOT, NM, "AddAndActivateConnection2", "a{sa{sv}}ooa{sv}", *body)
        link = _Link(manager, device.interface, reply.body[1])
        with suppress(TimeoutError):
            async with asyncio.timeout(ACTIVATE_S):
                while await link.state() in (0, ACTIVATING):
                    await asyncio.sleep(0.25)
        if await link.state() != ACTIVATED:
            raise RadioFault(
                f"the link on {device.interface} did not come up", "see `journalctl -u NetworkManager`"
            )
        return link
