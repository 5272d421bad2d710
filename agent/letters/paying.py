"""Downloading for requests in transit: over a free link or within the fill budget, and in turn."""

import math
from collections import defaultdict
from collections.abc import Callable, Container, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

from agent.bulletin.bulletin_fetcher import BulletinFetcher
from agent.letters.carrying import PAID_WORTH, Carrying
from agent.limits.owner_limits import OwnerLimits
from agent.listings.page_fetcher import PageFetcher
from agent.ports import Ports
from agent.storage.store import Store
from agent.uplink.control_link import ControlLink
from agent.uplink.metered_origin import MeteredOrigin
from machine.tasks import Alarm, Chore, Tasks
from protocol.identity import DeviceId
from protocol.listings.page import key_of
from protocol.manifest import Digest, Segment
from protocol.messages.off_grid import MAX_OFFERED, DownloadOffer, DownloadTurns
from protocol.units import DAY_S, MINUTE_S

TRY_S = 15 * MINUTE_S
"""A turn lasts so long, beside the download's own time. One that is used then goes on for `KEEP_S`."""
KEEP_S = 7 * DAY_S
GATHER_S = 10.0
OFFER_BYTES, OFFERED_BYTES = 150, 40
"""At most, for an offer and for each segment in it, with the answer and the word of how it ended."""

_Key = tuple[DeviceId, Digest]


class _Turn(NamedTuple):
    subscriber: DeviceId
    segment: Segment
    until_s: float


class _Wait(NamedTuple):
    until_s: float
    was_last_resort: bool


