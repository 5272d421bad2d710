"""Staying in the fleet's ad-hoc cell."""

import logging

from agent.radio.beacons.own_beacon import OwnBeacon
from agent.radio.ports import RadioFault, Wifi
from machine.clock import Clock
from machine.tasks import backoff_s, sleep
from protocol.direct_link import DirectNetwork
from protocol.units import MINUTE_S

log = logging.getLogger(__name__)


class AdhocCell:
    """Keeps this device in the fleet's ad-hoc network, which suits even one that cannot advertise."""

    def __init__(self, clock: Clock, wifi: Wifi, own_beacon: OwnBeacon, network: DirectNetwork) -> None:
        self.interface: str | None = None
        self.fault: RadioFault | None = None
        self._clock = clock
        self._wifi = wifi
        self._own_beacon = own_beacon
        self._network = network

    async def run(self) -> None:
        failures = 0
        while True:
            try:
                await self._stay()
                failures = 1
            except Exception as error:
                fault = RadioFault.of(error)
                if str(fault) != str(self.fault):
                    log.warning("cannot join the ad-hoc cell: %s", fault)
                self.fault = fault
                failures += 1
            await sleep(self._clock, backoff_s(failures, 5.0, 5 * MINUTE_S))

    async def _stay(self) -> None:
        async with self._wifi.linked(self._network, "adhoc") as link:
            log.info("joined the ad-hoc cell %s on %s", self._network.ssid, link.interface)
            self.interface, self.fault = link.interface, None
            self._own_beacon.set(in_cell=True)
            try:
                await link.dropped()
            finally:
                self.interface = None
                self._own_beacon.set(in_cell=False)
