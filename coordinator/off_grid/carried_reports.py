"""Taking in the reports that other devices have carried, and acknowledging them by letter."""

import logging
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from msgspec.structs import replace

from coordinator.fleet.devices import Device, Fleet
from coordinator.fleet.plausible import plausible_health
from coordinator.record.history import History
from coordinator.scheduling import Steps, as_long_as
from machine.clock import Clock
from protocol import wire
from protocol.errors import ProtocolError
from protocol.identity import DeviceId, certified_key
from protocol.letters.letter import COORDINATOR, MAX_LIFE_S, AcksBody, Letter
from protocol.letters.sealing import opening_key, unseal
from protocol.messages.from_agent import Report
from protocol.messages.off_grid import CarriedBundles, CarriedReports, ReportsTaken

log = logging.getLogger(__name__)

MOST_ACKS = 200


@dataclass(eq=False)
class ReportsByHand:
    """Each counts as if its device had sent it. A carrier can delay them, and misstate their age."""

    _clock: Clock
    _key: Ed25519PrivateKey
    _fleet: Fleet
    _history: History

    def __post_init__(self) -> None:
        self._opening_key = opening_key(self._key)
        self._senders: dict[DeviceId, None] = {}
        """Those that have been asked about, the latest last."""
        self._acks = Letter(COORDINATOR, "acks", 0, MAX_LIFE_S, b"")

    def take(
        self, message: CarriedReports, take_report: Callable[[Device, Report], Steps[None]]
    ) -> Steps[ReportsTaken]:
        with suppress(ProtocolError):
            if (later := message.later) and later.kind == "acks" and later.serial > self._acks.serial:
                later.verify(self._key.public_key())
                self._acks = replace(self._acks, serial=later.serial, body=b"")
        for carried in message.carried:
            try:
                steps = self._take_bundles(carried, take_report)
                yield from as_long_as(partial(self._is_member, carried.sender), steps)
            except ProtocolError as error:
                log.debug("reports that were carried for %r are left out: %s", carried.sender, error)
        for sender in filter(self._fleet.is_on_record, message.senders):
            self._senders[sender] = self._senders.pop(sender, None)
        while len(self._senders) > MOST_ACKS:
            del self._senders[next(iter(self._senders))]
        last_reports = list(map(self._last_report, message.senders))
        return ReportsTaken(message.ref, last_reports, self._latest_acks() if message.wants_acks else None)

    def _take_bundles(
        self, carried: CarriedBundles, take_report: Callable[[Device, Report], Steps[None]]
    ) -> Steps[None]:
        device = self._fleet.devices[carried.sender]
        key = certified_key(carried.certificate, carried.sender, self._key.public_key())
        for sealed in carried.bundles:
            bundle, is_news = unseal(sealed.sealed, key, self._opening_key), False
            for report in bundle.reports:
                yield None
                if bundle.after > device.last_report:
                    return
                is_news = report.serial > device.last_report
                yield from take_report(device, replace(report, age_s=min(report.age_s + sealed.age_s, 1e10)))
            if is_news and bundle.version and not self._fleet.devices[carried.sender].connection:
                self._fleet.set_version(self._fleet.devices[carried.sender], bundle.version)
            if is_news and bundle.health:
                health = plausible_health(bundle.health, carried.sender, self._fleet)
                self._history.add_health(
                    carried.sender, health, self._clock.now() - sealed.age_s, is_by_hand=True
                )
            yield None

    def _is_member(self, sender: DeviceId) -> bool:
        """Asked after each pause, so that nothing is written of a device that was erased during one."""
        return (device := self._fleet.devices.get(sender)) is not None and not device.revoked

    def _last_report(self, sender: DeviceId) -> int:
        return device.last_report if (device := self._fleet.devices.get(sender)) else 0

    def _latest_acks(self) -> Letter:
        senders = sorted(filter(self._fleet.is_on_record, self._senders))
        body = wire.deflate(AcksBody({sender: self._last_report(sender) for sender in senders}))
        if body != self._acks.body:
            serial = max(self._acks.serial + 1, int(self._clock.now() * 1000))
            self._acks = Letter(COORDINATOR, "acks", serial, MAX_LIFE_S, body).signed(self._key)
        return self._acks
