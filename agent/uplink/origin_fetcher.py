"""Downloading the backlog from the origin, and riding out the origin's faults."""

import logging
import math
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import NamedTuple

from agent.peers.sharing import Sharing
from agent.peers.transfers import Transfers
from agent.ports import Ports
from agent.requests.assembly import host_of
from agent.requests.journal import ORIGIN_FAULT
from agent.requests.subscriber import Subscriber
from agent.uplink.backlog import Backlog, Job, Reason
from agent.uplink.metered_origin import MeteredOrigin, OverBudget
from machine.tasks import Tasks, backoff_s, report_bug
from protocol.accounting import Source
from protocol.batch import MAX_BATCH_SEGMENTS, is_small
from protocol.errors import Busy, Diverted, ProtocolError, Refused, Unreachable, unexpected
from protocol.manifest import Digest, Segment
from protocol.units import DAY_S

log = logging.getLogger(__name__)

# An origin's "no" is believed once it has been repeated after each of these pauses.
OUTSIDE_PAUSES_S = (0.5, 1.0, 2.0, 4.0, 8.0)
WRONG_BYTES_PAUSES_S = (1.0, 8.0)
"""Few, since each try costs a segment."""
PAGE_PAUSES_S = (*OUTSIDE_PAUSES_S, 16.0, 32.0, *[60.0] * 360)
"""Six hours, since it may be a sign-in page after all, which waits for a person."""
COORDINATOR_PAUSES_S = (0.5, 2.0)
"""Short, since nothing can answer in its place, and its other segments wait meanwhile."""
MOST_LOST = 3
"""After this many segments in a row, the rest of an outside file is not paid for to find it wrong too."""


class Outage(NamedTuple):
    """An origin that does not supply its segments for now, and when to try it again."""

    cause: str
    since_s: float
    failures: int
    retry_s: float
    refused: Counter[str]
    """How often it has given each refusal since it last supplied a segment."""


