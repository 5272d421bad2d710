"""What the system knows of the battery, and of whether the uplink is metered."""

import asyncio
import logging
import sys
from contextlib import suppress
from typing import TYPE_CHECKING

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
            battery = psutil.sensors_battery()
        self._has_battery = battery is not None
        self._agent.limits.note_battery(battery.percent if battery and not battery.power_plugged else None)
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
