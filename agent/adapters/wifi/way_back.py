"""Putting a Wi-Fi adapter back on the network that a direct link displaced, and seeing that it gets there."""

import asyncio
import logging
from collections import Counter
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, closing

from agent.adapters.system_bus import BusError, Service
from agent.adapters.wifi.wifi_device import (
    ACTIVATED,
    NM,
    NONE,
    ROOT,
    SAVED,
    WifiDevice,
    active_network,
    faults,
)
from agent.journal_table import JournalTable
from agent.radio.ports import RadioFault
from machine.tasks import backoff_s, outlasting_bugs

log = logging.getLogger(__name__)

MOST_TRIES = 3
"""In a row, and then one every `MOST_LOOKS`. Each may put a password prompt on the owner's screen."""
FIRST_LOOK_S, SLOWEST_LOOK_S = 2.0, 15.0
MOST_LOOKS = 120
"""After that half hour, a network that is out of range is left to NetworkManager."""


class WayBack:
    """Keeps a record of each displaced network until its adapter is up on that or another one."""

    def __init__(self, displaced: JournalTable[str]) -> None:
        self.fault: RadioFault | None = None
        """The network is in range, and every try to rejoin it has failed."""
        self._displaced = displaced
        """By interface, the UUID of the network to go back to."""
        self._tries = Counter[str]()
        self._looks = 0
        self._adapter = asyncio.Lock()
        self._has_left = asyncio.Event()

    @asynccontextmanager
    async def away(self, manager: Service, device: WifiDevice) -> AsyncIterator[None]:
        """For the length of a direct link. Its end starts the return, which `run` sees through."""
        async with self._adapter:
            if device.network:
                async with faults():
                    self._displaced.commit({device.interface: device.network})
                del self._tries[device.interface]
                self._looks = 0
            try:
                yield
            finally:
                self._has_left.set()
                await self._look(manager)

    async def run(self) -> None:
        """A record may be from before a crash, and at boot NetworkManager may not be ready at first."""
        while True:
            self._has_left.clear()
            with outlasting_bugs():
                await self._see_through()
            await self._has_left.wait()

    async def _see_through(self) -> None:
        while self._displaced.load():
            async with self._adapter:
                with closing(Service(NM)) as manager:
                    refused = await self._look(manager)
            self._looks += 1
            if self._looks >= MOST_LOOKS and len(refused) == len(self._displaced.load()):
                for interface in refused:
                    log.warning("cannot put %s back on its previous network until the next start", interface)
                return
            await asyncio.sleep(backoff_s(self._looks, FIRST_LOOK_S, SLOWEST_LOOK_S))

    async def _look(self, manager: Service) -> list[str]:
        """Returns the interfaces that NetworkManager does not know, or cannot use."""
        fault, refused = None, []
        for interface, uuid in self._displaced.load().items():
            try:
                if await self._is_settled(manager, interface, uuid):
                    self._displaced.erase([interface])
                    del self._tries[interface]
            except RadioFault as stranded:
                fault = stranded
            except BusError as error:
                log.debug("cannot put %s back on its network yet: %s", interface, error)
                refused.append(interface)
        if fault and not self.fault:
            log.warning("%s", fault)
        self.fault = fault
        return refused

    async def _is_settled(self, manager: Service, interface: str, uuid: str) -> bool:
        """Takes the next step back, unless the owner or NetworkManager has picked a network meanwhile."""
        path = await manager.call(ROOT, NM, "GetDeviceByIpIface", "s", interface)
        device = await manager.properties(path, f"{NM}.Device")
        if network := await active_network(manager, device["ActiveConnection"]):
            return bool(network["State"] == ACTIVATED)
        if self._tries[interface] and device["ActiveConnection"] != NONE:
            return False  # The direct link is still going down.
        try:
            saved = await manager.call(f"{ROOT}/Settings", f"{NM}.Settings", "GetConnectionByUuid", "s", uuid)
        except BusError as error:
            if error.name == "InvalidConnection":  # The owner has deleted it.
                return True
            raise
        # The first try does not ask what is in range: an adapter that has been a hotspot has not scanned.
        if self._tries[interface] and saved not in device["AvailableConnections"]:
            return self._looks >= MOST_LOOKS - 1
        if self._tries[interface] < MOST_TRIES + self._looks // MOST_LOOKS:
            await manager.call(ROOT, NM, "ActivateConnection", "ooo", saved, path, NONE)
            self._tries[interface] += 1
            return False
        # A hidden network is listed as available wherever the device is.
        if (await manager.call(saved, SAVED, "GetSettings"))["802-11-wireless"].get("hidden"):
            return True
        raise RadioFault(
            f"{interface} could not rejoin its network after a direct link",
            "choose it in the system's Wi-Fi menu, and see `journalctl -u NetworkManager` for the cause",
        )
