"""Going to the origin: for requests out of patience, for pins, and for seed fill where that is allowed."""

import logging
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

from agent.fill_budget import FillBudget
from agent.ports import Payload, Ports, Sink
from agent.seed import Seed
from agent.signals import Tasks, backoff_s
from agent.transfers import Transfers
from agent.wants import Wants
from machine.clock import Timer
from protocol.accounting import Source
from protocol.errors import ProtocolError, Refused, Unreachable
from protocol.manifest import Digest, Segment
from protocol.units import DAY_S

log = logging.getLogger(__name__)


class Outage(NamedTuple):
    cause: str
    since_s: float
    failures: int
    retry_s: float


class Fallback:
    def __init__(
        self, ports: Ports, tasks: Tasks, wants: Wants, seed: Seed, transfers: Transfers, budget: FillBudget
    ) -> None:
        self.outages: dict[str | None, Outage] = {}
        """By URL, or None for the coordinator, so that one dead origin holds up no other."""
        self.refusals: dict[Digest, str] = {}
        """Segments that the origin would not supply. Seed fill leaves them for a day."""
        self._ports = ports
        self._tasks = tasks
        self._wants = wants
        self._seed = seed
        self._transfers = transfers
        self._budget = budget
        self._is_running = False
        self._budget_timer: Timer | None = None

    def wake(self) -> None:
        if not self._is_running and self._next():
            self._is_running = True
            self._tasks.spawn(self._run())

    def retry_now(self) -> None:
        """The uplink is back, so there is no need to sit out the back-off."""
        self.outages.clear()
        self.wake()

    async def _run(self) -> None:
        try:
            while job := self._next():
                segment, is_fill = job
                if self._transfers.is_running(segment.digest):
                    await self._transfers.seize(segment.digest)
                if segment.digest in self._wants:
                    await self._fetch(segment, is_fill)
        finally:
            self._is_running = False

    def _next(self) -> tuple[Segment, bool] | None:
        """The next segment, and whether it is seed fill. One that no peer is sending is preferred."""
        now_s = self._ports.clock.now()
        busy = None
        for segment, is_fill in self._due():
            if segment.url in self.outages and self.outages[segment.url].retry_s > now_s:
                continue
            if not self._transfers.is_running(segment.digest):
                return segment, is_fill
            if not is_fill:
                busy = busy or (segment, is_fill)
        return busy

    def _due(self) -> Iterator[tuple[Segment, bool]]:
        store = self._wants.store
        for segment in self._wants.subscriber.overdue():
            yield segment, False
        if store.fault:
            return
        for segment in self._seed.overdue():
            if segment.digest not in self.refusals:
                yield segment, False
        is_metered = self._ports.origin.metered
        if is_metered and not self._budget.daily_bytes:
            return
        for digest, segment in store.unfilled_seeds.items():
            if digest in self.refusals or self._seed.is_pinned(digest):
                continue
            if is_metered and not self._budget.allows(segment.size_bytes):
                self._wake_when_budget_renews()
                return
            yield segment, True

    async def _fetch(self, segment: Segment, is_fill: bool) -> None:
        pull = self._pull_on_budget if is_fill and self._ports.origin.metered else self._ports.origin.pull
        try:
            await self._transfers.fetch(segment, Source.ORIGIN, None, pull)
        except Unreachable as error:
            self._note_outage(segment, str(error))
        except ProtocolError as error:
            await self._give_up(segment, f"{error}; if its file has changed, publish it again")
        except Refused as error:
            await self._give_up(segment, str(error))
        else:
            self.outages.pop(segment.url, None)

    async def _pull_on_budget(self, segment: Segment, offset_bytes: int, sink: Sink) -> None:
        received_bytes = 0

        def counting(chunk: Payload) -> None:
            nonlocal received_bytes
            received_bytes += len(chunk)
            sink(chunk)

        try:
            await self._ports.origin.pull(segment, offset_bytes, counting)
        finally:
            self._budget.spend(received_bytes)

    def _note_outage(self, segment: Segment, cause: str) -> None:
        now_s = self._ports.clock.now()
        before = self.outages.get(segment.url)
        since_s, failures = (before.since_s, before.failures + 1) if before else (now_s, 1)
        if failures == 2:
            log.warning("%s; the origin will be tried again", cause)
        retry_s = now_s + backoff_s(failures, 0.25, 60.0)
        self.outages[segment.url] = Outage(cause, since_s, failures, retry_s)
        self._ports.clock.call_at(retry_s, self.wake)

    async def _give_up(self, segment: Segment, cause: str) -> None:
        reason = f"the origin cannot supply this content: {cause}"
        self.refusals[segment.digest] = reason
        self._ports.clock.call_at(self._ports.clock.now() + DAY_S, partial(self._forgive, segment.digest))
        await self._wants.subscriber.give_up(segment.digest, reason)

    def _forgive(self, digest: Digest) -> None:
        self.refusals.pop(digest, None)
        self.wake()

    def _wake_when_budget_renews(self) -> None:
        if self._budget_timer:
            self._budget_timer.cancel()
        self._budget_timer = self._ports.clock.call_at(self._budget.renews_s, self.wake)
