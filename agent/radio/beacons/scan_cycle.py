"""The Bluetooth duty cycle, and its watchdog.

Each cycle puts the beacon on the air and then starts a new scanner. That alone outlives a restarted
daemon, a re-plugged adapter and sleep, and suits controllers that cannot change their address mid-scan.
"""

import asyncio
import logging
import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass

from agent.radio.beacons.cycle import Cycle
from agent.radio.beacons.lull import Lull
from agent.radio.beacons.own_beacon import OwnBeacon
from agent.radio.beacons.scan_outages import ScanOutages
from agent.radio.beacons.scan_pace import ScanPace
from agent.radio.beacons.sightings import Sightings
from agent.radio.link_activity import LinkActivity
from agent.radio.ports import RadioFault, RadioPorts
from agent.radio.settings import SHORTEST_SCAN_S, RadioSettings
from machine.clock import Clock
from machine.signal import Signal
from machine.tasks import backoff_s
from protocol.beacon import Step
from protocol.units import HOUR_S, MINUTE_S

log = logging.getLogger(__name__)

HURRIED_SCAN_S = 1.0
"""A new beacon ends a scan this early. The next still keeps `SHORTEST_SCAN_S` from its start."""
SILENCE_S = 2 * MINUTE_S
LONGEST_SILENCE_S = 6 * HOUR_S
OVERSLEPT_S = 30.0


