"""Meeting peers: ask each for what this device wants, and pull what it offers."""

import asyncio
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from agent.events import PeerDropped
from agent.limits.owner_limits import OwnerLimits
from agent.passes import FEW, Passes
from agent.peers.pipeline import Pipeline
from agent.peers.serving import Serving
from agent.peers.transfers import Pull, Transfers
from agent.peers.wants import Wants
from agent.ports import Ports
from agent.storage.retention import Segments
from agent.uplink.reports import Reports
from machine.clock import Timer
from machine.signal import Signal
from machine.tasks import Tasks, backoff_s
from protocol.accounting import Source
from protocol.batch import in_batches
from protocol.errors import ProtocolError, Refused, Unreachable
from protocol.identity import DeviceId
from protocol.manifest import Digest, Segment
from protocol.messages.peer import MAX_ASK, Offers
from protocol.units import DAY_S

MAX_PULLS = 8
SHUN_S = DAY_S
REST_PER_WANT_S = 0.0005
LONGEST_REST_S = 120.0


class _Encounter:
    __slots__ = (
        "failures",
        "fruitless",
        "is_over",
        "is_trading",
        "must_ask",
        "must_reorder",
        "offers",
        "owes_since_s",
        "passes",
        "peer",
        "pulled",
        "retry",
    )

    def __init__(self, peer: DeviceId) -> None:
        self.peer = peer
        self.must_ask = False
        self.must_reorder = False
        self.is_trading = False
        self.is_over = False
        self.offers: Offers | None = None
        """None while a question is on its way."""
        self.owes_since_s: float | None = None
        """Since when its answer about the latest wants has been awaited."""
        self.pulled = self.failures = 0
        self.passes: Passes | None = None
        """Spaces out the questions about all of very many wants."""
        self.fruitless = 0
        """How many of those in a row found nothing beyond the foremost."""
        self.retry: Timer | None = None

    def forget_passes(self) -> None:
        if self.passes:
            self.passes.cancel()
        self.passes = None


