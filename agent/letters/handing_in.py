"""Handing other devices' reports to the coordinator, and acting on its acknowledgements."""

import math
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

from msgspec.structs import replace

from agent.bulletin.bulletin_fetcher import BulletinFetcher
from agent.letters.mailbag import Mailbag
from agent.limits.news_allowance import LEAST_BYTES, NewsAllowance
from agent.ports import Ports
from agent.uplink.control_link import ControlLink
from agent.uplink.reports import Reports
from machine.tasks import Alarm, Chore, Tasks
from protocol import wire
from protocol.errors import ProtocolError
from protocol.identity import DeviceId
from protocol.letters.letter import (
    COORDINATOR,
    MAX_BODY_BYTES,
    AcksBody,
    AgedLetter,
    Kind,
    Letter,
    ReportsBody,
    SealedReports,
)
from protocol.messages.off_grid import MAX_HANDED_IN, CarriedBundles, CarriedReports, ReportsTaken
from protocol.units import DAY_S, HOUR_S

MESSAGE_BYTES = 100_000
LONGEST_REST_S = 6 * HOUR_S


@dataclass(eq=False)
class HandingIn:
    """It asks first what the coordinator lacks, since several carriers bring the same reports."""

    _ports: Ports
    _tasks: Tasks
    _control: ControlLink
    _mailbag: Mailbag
    _fetcher: BulletinFetcher
    _reports: Reports
    _allowance: NewsAllowance

    def __post_init__(self) -> None:
        self._chore = Chore(self._tasks, self._hand_in)
        self._alarm = Alarm(self._ports.clock, self._chore.begin)
        self._rests_until_s = -math.inf
        self._acks: dict[DeviceId, int] = {}
        self._last_reports: dict[DeviceId, int] = {}
        """By sender, the last in the letter that is held."""
        self._unoffered: dict[DeviceId, None] = {}
        self._mailbag.changed.connect(self._follow)
        self._allowance.renewed.connect(self.review)

    def resume(self) -> None:
        for sender in (*self._mailbag.senders("reports"), self._ports.identity.device):
            self._follow(sender, "reports")
        self._follow(COORDINATOR, "acks")

    def review(self) -> None:
        if self._unoffered and self._control.is_online and self._fetcher.announced:
            self._alarm.by(self._rests_until_s)

    def _follow(self, sender: DeviceId, kind: Kind) -> None:
        if kind == "acks" and (acks := self._mailbag.get(sender, kind)):
            self._acks = wire.inflate(acks.letter.body, AcksBody).last_reports
            if own := self._acks.get(self._ports.identity.device):
                self._reports.acknowledge(own)
            for other in [one for one, last in self._last_reports.items() if last <= self._acks.get(one, 0)]:
                self._mailbag.drop(other, "reports")
        elif kind == "reports":
            self._last_reports.pop(sender, None)
            self._unoffered.pop(sender, None)
            if (bundles := self._bundles(sender)) and bundles[-1].last > self._acks.get(sender, 0):
                self._last_reports[sender] = bundles[-1].last
                if sender != self._ports.identity.device:
                    self._unoffered[sender] = None
                    self.review()
            else:
                self._mailbag.drop(sender, kind)

    def _bundles(self, sender: DeviceId) -> list[SealedReports]:
        with suppress(ProtocolError):
            if held := self._mailbag.get(sender, "reports"):
                # What is sealed does not deflate, so only a dishonest letter holds more.
                return wire.inflate(held.letter.body, ReportsBody, MAX_BODY_BYTES).bundles
        return []

    async def _hand_in(self) -> None:
        if not (self._unoffered and self._control.is_online and self._allowance.has_room(for_peer=True)):
            return
        senders = list(self._unoffered)[:MAX_HANDED_IN]
        known = (await self._ask(senders, [], wants_acks=False)).last_reports
        carried, size_bytes, offered = [], 0, {}
        for sender, last in zip(senders, known, strict=False):
            if size_bytes < MESSAGE_BYTES and (held := self._mailbag.get(sender, "reports")):
                offered[sender] = self._last_reports[sender]
                if new := [_aged(one, held) for one in self._bundles(sender) if one.last > last]:
                    carried.append(CarriedBundles(sender, held.letter.certificate, new))
                    size_bytes += len(held.letter.body)
        acks = (await self._ask([], carried, wants_acks=True)).acks
        if acks and (held := self._mailbag.get(COORDINATOR, "acks")) and held.letter.serial > acks.serial:
            acks = (await self._ask([], [], wants_acks=True, later=held.letter)).acks
        for sender, last in offered.items():
            if self._last_reports.get(sender) == last:
                self._unoffered.pop(sender, None)
        if acks and self._mailbag.is_news(acks):
            self._mailbag.take(AgedLetter(acks, 0.0))
        # Each round costs an acknowledgement too, so rounds grow rarer as the day's allowance is used.
        rest_s = min(DAY_S * (self._allowance.spent_bytes / LEAST_BYTES) ** 2, LONGEST_REST_S)
        self._rests_until_s = self._ports.clock.now() + rest_s
        self.review()

    async def _ask(
        self,
        senders: list[DeviceId],
        carried: list[CarriedBundles],
        *,
        wants_acks: bool,
        later: Letter | None = None,
    ) -> ReportsTaken:
        question = partial(
            CarriedReports, senders=senders, carried=carried, wants_acks=wants_acks, later=later
        )
        answer = await self._control.ask(question, ReportsTaken)
        self._allowance.spend(len(wire.encode((question(0), answer))))
        return answer


def _aged(bundle: SealedReports, held: AgedLetter) -> SealedReports:
    return replace(bundle, age_s=min(bundle.age_s + held.age_s, 1e10))
