"""Wi-Fi checks."""

import sys
from contextlib import closing

from agent.adapters.wifi.lan import SystemLan
from agent.radio.ports import RadioFault
from agent.radio.settings import Direct
from machine.network.interfaces import local_ipv6_hosts
from sidehop.doctor import Check
from sidehop.doctor.bluetooth import check_rfkill


async def check_wifi(listen_host: str, direct: Direct, interface: str | None) -> list[Check]:
    checks = [_check_lan(listen_host, direct)]
    if sys.platform == "linux":
        if direct != "none":
            checks.append(check_rfkill("wifi rfkill", "wlan"))
        checks.append(await _check_modes(direct, interface))
    return checks


def _check_lan(listen_host: str, direct: Direct) -> Check:
    if host := SystemLan(listen_host).own_host():
        return Check("network", True, f"peers are told {host}")
    if direct != "none":
        return Check("network", True, "none is shared, so peers are met by direct link")
    if local_ipv6_hosts() or listen_host == "::1":
        found = "IPv6 only, which beacons and mDNS do not carry, so peers are named with --peer"
        if listen_host == "0.0.0.0":
            found += "; for them to name this device, use --listen [::]:7421"
        return Check("network", True, found)
    fix = "join the network that the peers are on, or on Linux use --direct"
    return Check("network", False, "this device has no address on a local network", fix)


async def _check_modes(direct: Direct, interface: str | None) -> Check:
    """Whatever is missing is a failure only if direct links are asked for."""
    from agent.adapters.system_bus import Service
    from agent.adapters.wifi.wifi_device import NM, usable_device

    name = "wifi modes"
    try:
        with closing(Service(NM)) as manager:
            device = await usable_device(manager, interface)
    except RadioFault as fault:
        return (
            Check(name, True, f"no direct links: {fault.cause}")
            if direct == "none"
            else Check.failed(name, fault)
        )
    abilities = {"adhoc": "join an ad-hoc cell", "ap": "host a hotspot", "infrastructure": "join a hotspot"}
    found = f"{device.interface} can " + ", ".join(
        text for mode, text in abilities.items() if mode in device.modes
    )
    if direct == "adhoc" and "adhoc" not in device.modes:
        return Check(name, False, found, "plug in an adapter that has IBSS mode, or use --direct hotspot")
    return Check(name, True, found)
