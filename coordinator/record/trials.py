"""A trial in progress: its periods, each under one policy, and each device's synthetic requests."""

import sqlite3
from collections.abc import Callable
from dataclasses import dataclass
from itertools import accumulate
from random import Random

from coordinator.content.catalogue import Catalogue
from coordinator.fleet.devices import Device, Fleet
from coordinator.policies.interface import Policy
from coordinator.policies.names import policy_named
from coordinator.record.status_types import Trial
from machine.clock import Clock, Timer
from machine.database import transaction
from protocol import wire
from protocol.errors import DiskFault
from protocol.messages.from_coordinator import TrialRequest, TrialSchedule
from protocol.units import DAY_S

NO_SCHEDULE = TrialSchedule("", 0.0, [], [])


@dataclass(eq=False)
class Trials:
    """Switches the policy at each period's start, and sends each device its schedule."""

    _database: sqlite3.Connection
    _clock: Clock
    _fleet: Fleet
    _catalogue: Catalogue
    _use: Callable[[Policy | None], None]
    """Is given each period's policy, and None at the end."""

    def __post_init__(self) -> None:
        self._timer: Timer | None = None
        row = self._database.execute("SELECT trial FROM trial").fetchone()
        self.latest = wire.decode(row[0], Trial) if row else None

    @property
    def running(self) -> Trial | None:
        """Or waiting for its start."""
        return self.latest if self.latest and self._clock.now() < self.latest.end_s else None

    def policy(self) -> Policy | None:
        period = self.latest.period_at(self._clock.now()) if self.latest else None
        return policy_named(period.policy) if period else None

    def begin(self, trial: Trial) -> None:
        """Or, with one that has been cut short, end."""
        with transaction(self._database, durable=True):
            self._database.execute("DELETE FROM trial")
            self._database.execute("INSERT INTO trial VALUES (?)", [wire.encode(trial)])
        self.latest = trial
        try:
            self.follow()
        except DiskFault:
            # It is on disk, so the devices must hear of it. A timer tries until the policy has changed.
            self._timer = self._clock.call_at(self._clock.now(), self.follow)
        for device in self._fleet.members():
            self.brief(device, None)

    def follow(self) -> None:
        self.stop()
        self._use(self.policy())
        if trial := self.running:
            bounds_s = (at_s for period in trial.periods for at_s in (period.start_s, period.end_s))
            now_s = self._clock.now()
            self._timer = self._clock.call_at(
                min((at_s for at_s in bounds_s if at_s > now_s), default=now_s), self.follow
            )

    def brief(self, device: Device, known: str | None) -> None:
        trial = self.running
        if device.connection and self.latest and known != (trial.id if trial else NO_SCHEDULE.trial):
            device.send(self._schedule_for(trial, device) if trial else NO_SCHEDULE)

    def stop(self) -> None:
        if self._timer:
            self._timer.cancel()

    def _schedule_for(self, trial: Trial, device: Device) -> TrialSchedule:
        """The same for a device however often it is made. Each request begins and ends within one period."""
        random, now_s, contents = (
            Random(f"{trial.seed} {device.id}"),
            self._clock.now(),
            self._catalogue.contents,
        )
        weights = list(accumulate(rank**-trial.zipf for rank in range(1, len(trial.names) + 1)))
        asks: list[tuple[float, str]] = []
        for period in trial.periods if trial.requests_per_day and device.capacity.kind == "person" else ():
            at_s = period.start_s + trial.washout_s
            while (
                at_s := at_s + random.expovariate(trial.requests_per_day / DAY_S)
            ) < period.end_s - trial.patience_s:
                asks.append((at_s, random.choices(trial.names, cum_weights=weights)[0]))
        tasks = [
            TrialRequest(number, at_s - now_s, name)
            for number, (at_s, name) in enumerate(asks)
            if at_s >= now_s and name in contents
        ]
        manifests = [contents[name].signed for name in dict.fromkeys(task.name for task in tasks)]
        return TrialSchedule(trial.id, trial.patience_s, tasks, manifests)