@dataclass(eq=False)
class ScanCycle:
    """Advertises, scans and idles in turn, and resets an adapter that is stuck or deaf."""

    _clock: Clock
    _ports: RadioPorts
    _settings: RadioSettings
    _pace: ScanPace
    _own_beacon: OwnBeacon
    _activity: LinkActivity
    _outages: ScanOutages
    _sightings: Sightings
    _is_at_rest: Callable[[], bool]
    """Whether the other parts would ignore a repeated sighting."""

    def __post_init__(self) -> None:
        self.began: Signal[[]] = Signal()
        """A cycle has begun, which is the time for other checks of the hardware too."""
        self.scanned_s = 0.0
        self.lull = Lull(
            *(self._clock, self._ports.forecast, self._sightings, self._own_beacon),
            *(self._may_lull, self._catch_up),
        )
        self._bluetooth = self._ports.bluetooth
        self._cycle = Cycle(0.0, 0.0, 0.0)
        self._is_hurried = self._is_scan_under_way = False
        self._started_s = -math.inf
        self._resumed_s: float | None = None
        self._alarm: asyncio.Future[None] | None = None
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
            self.lull.end()
            self._outages.end(self._clock.now())
            await self._bluetooth.withdraw()

    def hurry(self) -> None:
        """Cut the present scan or wait short, so that a new beacon goes on the air."""
        self._is_hurried = True
        self.lull.end()
        self._wake()

    def suspend(self, is_suspended: bool) -> None:
        """Neither scan nor advertise."""
        if is_suspended == self._may_run.is_set():
            self._may_run.clear() if is_suspended else self._may_run.set()
            self.hurry()

    def follow_activity(self) -> None:
        """A transfer's start may pause the scans, and at its end the beacon has news."""
        if self._settings.pause_scans or not self._activity.is_transferring:
            self.hurry()

    async def _wait_while_suspended(self) -> None:
        if not self._may_run.is_set():
            self.is_advertising = False
            await self._bluetooth.withdraw()
            await self._may_run.wait()
            self._working_s = self._silent_since_s = self._clock.now()

    async def _scan(self) -> None:
        self._is_hurried = False
        self.began.emit()
        if self._has_slept:
            self._has_slept = False
            await self._bluetooth.withdraw()
        await self._advertise(self._own_beacon.record())
        if self._clock.now() < (earliest_s := self._started_s + SHORTEST_SCAN_S):
            earliest_s = min(earliest_s, self._clock.now() + SHORTEST_SCAN_S)  # The clock may have gone back.
            await self._wait(earliest_s, hurried_s=earliest_s)
        began_s = self._working_s = self._clock.now()
        self._cycle = self._pace.first_cycle()
        await self._listen()
        self._note_working(began_s)
        self._failures = self._stuck = 0
        self._deaf_span = None
        # The warning waits for a scan that works, since with no Bluetooth at all it would mislead.
        if self.advert_fault and not self._has_warned_of_advert:
            log.warning("cannot advertise, so this device only scans: %s", self.advert_fault)
        self._has_warned_of_advert = bool(self.advert_fault)

    async def _listen(self, since_s: float | None = None) -> None:
        """A scan that is late, or out of turn, still gets its whole time, unless the next is due by then."""
        async with self._bluetooth.scanning(self._hear):
            start_s = self._started_s = self._clock.now() if since_s is None else since_s
            cycle = self._cycle = self._cycle.last_before(start_s + SHORTEST_SCAN_S)
            end_s = min(max(start_s + cycle.for_s, cycle.end_s), cycle.next_s)
            await self._wait(end_s, hurried_s=start_s + HURRIED_SCAN_S)
        self.scanned_s += min(self._clock.now(), end_s) - start_s

    async def _advertise(self, record: bytes | None) -> None:
        try:
            if record:
                await self._bluetooth.advertise(record)
        except Exception as error:
            self.is_advertising, self.advert_fault = False, RadioFault.of(error)
        else:
            self.is_advertising, self.advert_fault = bool(record), None

    async def _idle(self) -> None:
        settings = self._settings
        while (until_s := self.lull.begin(self._cycle, self._pace.changes_s())) is not None:
            before = self._cycle
            await self._nap(until_s)
            self.lull.end()
            if self._cycle != before:
                await self._advertise(self._own_beacon.rotated(self._cycle.start_s))
            if not self._is_scan_under_way:
                break
            self._resumed_s = self._clock.now()
            await self._listen(self._cycle.start_s)
        if self._own_beacon.state.step is Step.IDLE and not self._has_slept:
            await self._wait(self._cycle.next_s)
        if settings.pause_scans and self._activity.is_transferring:
            # The pause is short enough that the other contacts outlast it.
            self._is_hurried = False
            await self._wait(self._clock.now() + (settings.contact_gap_s - settings.scan_every_s) / 2)

    def _may_lull(self) -> bool:
        is_busy = self._is_hurried or self._activity.is_transferring or self._own_beacon.state.step
        is_same_pace = self._cycle.first == self._pace.first_cycle()
        return self.is_advertising and not is_busy and is_same_pace and self._is_at_rest()

    def _catch_up(self, cycle: Cycle) -> None:
        now_s = self._working_s = self._silent_since_s = self._clock.now()
        skipped = cycle.number - self._cycle.number
        self._cycle, self._is_scan_under_way = cycle, skipped > 0 and now_s < cycle.end_s
        self.scanned_s += (skipped - self._is_scan_under_way) * cycle.for_s
        self._wake()

    def _hear(self, records: Sequence[bytes], rssi_dbm: int) -> None:
        self._working_s = self._silent_since_s = self._clock.now()
        self._silent_resets = 0
        self._note_working(self._working_s)
        if self._deaf_span:
            self._outages.add(*self._deaf_span, "the scanner went deaf")
            self._deaf_span = None
        if self._working_s != self._resumed_s:  # The lull has counted what is heard from a scan's start.
            self._sightings.hear(records, rssi_dbm)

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
                self.hurry()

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
        retry_s = self._clock.now() + backoff_s(self._failures, 1.0, 30.0)
        await self._wait(retry_s, hurried_s=retry_s)

    async def _wait(self, until_s: float, hurried_s: float = -math.inf) -> None:
        """Until the one time, or in a hurry the other."""
        began_s = self._clock.now()
        while self._clock.now() < (due_s := min(until_s, hurried_s) if self._is_hurried else until_s):
            await self._nap(due_s)
        now_s = self._clock.now()
        if now_s > max(began_s, until_s) + OVERSLEPT_S:
            self._outages.add(began_s, now_s, "asleep")
            self._has_slept = self._is_hurried = True
            self._working_s = self._silent_since_s = now_s

    async def _nap(self, until_s: float) -> None:
        """Until then, or until woken."""
        self._alarm = asyncio.get_running_loop().create_future()
        timer = self._clock.call_at(until_s, self._wake) if until_s < math.inf else None
        try:
            await self._alarm
        finally:
            if timer:
                timer.cancel()

    def _wake(self) -> None:
        if self._alarm and not self._alarm.done():
            self._alarm.set_result(None)
