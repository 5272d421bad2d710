"""Going to the origin: for requests out of patience, for pins, and for seed fill where that is allowed."""

import logging
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from enum import IntEnum
from functools import partial
from typing import NamedTuple
from urllib.parse import urlsplit

from agent.limits.owner_limits import OwnerLimits
from agent.peers.transfers import Transfers
from agent.ports import Ports
from agent.requests.journal import ORIGIN_FAULT
from agent.requests.subscriber import Subscriber
from agent.storage.seed import Seed
from agent.storage.store import Store
from agent.uplink.metered_origin import MeteredOrigin, OverBudget
from machine.clock import Timer
from machine.tasks import Tasks, backoff_s, report_bug
from protocol.accounting import Source
from protocol.errors import ProtocolError, Refused, Unreachable, unexpected
from protocol.manifest import Segment
from protocol.units import DAY_S

log = logging.getLogger(__name__)


class _Purpose(IntEnum):
    REQUEST = 0
    PIN = 1
    FILL = 2


class _Job(NamedTuple):
    segment: Segment
    purpose: _Purpose


class Outage(NamedTuple):
    """An origin that cannot be reached, and when to try it again."""

    cause: str
    since_s: float
    failures: int
    retry_s: float


@dataclass(eq=False)
class OriginFetcher:
    """One segment at a time from each host, so that an origin that hangs holds up no other."""

    _ports: Ports
    _tasks: Tasks
    _origin: MeteredOrigin
    _limits: OwnerLimits
    _store: Store
    _seed: Seed
    _subscriber: Subscriber
    _transfers: Transfers

    def __post_init__(self) -> None:
        self.outages: dict[str | None, Outage] = {}
        """By URL, or None for the coordinator."""
        self.refusals: dict[Segment, str] = {}
        """What its origin would not supply. Seed fill leaves these for a day."""
        self._working: set[str | None] = set()
        self._budget_timer: Timer | None = None

    def wake(self) -> None:
        for job in self._due():
            if (host := _host(job.segment)) not in self._working:
                self._working.add(host)
                self._tasks.spawn(self._work(host))

    def retry_now(self) -> None:
        """The uplink is back, so there is no need to sit out the back-off."""
        self.outages = {url: outage._replace(retry_s=0.0) for url, outage in self.outages.items()}
        self.wake()

    def forgive(self, segments: Iterable[Segment]) -> None:
        """Their origin may be asked for these again."""
        for segment in segments:
            self.refusals.pop(segment, None)
        self.wake()

    async def _work(self, host: str | None) -> None:
        try:
            while job := self._next(host):
                await self._transfers.seize(job.segment.digest)
                if self._transfers.is_wanted(job.segment.digest):
                    await self._fetch(job)
        finally:
            self._working.remove(host)

    def _next(self, host: str | None) -> _Job | None:
        """The most urgent job that no peer is busy with; else one that a peer is; else the oldest retry."""
        busy = retry = None
        retry_s = self._ports.clock.now()
        for job in self._due():
            if busy and job.purpose > busy.purpose:
                break
            is_running = self._transfers.is_running(job.segment.digest)
            if _host(job.segment) != host or (is_running and job.purpose is _Purpose.FILL):
                continue
            if outage := self.outages.get(job.segment.url):
                if outage.retry_s < retry_s or (outage.retry_s == retry_s and not retry):
                    retry, retry_s = job, outage.retry_s
            elif is_running:
                busy = busy or job
            else:
                return job
        return busy or retry

    def _due(self) -> Iterator[_Job]:
        store = self._store
        for segment in self._subscriber.overdue():
            yield _Job(segment, _Purpose.REQUEST)
        if store.fault:
            return
        for segment in self._seed.overdue():
            if segment not in self.refusals:
                yield _Job(segment, _Purpose.PIN)
        is_metered = self._ports.origin.metered
        if not self._limits.helps or (is_metered and not self._limits.fill.size_bytes):
            return
        for digest, segment in store.unfilled_seeds.items():
            if segment in self.refusals or self._seed.is_pinned(digest) or not store.wants(digest):
                continue
            # A metered download that evicts another copy has to save more than itself.
            if is_metered and store.gain(digest, segment.size_bytes) < 1:
                continue
            if is_metered and not self._limits.fill.allows(segment.size_bytes):
                self._wake_when_budget_renews()
                return
            yield _Job(segment, _Purpose.FILL)

    async def _fetch(self, job: _Job) -> None:
        segment, pull = job.segment, partial(self._origin.pull, is_fill=job.purpose is _Purpose.FILL)
        try:
            await self._transfers.fetch(segment, Source.ORIGIN, None, pull)
        except Unreachable as error:
            if isinstance(error, OverBudget):
                await self._subscriber.forgo_synthetic()
            if self._transfers.is_wanted(segment.digest):
                self._note_outage(segment, str(error))
        except ProtocolError as error:
            await self._give_up(segment, f"{error}; if its file has changed, publish it again")
        except Refused as error:
            await self._give_up(segment, str(error))
        except Exception as error:
            # Trying again might spend a metered link for ever, and doing nothing would hang the request.
            report_bug(error)
            await self._give_up(segment, unexpected(error))
        else:
            self.outages.pop(segment.url, None)

    def _note_outage(self, segment: Segment, cause: str) -> None:
        now_s = self._ports.clock.now()
        before = self.outages.get(segment.url)
        since_s, failures = (before.since_s, before.failures + 1) if before else (now_s, 1)
        if failures == 2:
            log.warning("%s; the origin will be tried again", cause)
        retry_s = now_s + backoff_s(failures, 0.25, 60.0)
        self.outages[segment.url] = Outage(cause, since_s, failures, retry_s)
        self._ports.clock.call_at(retry_s, partial(self._retry, segment.url))

    def _retry(self, url: str | None) -> None:
        """An outage that nothing waits on is forgotten, so that it is not held against a later job."""
        if not any(job.segment.url == url for job in self._due()):
            self.outages.pop(url, None)
        self.wake()

    async def _give_up(self, segment: Segment, cause: str) -> None:
        reason = ORIGIN_FAULT + cause
        self.refusals[segment] = reason
        self.outages.pop(segment.url, None)
        self._ports.clock.call_at(self._ports.clock.now() + DAY_S, partial(self.forgive, [segment]))
        await self._subscriber.give_up(segment, reason)

    def _wake_when_budget_renews(self) -> None:
        if self._budget_timer:
            self._budget_timer.cancel()
        self._budget_timer = self._ports.clock.call_at(self._limits.fill.renews_s, self.wake)


def _host(segment: Segment) -> str | None:
    return segment.url and urlsplit(segment.url).netloc
