"""Direct Wi-Fi links through NetworkManager, which needs no root and cleans up after a crash."""

import asyncio
import logging
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, closing, suppress
from dataclasses import dataclass
from typing import Any

from dbus_fast import Variant

from agent.adapters.system_bus import BusError, Service
from agent.adapters.wifi.direct_server import DirectServer
from agent.journal_table import JournalTable
from agent.radio.ports import RadioFault, WifiLink
from protocol.direct_link import DirectNetwork, Mode
from protocol.errors import DiskFault

log = logging.getLogger(__name__)

NM = "org.freedesktop.NetworkManager"
PERMISSIONS = (f"{NM}.network-control", f"{NM}.settings.modify.system")
PROFILE_NAME = "sidehop direct link"
ACTIVATE_S = 60.0
CHECK_S = 3.0
RECOVER_TRIES = 100

_ROOT = "/org/freedesktop/NetworkManager"
_ACTIVE = f"{NM}.Connection.Active"
_NONE = "/"
_WIFI_TYPE = 2
_UNMANAGED, _UNAVAILABLE = 10, 20
_ACTIVATING, _ACTIVATED = 1, 2
_CAPABILITIES: dict[Mode, int] = {"ap": 0x40, "adhoc": 0x80}
_DENIED = (
    "this user may not change networks",
    "use `sidehop service install --direct KIND`, which grants that",
)


@dataclass(frozen=True)
class WifiDevice:
    """A Wi-Fi adapter that this user may put on a direct link, and the modes that it supports."""

    path: str
    interface: str
    modes: set[Mode]
    active: str
    """The path of its connection, or "/"."""


@dataclass(frozen=True)
class _Link:
    manager: Service
    interface: str
    active: str

    async def state(self) -> int | None:
        with suppress(BusError):
            return int((await self.manager.properties(self.active, _ACTIVE))["State"])
        return None

    async def dropped(self) -> None:
        while await self.state() == _ACTIVATED:
            await asyncio.sleep(CHECK_S)


async def usable_device(manager: Service, interface: str | None) -> WifiDevice:
    """The named Wi-Fi device, or else a spare one, or else the first."""
    async with _faults():
        permissions = await manager.call(_ROOT, NM, "GetPermissions")
        found = {
            path: await manager.properties(path, f"{NM}.Device")
            for path in await manager.call(_ROOT, NM, "GetDevices")
        }
        found = {path: device for path, device in found.items() if device["DeviceType"] == _WIFI_TYPE}
        chosen = [path for path, device in found.items() if interface in (None, device["Interface"])]
        if not chosen:
            names = ", ".join(device["Interface"] for device in found.values())
            cause = f"there is no Wi-Fi adapter {interface!r}" if interface else "there is no Wi-Fi adapter"
            raise RadioFault(cause, f"plug it in, or choose from {names}" if names else "plug one in")
        path = min(
            chosen,
            key=lambda one: (found[one]["State"] <= _UNAVAILABLE, found[one]["ActiveConnection"] != _NONE),
        )
        capabilities = (await manager.properties(path, f"{NM}.Device.Wireless"))["WirelessCapabilities"]
    name, state = found[path]["Interface"], found[path]["State"]
    if state <= _UNMANAGED:
        raise RadioFault(
            f"NetworkManager does not manage {name}", f"run `sudo nmcli device set {name} managed yes`"
        )
    if state <= _UNAVAILABLE:
        fix = "run `sudo nmcli radio wifi on`; on a Pi, first set the Wi-Fi country in raspi-config"
        raise RadioFault(f"the Wi-Fi adapter {name} is off", fix)
    if any(permissions.get(permission) != "yes" for permission in PERMISSIONS):
        raise RadioFault(*_DENIED)
    modes: set[Mode] = {mode for mode, bit in _CAPABILITIES.items() if capabilities & bit}
    return WifiDevice(path, name, modes | {"infrastructure"}, found[path]["ActiveConnection"])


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
    return settings