@dataclass(eq=False)
class OriginFetcher:
    """One segment or batch at a time from each host, so that an origin that hangs holds up no other."""

    _ports: Ports
    _tasks: Tasks
    _origin: MeteredOrigin
    _backlog: Backlog
    _sharing: Sharing
    _subscriber: Subscriber
    _transfers: Transfers

    def __post_init__(self) -> None:
        self.outages: dict[str | None, Outage] = {}
        """By URL, or None for the coordinator."""
        self.refusals: dict[Segment, str] = {}
        """What its origin would not supply. Seed fill leaves these for a day."""
        self._working: set[str | None] = set()

    def wake(self) -> None:
        for job in self._backlog.jobs(self.refusals, lambda host: host not in self._working):
            if (host := host_of(job.segment.url)) in self._working:
                continue
            if not self._is_left_to_peers(job):
                self._working.add(host)
                self._tasks.spawn(self._work(host))
            elif self._sharing.has_enough_to_ask:
                return

    def retry_now(self) -> None:
        """The uplink is back, so there is no need to sit out the back-off."""
        untimed = [url for url, outage in self.outages.items() if outage.retry_s == math.inf]
        self.outages = {url: outage._replace(retry_s=0.0) for url, outage in self.outages.items()}
        for url in untimed:
            self._retry(url)
        self.wake()

    def forgive(self, segments: Iterable[Segment]) -> None:
        """Their origin may be asked for these again."""
        for segment in segments:
            self.refusals.pop(segment, None)
        self.wake()

    def is_due(self, digest: Digest, until_s: float) -> bool:
        """Whether peers can count on this device to download it by then."""
        segment = self._backlog.due(digest, until_s)
        if not segment or segment.url in self.outages or segment in self.refusals:
            return False
        return self._backlog.can_afford(segment)

    async def _work(self, host: str | None) -> None:
        transfers = self._transfers
        try:
            while batch := self._next(host):
                if segments := await transfers.take_local([job.segment for job in batch]):
                    first, *others = segments
                    await transfers.seize(first.digest)
                    idle = [first, *(one for one in others if not transfers.is_running(one.digest))]
                    if wanted := [one for one in idle if transfers.is_wanted(one.digest)]:
                        await self._fetch(wanted, batch[0].reason)
        finally:
            self._working.remove(host)

    def _next(self, host: str | None) -> list[Job]:
        """The most urgent job that no peer is busy with; else one that a peer is; else the oldest retry."""
        busy = retry = None
        retry_s = self._ports.clock.now()
        for job in (jobs := self._backlog.jobs(self.refusals, lambda other: other == host)):
            if busy and job.reason > busy.reason:
                break
            is_running = self._transfers.is_running(job.segment.digest)
            if host_of(job.segment.url) != host or (is_running and job.reason is Reason.FILL):
                continue
            if self._is_left_to_peers(job):
                if self._sharing.has_enough_to_ask:
                    break
            elif outage := self.outages.get(job.segment.url):
                if outage.retry_s < retry_s or (outage.retry_s == retry_s and not retry):
                    retry, retry_s = job, outage.retry_s
            elif is_running:
                busy = busy or job
            else:
                return self._batch(job, jobs) if host is None and is_small(job.segment) else [job]
        return [last] if (last := busy or retry) else []

    def _batch(self, first: Job, later: Iterator[Job]) -> list[Job]:
        batch = {first.segment.digest: first}
        room_bytes = self._backlog.batch_room_bytes(first.reason) - first.segment.size_bytes
        for job in islice(later, MAX_BATCH_SEGMENTS - 1):
            segment = job.segment
            if job.reason is not first.reason:
                break
            if segment.url or not is_small(segment) or self._transfers.is_running(segment.digest):
                continue
            if segment.digest not in batch and not self._is_left_to_peers(job):
                if (room_bytes := room_bytes - segment.size_bytes) < 0:
                    break
                batch[segment.digest] = job
        return list(batch.values())

    def _is_left_to_peers(self, job: Job) -> bool:
        return self._sharing.holds_back(job, may_ask=job.segment.url not in self.outages)

    async def _fetch(self, segments: list[Segment], reason: Reason) -> None:
        url, pull = segments[0].url, partial(self._origin.pull, is_fill=reason is Reason.FILL)
        try:
            payloads = await self._transfers.fetch(
                segments, Source.ORIGIN, None, pull, is_early=reason is Reason.EARLY
            )
        except Diverted as error:
            await self._note_refusal(self._at_fault(segments), str(error), PAGE_PAUSES_S)
        except Unreachable as error:
            if isinstance(error, OverBudget):
                await self._subscriber.forgo_synthetic()
            if self._transfers.is_wanted((segment := self._at_fault(segments)).digest):
                self._note_outage(segment, error)
        except ProtocolError as error:
            cause = f"{error}; if its file has changed, publish it again"
            await self._note_refusal(self._at_fault(segments), cause, WRONG_BYTES_PAUSES_S)
        except Refused as error:
            await self._note_refusal(self._at_fault(segments), str(error), OUTSIDE_PAUSES_S)
        except Exception as error:
            # Trying again might spend a metered link for ever, and doing nothing would hang the request.
            report_bug(error)
            self.outages.pop(url, None)
            await self._give_up(self._at_fault(segments), unexpected(error))
        else:
            self.outages.pop(url, None)
            self._sharing.downloaded(payloads)

    def _at_fault(self, segments: list[Segment]) -> Segment:
        """Those before it have been handed over. The next try is for one segment alone."""
        return next((one for one in segments if self._transfers.is_wanted(one.digest)), segments[0])

    def _note_outage(self, segment: Segment, error: Unreachable) -> None:
        """It is tried for as long as the segment is wanted."""
        outage = self._count_failure(segment.url, str(error))
        if self._ports.uplink.is_down:
            self.outages[segment.url] = outage._replace(retry_s=math.inf)
            return
        asked_s = error.wait_s if isinstance(error, Busy) else 0.0
        self._retry_in(segment.url, max(asked_s, backoff_s(outage.failures, 0.25, 60.0)))

    async def _note_refusal(self, segment: Segment, cause: str, outside_pauses_s: tuple[float, ...]) -> None:
        url, pauses_s = segment.url, outside_pauses_s if segment.url else COORDINATOR_PAUSES_S
        refused = self._count_failure(url, cause).refused
        refused[cause] += 1
        if refused[cause] <= len(pauses_s):
            self._retry_in(url, pauses_s[refused[cause] - 1])
            return
        lost = {segment: None}
        if url and refused[cause] >= len(pauses_s) + MOST_LOST:
            lost |= {job.segment: None for job in self._backlog.jobs(self.refusals) if job.segment.url == url}
        for one in lost:
            await self._give_up(one, cause)
        self._retry(url)

    def _count_failure(self, url: str | None, cause: str) -> Outage:
        now_s = self._ports.clock.now()
        before = self.outages.get(url) or Outage(cause, now_s, 0, now_s, Counter())
        if before.failures == 1 and not self._ports.uplink.is_down:
            log.warning("%s; the origin will be tried again", cause)
        self.outages[url] = before._replace(cause=cause, failures=before.failures + 1, retry_s=now_s)
        return self.outages[url]

    def _retry_in(self, url: str | None, delay_s: float) -> None:
        retry_s = self._ports.clock.now() + delay_s
        self.outages[url] = self.outages[url]._replace(retry_s=retry_s)
        self._ports.clock.call_at(retry_s, partial(self._retry, url))

    def _retry(self, url: str | None) -> None:
        """An outage that nothing waits on is forgotten, so that it is not held against a later job."""
        if not any(job.segment.url == url for job in self._backlog.jobs(self.refusals)):
            self.outages.pop(url, None)
        self.wake()

    async def _give_up(self, segment: Segment, cause: str) -> None:
        reason = self.refusals[segment] = f"{ORIGIN_FAULT}{cause}"
        self._ports.clock.call_at(self._ports.clock.now() + DAY_S, partial(self.forgive, [segment]))
        await self._subscriber.give_up(segment, reason)
