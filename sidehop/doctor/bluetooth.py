"""Bluetooth checks. The last two really scan and advertise."""

import asyncio
import platform
import re
import secrets
import sys
from contextlib import closing, suppress
from pathlib import Path

from agent.adapters.bluetooth import system_bluetooth
from agent.radio.ports import Bluetooth, RadioFault
from protocol.beacon import RECORD_BYTES
from protocol.units import show_count
from sidehop.doctor import Check

SCAN_S = 3.0
OLDEST_BLUEZ = (5, 55)
CRASHING_BLUEZ = (5, 87)
MUTE_PI_KERNELS = ("6.12.93", "6.18.34")
SLOW_ADVERTS = (
    "Linux's default of 1.28s, so a short scan may miss this device; for 0.1s, set `Experimental = true` "
    "in /etc/bluetooth/main.conf and restart bluetooth, or upgrade to BlueZ 5.77"
)


async def check_bluetooth(choice: str | None) -> list[Check]:
    checks = await _check_bluez(choice) if sys.platform == "linux" else []
    if all(check.ok for check in checks if check.name in ("bluetooth adapter", "bluetooth power")):
        async with system_bluetooth(choice) as bluetooth:
            advertise = await _try_to_advertise(bluetooth)
            checks += [await _try_to_scan(bluetooth), advertise]
    return checks


def check_rfkill(name: str, kind: str, switches: Path = Path("/sys/class/rfkill")) -> Check:
    states = []
    for switch in sorted(switches.glob("rfkill*")):
        with suppress(OSError):
            if (switch / "type").read_text().strip() == kind:
                states.append({how for how in ("soft", "hard") if (switch / how).read_text().strip() == "1"})
    if not states or not all(states):
        return Check(name, True, "not blocked")
    if any(state == {"soft"} for state in states):
        return Check(name, False, "blocked in software", f"run `sudo rfkill unblock {kind}`")
    return Check(
        name, False, "blocked by a switch", "use the wireless switch or key, or the firmware's settings"
    )


def check_kernel(release: str) -> Check:
    version = re.split("[-+]", release)[0]
    if version in MUTE_PI_KERNELS and re.search(r"rp[it]|-v[678]", release):
        fix = (
            "upgrade to 6.18.36 or later, or go back to an earlier kernel; until then this device only scans"
        )
        return Check("kernel", False, f"Raspberry Pi kernel {version} refuses every advert", fix)
    return Check("kernel", True, release)


def check_bluez_version(modalias: str) -> Check:
    # Unless main.conf sets a DeviceID, BlueZ gives its own version as the adapter's.
    if not (match := re.fullmatch("usb:v1D6Bp0246d([0-9A-F]{2})([0-9A-F]{2})", modalias)):
        return Check("bluez", True, "its version is not known")
    version = int(match[1], 16), int(match[2], 16)
    shown = f"BlueZ {version[0]}.{version[1]}"
    if version < OLDEST_BLUEZ:
        return Check("bluez", False, f"{shown} is too old to scan with", "upgrade to 5.55 or later")
    if version == CRASHING_BLUEZ:
        found = f"{shown} crashes when another program scans with a UUID filter"
        return Check("bluez", False, found, "upgrade it, or go back to 5.86")
    return Check("bluez", True, shown)


async def _check_bluez(choice: str | None) -> list[Check]:
    from agent.adapters.bluetooth.bluez import Bluez

    checks = [check_kernel(platform.release()), check_rfkill("bluetooth rfkill", "bluetooth")]
    with closing(Bluez(choice)) as bluez:
        try:
            adapter = await bluez.adapter()
        except RadioFault as fault:
            return [*checks, Check.failed("bluetooth adapter", fault)]
        checks.append(check_bluez_version(adapter.properties.get("Modalias", "")))
        checks.append(Check("bluetooth adapter", True, f"{adapter.name} ({adapter.properties['Address']})"))
        if adapter.advertises_slowly:
            checks.append(Check("advert interval", True, SLOW_ADVERTS))
        try:
            await bluez.powered_adapter()
        except RadioFault as fault:
            return [*checks, Check.failed("bluetooth power", fault)]
    return [*checks, Check("bluetooth power", True, "on")]


async def _try_to_scan(bluetooth: Bluetooth) -> Check:
    strengths: list[int] = []
    try:
        async with bluetooth.scanning(lambda _, rssi_dbm: strengths.append(rssi_dbm)):
            await asyncio.sleep(SCAN_S)
    except RadioFault as fault:
        return Check.failed("bluetooth scan", fault)
    return Check(
        "bluetooth scan", True, f"{show_count(len(strengths), 'advert')} from anyone in {SCAN_S:.0f}s"
    )


async def _try_to_advertise(bluetooth: Bluetooth) -> Check:
    try:
        await bluetooth.advertise(secrets.token_bytes(RECORD_BYTES))
    except RadioFault as fault:
        return Check.failed("bluetooth advertising", fault)
    finally:
        await bluetooth.withdraw()
    return Check("bluetooth advertising", True, "an advert was accepted")