@dataclass(eq=False)
class Encounters:
    """Keeps one task for each peer in range, which pulls whatever that peer has and this device wants."""

    _ports: Ports
    _tasks: Tasks
    _wants: Wants
    _limits: OwnerLimits
    _transfers: Transfers
    _reports: Reports
    _serving: Serving
    _on_news: Callable[[], None]
    """Is called when `is_asking`, `offers` or `may_supply` may have changed."""

    def __post_init__(self) -> None:
        self.in_range: dict[DeviceId, _Encounter] = {}
        self.peer_sighted: Signal[[DeviceId]] = Signal()
        self.peer_lost: Signal[[DeviceId]] = Signal()
        self._shunned_until_s: dict[DeviceId, float] = {}
        self._ignored: dict[DeviceId, None] = {}
        """Peers in range while the device is paused."""
        self._pulls = asyncio.Semaphore(MAX_PULLS)

    def sighted(self, peer: DeviceId) -> None:
        encounter = self.in_range.get(peer)
        if encounter is None:
            if not self._serving.admits(peer):
                return
            if self._limits.pause_reason:
                self._ignored[peer] = None
                return
            encounter = self.in_range[peer] = _Encounter(peer)
            self._reports.contact_began(peer)
        elif encounter.retry:
            # A link to it may have just come up, and will not stay up through a back-off.
            encounter.retry.cancel()
            encounter.retry = None
        self.peer_sighted.emit(peer)
        if (few := self._wants.if_few()) != []:
            self._ask_about(encounter, few)

    def lost(self, peer: DeviceId, ago_s: float = 0.0) -> None:
        if peer in self._ignored:
            del self._ignored[peer]
            self._serving.forget(peer)
        elif encounter := self.in_range.pop(peer, None):
            encounter.is_over = True
            if encounter.retry:
                encounter.retry.cancel()
            encounter.forget_passes()
            if encounter.is_trading:
                self._transfers.interrupt(peer)
            self._reports.contact_ended(peer, ago_s)
            self._serving.forget(peer)
            self.peer_lost.emit(peer)

    def follow_limits(self) -> None:
        if self._limits.pause_reason:
            for peer in list(self.in_range):
                self.lost(peer)
                self._ignored[peer] = None
            return
        ignored, self._ignored = self._ignored, {}
        self.ask_all()
        for peer in ignored:
            self.sighted(peer)
            self._ports.discovery.notify(peer)
        self._serving.announce_all()

    def ask_all(self, but: DeviceId | None = None) -> None:
        """The wants have changed, so each peer in range is asked again, most urgent first."""
        few = self._wants.if_few() if self.in_range else None
        for encounter in self.in_range.values():
            if encounter.peer != but:
                encounter.must_reorder = True
                self._ask_about(encounter, few)

    def is_asking(self, peer: DeviceId) -> bool:
        """Whether the peer's first answer is still to come. One that has failed before is not waited for."""
        encounter = self.in_range[peer]
        return encounter.is_trading and encounter.offers is None and not encounter.failures

    def offers(self, peer: DeviceId, digest: Digest) -> bool:
        """Whether it is about to be pulled from that peer."""
        encounter = self.in_range[peer]
        return encounter.is_trading and digest in (encounter.offers or ())

    def may_supply(self, digest: Digest, within_s: float) -> bool:
        """Whether any peer offers it or has yet to say. One that has failed, or is slower, is passed over."""
        earliest_s = self._ports.clock.now() - within_s
        return self._transfers.is_running(digest) or any(
            self.offers(one.peer, digest)
            or (one.owes_since_s is not None and one.owes_since_s > earliest_s and not one.failures)
            for one in self.in_range.values()
        )

    def pulled(self, peer: DeviceId) -> int:
        """The segments that have come from the peer in this contact."""
        return self.in_range[peer].pulled

    def _ask(self, encounter: _Encounter) -> None:
        self._ask_about(encounter, self._wants.if_few())

    def _ask_about(self, encounter: _Encounter, few: list[Digest] | None) -> None:
        """`few` is what is wanted, or None if that is much."""
        encounter.must_ask = True
        is_idle = not encounter.is_trading and not encounter.retry
        if is_idle and (few is None or not self._ports.peers.has_none(encounter.peer, few)):
            encounter.is_trading, encounter.offers = True, None
            self._tasks.spawn(self._trade(encounter))
        if encounter.is_trading and encounter.owes_since_s is None:
            encounter.owes_since_s = self._ports.clock.now()

    async def _trade(self, encounter: _Encounter) -> None:
        peer, clock = encounter.peer, self._ports.clock
        try:
            if peer in self._shunned_until_s and self._shunned_until_s[peer] > clock.now():
                self._retry_at(encounter, self._shunned_until_s[peer])
                return
            while encounter.must_ask and not encounter.is_over:
                encounter.must_ask = encounter.must_reorder = False
                await self._pull_offers(encounter)
            encounter.failures = 0
        except (Unreachable, Refused):
            encounter.forget_passes()
            encounter.failures += 1
            self._retry_at(encounter, clock.now() + backoff_s(encounter.failures, 0.5, 120.0))
        except ProtocolError as error:
            self._shunned_until_s[peer] = clock.now() + SHUN_S
            self._retry_at(encounter, self._shunned_until_s[peer])
            self._ports.observe(PeerDropped(peer, str(error)))
            self._reports.add_liar(peer)
        finally:
            encounter.is_trading, encounter.owes_since_s = False, None
            self._on_news()

    async def _pull_offers(self, encounter: _Encounter) -> None:
        wanted, is_all = self._question(encounter)
        digests, pulled = list(wanted), encounter.pulled
        pull = partial(self._ports.peers.pull, encounter.peer)
        async with Pipeline(pull, self._ports.clock, self._ports.storage.depth) as pipeline:
            for start in range(0, len(digests), MAX_ASK):
                page = digests[start : start + MAX_ASK]
                offers = encounter.offers = await self._ports.peers.ask(encounter.peer, page)
                encounter.owes_since_s = self._ports.clock.now() if encounter.must_ask else None
                self._on_news()
                offered = [wanted[digest] for digest in page if digest in offers] if offers else []
                if offered and is_all and (start or not offers.keys().isdisjoint(page[FEW:])):
                    encounter.fruitless = 0
                for batch in in_batches(offered):
                    await pipeline.feed(partial(self._fetch, encounter, batch, offers))
                    if encounter.must_reorder or encounter.is_over:
                        return
        # Others have moved up in the place of those that came.
        if not is_all and 2 * (encounter.pulled - pulled) > FEW:
            encounter.must_ask = True

    def _question(self, encounter: _Encounter) -> tuple[Segments, bool]:
        """Each change would cost a question about all the wants, so most are about the foremost only."""
        if (count := len(self._wants)) > FEW:
            encounter.passes = encounter.passes or Passes(self._ports.clock, partial(self._ask, encounter))
            rest_s = backoff_s(encounter.fruitless + 1, REST_PER_WANT_S * count, LONGEST_REST_S)
            if not encounter.passes.may_begin(count, rest_s):
                return self._wants.foremost(), False
            encounter.fruitless += 1
        return self._wants.in_order(), True

    async def _fetch(self, encounter: _Encounter, batch: list[Segment], offers: Offers, pull: Pull) -> None:
        transfers = self._transfers
        async with self._pulls:
            for role in dict.fromkeys(offers[one.digest] for one in batch):
                due = [
                    one
                    for one in batch
                    if offers[one.digest] == role
                    and transfers.is_wanted(one.digest)
                    and not transfers.is_running(one.digest)
                ]
                if due and not encounter.is_over:
                    await transfers.fetch(due, Source(role), encounter.peer, pull)
                    encounter.failures, encounter.pulled = 0, encounter.pulled + len(due)

    def _retry_at(self, encounter: _Encounter, when_s: float) -> None:
        if not encounter.is_over:
            encounter.retry = self._ports.clock.call_at(when_s, partial(self._retry, encounter))

    def _retry(self, encounter: _Encounter) -> None:
        encounter.retry = None
        self._ask(encounter)