@dataclass(eq=False)
class Paying:
    """Offers the coordinator to download what this device carries and lacks, and lists what falls to it."""

    _ports: Ports
    _tasks: Tasks
    _control: ControlLink
    _fetcher: BulletinFetcher
    _page_fetcher: PageFetcher
    _carrying: Carrying
    _store: Store
    _limits: OwnerLimits
    _origin: MeteredOrigin
    _in_range: Container[DeviceId]
    _on_due: Callable[[], None]

    def __post_init__(self) -> None:
        self._clock = self._ports.clock
        self._chore = Chore(self._tasks, self._settle)
        self._alarm = Alarm(self._clock, self.review)
        self._turns: dict[Digest, _Turn] = {}
        self._used: dict[_Key, None] = {}
        self._waits: dict[_Key, _Wait] = {}
        self._carrying.changed.connect(self.review)
        self._limits.news.renewed.connect(self.review)
        self._limits.offers.renewed.connect(self.review)

    def review(self) -> None:
        is_able = self._control.is_online and self._fetcher.announced
        if is_able and (self._turns or self._used or (self._carrying.cargoes and self._is_willing)):
            self._chore.begin()

    def sighted(self, peer: DeviceId) -> None:
        if peer in self._carrying.cargoes:
            self.review()

    def note_stored(self, digests: Iterable[Digest]) -> None:
        if self._turns and not self._turns.keys().isdisjoint(digests):
            self._alarm.by(self._clock.now() + GATHER_S)

    def due(self) -> Iterator[Segment]:
        now_s = self._clock.now()
        return (turn.segment for turn in self._turns.values() if turn.until_s > now_s)

    @property
    def _is_willing(self) -> bool:
        limits = self._limits
        return limits.helps and not self._store.fault and bool(limits.news.is_free or limits.fill.size_bytes)

    async def _settle(self) -> None:
        self._end_turns()
        if self._is_willing:
            self._fetcher.refresh(for_peer=True)
            for subscriber in list(self._carrying.cargoes):
                await self._offer(subscriber)
            await self._fetch_pages()

    def _end_turns(self) -> None:
        """The coordinator is told which were used, and which are of no more use."""
        now_s, is_for = self._clock.now(), self._carrying.is_for
        told = defaultdict[tuple[DeviceId, float], list[Digest]](list)
        for digest, turn in list(self._turns.items()):
            if digest in self._store.held or turn.until_s <= now_s or not is_for(turn.subscriber, digest):
                del self._turns[digest]
                self._used[key := (turn.subscriber, digest)] = None
                self._waits[key] = _Wait(now_s + (KEEP_S if digest in self._store.held else TRY_S), False)
                if digest in self._store.held:
                    told[turn.subscriber, KEEP_S].append(digest)
        for subscriber, digest in [key for key in self._used if not is_for(*key)]:
            del self._used[subscriber, digest]
            told[subscriber, 0.0].append(digest)
        self._waits = {key: wait for key, wait in self._waits.items() if is_for(*key)}
        for (subscriber, hold_s), digests in told.items():
            for start in range(0, len(digests), MAX_OFFERED):
                keys = list(map(key_of, digests[start : start + MAX_OFFERED]))
                self._control.send(DownloadOffer(0, subscriber, keys, hold_s))

    async def _offer(self, subscriber: DeviceId) -> None:
        segments, is_last_resort = self._affordable(subscriber)
        if not (segments and self._limits.offers.has_room(for_peer=True)):
            return
        self._limits.offers.spend(OFFER_BYTES + OFFERED_BYTES * len(segments))
        queued_bytes = sum(one.size_bytes for one in (*segments, *self.due()))
        hold_s = TRY_S + 2 * queued_bytes / self._origin.bytes_per_s
        offer = partial(
            DownloadOffer,
            subscriber=subscriber,
            segments=[key_of(one.digest) for one in segments],
            hold_s=hold_s,
            is_free=self._limits.news.is_free,
            is_last_resort=is_last_resort,
        )
        self._alarm.by(self._clock.now() + TRY_S)  # In case no answer comes.
        waits_s, now_s = (await self._control.ask(offer, DownloadTurns)).waits_s, self._clock.now()
        for segment, wait_s in zip(segments, waits_s, strict=False):
            if wait_s:
                self._waits[subscriber, segment.digest] = _Wait(now_s + wait_s, is_last_resort)
            else:
                self._turns[segment.digest] = _Turn(subscriber, segment, now_s + hold_s)
            self._alarm.by(now_s + (wait_s or hold_s))
        self._carrying.note_paid([one.digest for one in segments if one.digest in self._turns])
        self._on_due()
        if len(segments) == MAX_OFFERED:
            self.review()

    def _affordable(self, subscriber: DeviceId) -> tuple[list[Segment], bool]:
        """What to offer for now, and whether the subscriber is here with its patience at an end."""
        cargo, limits, store, now_s = (
            self._carrying.cargoes.get(subscriber),
            self._limits,
            self._store,
            self._clock.now(),
        )
        if not cargo or (cargo.has_uplink and not limits.news.is_free):
            return [], False
        is_last_resort = subscriber in self._in_range and any(lot.deadline_s <= now_s for lot in cargo.lots)
        chosen: dict[Digest, Segment] = {}
        size_bytes = sum(one.size_bytes for one in self.due() if one.digest not in store.held)
        for digest, segment in (item for lot in cargo.lots for item in lot.segments.items()):
            if digest in store.held or digest in self._turns or not self._carrying.is_for(subscriber, digest):
                continue
            wait = self._waits.get((subscriber, digest))
            if wait and wait.until_s > now_s and (wait.was_last_resort or not is_last_resort):
                self._alarm.by(wait.until_s)
                continue
            size_bytes += segment.size_bytes
            if not (
                limits.news.is_free or (limits.fill.allows(size_bytes) and limits.cellular.allows(size_bytes))
            ):
                self._alarm.by(limits.fill.renews_s if limits.fill.spent_bytes else math.inf)
                break
            if len(chosen) == MAX_OFFERED or store.price_of_room(segment.size_bytes) >= PAID_WORTH:
                break
            chosen[digest] = segment
        return list(chosen.values()), is_last_resort

    async def _fetch_pages(self) -> None:
        for digest in self._page_fetcher.lacking("carrying"):
            if self._limits.news.has_room(for_peer=True):
                (page,) = await self._page_fetcher.fetch([digest])
                self._limits.news.spend(len(page.data))
