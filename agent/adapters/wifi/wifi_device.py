"""Choosing one of NetworkManager's Wi-Fi devices, and checking that a direct link may take it."""

import os
import sys
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass
from typing import Any

from agent.adapters.system_bus import BusError, Service
from agent.radio.ports import RadioFault
from protocol.direct_link import Mode
from protocol.errors import DiskFault

NM = "org.freedesktop.NetworkManager"
ROOT = "/org/freedesktop/NetworkManager"
ACTIVE = f"{NM}.Connection.Active"
SAVED = f"{NM}.Settings.Connection"
NONE = "/"
ACTIVATING, ACTIVATED = 1, 2
PERMISSIONS = (f"{NM}.network-control", f"{NM}.settings.modify.system")
PROFILE_NAME = "sidehop direct link"

_WIFI_TYPE = 2
_UNMANAGED, _UNAVAILABLE = 10, 20
_VOLATILE = 0x4
_IN_KEYRING, _NOT_SAVED, _NOT_NEEDED = 0x1, 0x2, 0x4
_SECRET_BY_KEY_MANAGEMENT = {"wpa-psk": "psk", "sae": "psk", "none": "wep-key", "ieee8021x": "leap-password"}
_GONE = ("UnknownMethod", "UnknownObject")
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
    network: str | None
    """The UUID of the owner's network that it is on."""


async def usable_device(manager: Service, interface: str | None) -> WifiDevice:
    """The named Wi-Fi device, or else a spare one, or else the first. It is free to leave its network."""
    async with faults():
        permissions = await manager.call(ROOT, NM, "GetPermissions")
        found = {
            path: await manager.properties(path, f"{NM}.Device")
            for path in await manager.call(ROOT, NM, "GetDevices")
        }
        found = {path: device for path, device in found.items() if device["DeviceType"] == _WIFI_TYPE}
        chosen = [path for path, device in found.items() if interface in (None, device["Interface"])]
        if not chosen:
            names = ", ".join(device["Interface"] for device in found.values())
            cause = f"there is no Wi-Fi adapter {interface!r}" if interface else "there is no Wi-Fi adapter"
            raise RadioFault(cause, f"plug it in, or choose from {names}" if names else "plug one in")
        networks = {one: await active_network(manager, found[one]["ActiveConnection"]) for one in chosen}
        path = min(chosen, key=lambda one: (found[one]["State"] <= _UNAVAILABLE, bool(networks[one])))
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
    network = networks[path]
    async with faults():
        if network and (obstacle := await _obstacle_to_rejoining(manager, network["Connection"])):
            cause, fix = obstacle
            raise RadioFault(
                f"{name} stays on its network, since this user could not rejoin it: {cause}",
                f"{fix}, or plug in a spare adapter",
            )
    return WifiDevice(path, name, modes | {"infrastructure"}, network["Uuid"] if network else None)


async def active_network(manager: Service, active: str) -> dict[str, Any] | None:
    """The properties of an active connection, unless it has ended or is a direct link."""
    try:
        found = await manager.properties(active, ACTIVE) if active != NONE else None
    except BusError as error:
        if error.name not in _GONE:
            raise
        return None
    return found if found and found["Id"] != PROFILE_NAME else None


async def _obstacle_to_rejoining(manager: Service, saved: str) -> tuple[str, str] | None:
    """A cause and its fix. These reach the organiser too, so they do not name the network.

    NetworkManager asks only the caller's own keyring for a password, and after a refusal it stops
    connecting to that network by itself.
    """
    try:
        settings = await manager.call(saved, SAVED, "GetSettings")
    except BusError as error:
        if not error.is_denied:
            raise
        return "it is for another user only", "in its settings, make it available to all users"
    if (await manager.properties(saved, SAVED)).get("Flags", 0) & _VOLATILE:
        return "it is temporary, and is deleted once left", "join a saved network"
    if settings.get("connection", {}).get("secondaries"):
        return (
            "it fails unless its VPN comes up too",
            "in its settings, do not connect to the VPN automatically",
        )
    flags = _secret_flags(settings)
    fix = "in its settings, store the password for all users"
    if any(flag & _NOT_SAVED for flag in flags):
        return "its password is asked for each time", fix
    if any(flag & _IN_KEYRING for flag in flags) and not _is_this_users(settings):
        return "its password is in a user's keyring", fix
    return None


def _secret_flags(settings: dict[str, Any]) -> list[int]:
    """How each secret that the network needs is kept."""
    security = settings.get("802-11-wireless-security", {})
    flags = [security.get(f"{_SECRET_BY_KEY_MANAGEMENT.get(security.get('key-mgmt'))}-flags", 0)]
    for name, value in settings.get("802-1x", {}).items():
        if name.endswith(("password-flags", "password-raw-flags", "pin-flags")):
            flags.append(value)
    return [flag for flag in flags if not flag & _NOT_NEEDED]


def _is_this_users(settings: dict[str, Any]) -> bool:
    """A network that is for everyone does not say whose keyring has its password."""
    if sys.platform == "linux":
        import pwd

        with suppress(KeyError):
            users = [entry.split(":")[1] for entry in settings["connection"]["permissions"]]
            return users == [pwd.getpwuid(os.geteuid()).pw_name]
    return False


@asynccontextmanager
async def faults() -> AsyncIterator[None]:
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