class NetworkManagerWifi:
    """Puts a Wi-Fi adapter on a direct link, and afterwards back on the network that it left."""

    def __init__(
        self, interface: str | None, channel: int, displaced: JournalTable[str], server: DirectServer
    ) -> None:
        self._interface = interface
        self._channel = channel
        self._displaced = displaced
        """By interface, the UUID of the network to go back to."""
        self._server = server
        self._is_linked = False

    async def recover(self) -> None:
        """After a crash NetworkManager drops the link, but only returns to a network that autoconnects.

        At boot, it or the adapter may not be ready at first.
        """
        for _ in range(RECOVER_TRIES):
            if not self._displaced.load() or self._is_linked:
                return
            with closing(Service(NM)) as manager:
                for interface in self._displaced.load():
                    await restore(manager, self._displaced, interface)
            await asyncio.sleep(CHECK_S)

    async def modes(self) -> set[Mode]:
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
            self._is_linked = True
            try:
                link = await self._activate(
                    manager, device, profile(network, mode, self._channel, self._server.host)
                )
                async with self._server.serving_on(device.interface):
                    yield link
            finally:
                if not await restore(manager, self._displaced, device.interface):
                    log.warning("cannot put %s back on its previous network yet", device.interface)
                self._is_linked = False

    async def _activate(self, manager: Service, device: WifiDevice, settings: Any) -> _Link:
        # The profile never reaches the disk, and goes down with this bus connection, however the agent ends.
        options = {"persist": Variant("s", "volatile"), "bind-activation": Variant("s", "dbus-client")}
        async with _faults():
            previous = await _connection(manager, device.active)
            if previous and previous["Id"] != PROFILE_NAME:
                self._displaced.commit({device.interface: previous["Uuid"]})
            body = settings, device.path, _NONE, options
            reply = await manager.reply(_ROOT, NM, "AddAndActivateConnection2", "a{sa{sv}}ooa{sv}", *body)
        link = _Link(manager, device.interface, reply.body[1])
        with suppress(TimeoutError):
            async with asyncio.timeout(ACTIVATE_S):
                while await link.state() in (0, _ACTIVATING):
                    await asyncio.sleep(0.25)
        if await link.state() != _ACTIVATED:
            raise RadioFault(
                f"the link on {device.interface} did not come up", "see `journalctl -u NetworkManager`"
            )
        return link


async def restore(manager: Service, displaced: JournalTable[str], interface: str) -> bool:
    """Go back to the displaced network, unless the owner or NetworkManager has since picked one."""
    uuid = displaced.load().get(interface)
    try:
        device = await manager.call(_ROOT, NM, "GetDeviceByIpIface", "s", interface)
        active = (await manager.properties(device, f"{NM}.Device"))["ActiveConnection"]
        current = await _connection(manager, active)
        is_ours = current is not None and current["Id"] == PROFILE_NAME
        if uuid and (is_ours or not current):
            previous = await manager.call(
                f"{_ROOT}/Settings", f"{NM}.Settings", "GetConnectionByUuid", "s", uuid
            )
            await manager.call(_ROOT, NM, "ActivateConnection", "ooo", previous, device, _NONE)
    except BusError as error:
        # Unless that network has been deleted, the record stays for another try.
        if error.name != "InvalidConnection":
            return False
    displaced.erase([interface])
    return True


async def _connection(manager: Service, active: str) -> dict[str, Any] | None:
    with suppress(BusError):
        return await manager.properties(active, _ACTIVE) if active != _NONE else None
    return None


@asynccontextmanager
async def _faults() -> AsyncIterator[None]:
    try:
        yield
    except DiskFault as error:
        raise RadioFault("cannot note which network to go back to", "free some disk space") from error
    except BusError as error:
        if error.is_absent:
            fix = "install network-manager, and run `sudo systemctl enable --now NetworkManager`"
            raise RadioFault("NetworkManager is not running", fix) from error
        if error.is_denied:
            raise RadioFault(*_DENIED) from error
        raise RadioFault(f"NetworkManager refuses ({error})", "see `journalctl -u NetworkManager`") from error
