"""What the system knows of the battery, and of whether the uplink is metered."""

import asyncio
import logging
import sys
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import psutil

from agent.adapters.origin import HttpOrigin
from agent.agent import Agent
from machine.tasks import outlasting_bugs, wait_for

if TYPE_CHECKING and sys.platform == "linux":
    from agent.adapters.system_bus import Service

log = logging.getLogger(__name__)

BATTERY_EVERY_S = 60.0
FREE_LINK_EVERY_S = 5.0
"""Seed fill runs at full speed on a free link, so its end has to be noticed soon."""

_MANAGER = "org.freedesktop.NetworkManager"
_NM_METERED = {1: True, 2: False, 3: True, 4: False}
"""Set to yes or no, and guessed to be yes or no. Zero is unknown."""


class Battery(NamedTuple):
    """The charge of the batteries that power this computer."""

    percent: float
    is_plugged_in: bool


def read_battery() -> Battery | None:
    if sys.platform == "linux":
        return linux_battery(Path("/sys/class/power_supply"))
    found = psutil.sensors_battery()
    return Battery(found.percent, bool(found.power_plugged)) if found else None


def linux_battery(folder: Path) -> Battery | None:
    """psutil takes the first supply that is named like a battery, which may be a mouse's."""
    supplies = [one for one in folder.glob("*") if _text(one / "scope") != "Device"]
    batteries = [
        one for one in supplies if _text(one / "type") == "Battery" and _text(one / "present") != "0"
    ]
    charges = [charge for one in batteries if (charge := _charge(one))]
    if not charges:
        return None
    percent = sum(percent * size for percent, size in charges) / sum(size for _, size in charges)
    states = {_text(one / "status") for one in batteries}
    is_fed = "Discharging" not in states and bool(states & {"Charging", "Full", "Not charging"})
    chargers = [one for one in supplies if _text(one / "type") != "Battery"]
    return Battery(percent, is_fed or any(_text(one / "online") in ("1", "2") for one in chargers))


def _charge(battery: Path) -> tuple[float, int] | None:
    """A percentage, and the battery's size for weighing it against a second one."""
    for unit in ("energy", "charge"):
        with suppress(ValueError, ZeroDivisionError):
            size = int(_text(battery / f"{unit}_full"))
            return min(100.0, 100 * int(_text(battery / f"{unit}_now")) / size), size
    with suppress(ValueError):
        return float(int(_text(battery / "capacity"))), 1
    return None


def _text(attribute: Path) -> str:
    """A driver leaves out what it does not know, or fails the read."""
    with suppress(OSError):
        return attribute.read_text(errors="replace").strip()
    return ""


class PowerAndMetering:
    """Polls the system, and tells the agent its battery level and whether its uplink is metered."""

    def __init__(self, agent: Agent, origin: HttpOrigin, said_metered: bool | None) -> None:
        """If the owner says that the uplink is metered, it is. If free, the system may still overrule."""
        self._agent = agent
        self._origin = origin
        self._said_metered = said_metered
        self._has_battery = self._knows_link = False
        self._said_again = asyncio.Event()
        if sys.platform == "linux":
            self._manager: Service | None = None

    async def say(self, metered: bool | None) -> None:
        """The owner's word has changed."""
        self._said_metered = metered
        await self.read()
        self._said_again.set()

    async def read(self) -> None:
        battery = None
        with suppress(OSError, psutil.Error):
            battery = read_battery()
        self._has_battery = battery is not None
        self._agent.limits.note_battery(battery.percent if battery and not battery.is_plugged_in else None)
        seen = True if self._said_metered else await self._is_metered()
        self._knows_link = seen is not None and not self._said_metered
        metered = self._said_metered or (self._said_metered is None if seen is None else seen)
        if metered != self._origin.metered:
            log.info("the uplink is %s", "metered" if metered else "free")
            self._origin.metered = metered
            self._agent.uplink_changed()

    async def follow(self) -> None:
        while True:
            if self._has_battery or not self._said_metered:
                is_free = self._knows_link and not self._origin.metered
                every_s = FREE_LINK_EVERY_S if is_free else BATTERY_EVERY_S
                await wait_for(self._said_again, self._agent.ports.clock, every_s)
            else:
                await self._said_again.wait()
            self._said_again.clear()
            with outlasting_bugs():
                await self.read()

    def close(self) -> None:
        if sys.platform == "linux" and self._manager:
            self._manager.close()

    async def _is_metered(self) -> bool | None:
        """None if the system does not say."""
        if sys.platform == "linux":
            from agent.adapters import system_bus  # D-Bus is slow to load, and a metered device never asks.

            self._manager = self._manager or system_bus.Service(_MANAGER)
            with suppress(system_bus.BusError):
                properties = await self._manager.properties("/org/freedesktop/NetworkManager", _MANAGER)
                return _NM_METERED.get(properties.get("Metered", 0))
        elif sys.platform == "win32":
            from winrt.windows.networking.connectivity import NetworkCostType, NetworkInformation

            with suppress(OSError):
                profile = NetworkInformation.get_internet_connection_profile()
                cost = profile.get_connection_cost().network_cost_type if profile else NetworkCostType.UNKNOWN
                return None if cost == NetworkCostType.UNKNOWN else cost != NetworkCostType.UNRESTRICTED
        return None
