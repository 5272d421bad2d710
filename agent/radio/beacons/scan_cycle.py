"""The Bluetooth duty cycle, and its watchdog.

Each cycle puts the beacon on the air and then starts a new scanner. That alone outlives a restarted
daemon, a re-plugged adapter and sleep, and suits controllers that cannot change their address mid-scan.
"""

import asyncio
import logging
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

from agent.radio.beacons.own_beacon import OwnBeacon
from agent.radio.beacons.scan_outages import ScanOutages
from agent.radio.link_activity import LinkActivity
from agent.radio.ports import AdvertListener, Bluetooth, RadioFault
from agent.radio.settings import RadioSettings
from machine.clock import Clock
from machine.tasks import backoff_s, wait_for
from protocol.beacon import Step
from protocol.units import HOUR_S, MINUTE_S

log = logging.getLogger(__name__)

SHORTEST_SCAN_S = 2.0
"""Rapid cycling is what wedges BlueZ."""
SILENCE_S = 2 * MINUTE_S
LONGEST_SILENCE_S = 6 * HOUR_S
OVERSLEPT_S = 30.0


@dataclass(eq=False)
class ScanCycle:
    """Advertises, scans and idles in turn, and resets an adapter that is stuck or deaf."""

    _clock: Clock
    _bluetooth: Bluetooth
    _settings: RadioSettings
    _own_beacon: OwnBeacon
    _activity: LinkActivity
    _outages: ScanOutages
    _on_advert: AdvertListener
    _hurry: asyncio.Event

    def __post_init__(self) -> None:
        """Setting `hurry` cuts the present scan or wait short, so that a new beacon goes on the air."""
        self.scan_fault: RadioFault | None = None
        self.advert_fault: RadioFault | None = None
        self.is_advertising = False
        self._failures = self._stuck = self._silent_resets = 0
        self._working_s = self._silent_since_s = self._clock.now()
        self._deaf_span: tuple[float, float] | None = None
        """A silence that a reset has just ended, if the next scan hears anything."""
        self._has_warned_of_advert = False
        self._has_slept = False
        self._may_run = asyncio.Event()
        self._may_run.set()

    async def run(self) -> None:
        try:
            while True:
                try:
                    await self._wait_while_suspended()
                    await self._scan()
                    await self._reset_if_silent()
                    await self._idle()
                except Exception as error:
                    await self._recover(RadioFault.of(error))
        finally:
            self._outages.end(self._clock.now())
            await self._bluetooth.withdraw()

    def suspend(self, is_suspended: bool) -> None:
        """Neither scan nor advertise."""
        if is_suspended == self._may_run.is_set():
            self._may_run.clear() if is_suspended else self._may_run.set()
            self._hurry.set()

    def follow_activity(self) -> None:
        """A transfer's start may pause the scans, and at its end the beacon has news."""
        if self._settings.pause_scans or not self._activity.is_transferring:
            self._hurry.set()

    async def _wait_while_suspended(self) -> None:
        if not self._may_run.is_set():
            self.is_advertising = False
            await self._bluetooth.withdraw()
            await self._may_run.wait()
            self._working_s = self._silent_since_s = self._clock.now()

    async def _scan(self) -> None:
        self._hurry.clear()
        await self._advertise()
        began_s = self._working_s = self._clock.now()
        async with self._bluetooth.scanning(self._hear):
            await self._wait(asyncio.Event(), SHORTEST_SCAN_S)
            await self._wait(self._hurry, self._settings.scan_for_s - SHORTEST_SCAN_S)
        self._note_working(began_s)
        self._failures = self._stuck = 0
        self._deaf_span = None
        # The warning waits for a scan that works, since with no Bluetooth at all it would mislead.
        if self.advert_fault and not self._has_warned_of_advert:
            log.warning("cannot advertise, so this device only scans: %s", self.advert_fault)
        self._has_warned_of_advert = bool(self.advert_fault)

    async def _advertise(self) -> None:
        if self._has_slept:
            self._has_slept = False
            await self._bluetooth.withdraw()
        record = self._own_beacon.record()
        try:
            if record:
                await self._bluetooth.advertise(record)
        except Exception as error:
            self.is_advertising, self.advert_fault = False, RadioFault.of(error)
        else:
            self.is_advertising, self.advert_fault = bool(record), None

    async def _idle(self) -> None:
        settings = self._settings
        if self._own_beacon.state.step is Step.IDLE and not self._has_slept:
            await self._wait(self._hurry, settings.scan_every_s - settings.scan_for_s)
        if settings.pause_scans and self._activity.is_transferring:
            # The pause is short enough that the other contacts outlast it.
            self._hurry.clear()
            await self._wait(self._hurry, (settings.contact_gap_s - settings.scan_every_s) / 2)

    def _hear(self, records: Sequence[bytes], rssi_dbm: int) -> None:
        self._working_s = self._silent_since_s = self._clock.now()
        self._silent_resets = 0
        self._note_working(self._working_s)
        if self._deaf_span:
            self._outages.add(*self._deaf_span, "the scanner went deaf")
            self._deaf_span = None
        self._on_advert(records, rssi_dbm)

    def _note_working(self, since_s: float) -> None:
        if self.scan_fault:
            log.info("Bluetooth works again")
            self.scan_fault = None
            self._outages.end(since_s)
            self._silent_since_s = self._clock.now()

    async def _reset_if_silent(self) -> None:
        """An empty site is as silent as a deaf scanner, so each reset that does not help doubles the wait."""
        now_s = self._clock.now()
        if now_s - self._silent_since_s >= backoff_s(self._silent_resets + 1, SILENCE_S, LONGEST_SILENCE_S):
            span, self._silent_since_s = (self._silent_since_s, now_s), now_s
            self._silent_resets += 1
            if await self._bluetooth.reset(even_if_in_use=False):
                self._deaf_span = span
                self._hurry.set()

    async def _recover(self, fault: RadioFault) -> None:
        if not self.scan_fault:
            log.warning("no Bluetooth, so other discovery carries on alone: %s", fault)
        self.scan_fault, self.is_advertising = fault, False
        self._outages.begin(self._working_s, fault.cause)
        self._failures += 1
        self._stuck += fault.is_stuck
        # On the 2nd, 4th, 8th failure and so on, since a reset also drops the owner's mouse and headset.
        if fault.is_stuck and self._stuck > 1 and self._stuck.bit_count() == 1:
            with suppress(Exception):
                if await self._bluetooth.reset(even_if_in_use=True):
                    log.info("reset the Bluetooth adapter")
                    return
        await self._wait(asyncio.Event(), backoff_s(self._failures, 1.0, 30.0))

    async def _wait(self, event: asyncio.Event, limit_s: float) -> None:
        began_s = self._clock.now()
        await wait_for(event, self._clock, limit_s)
        now_s = self._clock.now()
        if now_s - began_s > limit_s + OVERSLEPT_S:
            self._outages.add(began_s, now_s, "asleep")
            self._has_slept = True
            self._working_s = self._silent_since_s = now_s
            self._hurry.set()
