"""Passing the bulletin and the letters from peer to peer.

Two devices greet each other, and each then takes what it lacks. A device that is online and carries
nothing greets only just after a publication, so a fleet that stays online pays next to nothing for this.
"""

import math
from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import partial
from itertools import islice

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey

from agent.bulletin.bulletin_fetcher import BulletinFetcher
from agent.bulletin.kept_bulletin import KeptBulletin
from agent.events import PeerDropped
from agent.letters.mailbag import Mailbag
from agent.ports import Ports
from agent.uplink.control_link import ControlLink
from agent.uplink.reports import Reports
from machine.tasks import Chore, Tasks, backoff_s, sleep
from protocol.defaults import UNNOTICED_S
from protocol.errors import ProtocolError, Unreachable
from protocol.identity import DeviceId
from protocol.messages.peer import MAX_ASK, MAX_LETTERS, MAX_NEWS_BYTES, Greeting, NewsAnswer, NewsQuery
from protocol.units import DAY_S

BURST = 100
ROUND_S = 1.0
"""A contact may be very short, so a burst of rounds goes at once. Each may cost a letter's work, though."""
MAX_PEERS = 1000
SHUN_S = DAY_S


@dataclass(eq=False)
class _Peer:
    chore: Chore
    greeting: Greeting | None = None
    """Its latest, in this contact."""
    drained: object = None
    """What it had heard, and what this device could ask for, when it last had nothing more."""
    is_online: bool = True
    failures: int = 0
    next_round_s: float = -math.inf
    shunned_until_s: float = -math.inf


@dataclass(eq=False)
class News:
    """Whatever comes from a peer is verified, and taken only if it is later than what is here."""

    _ports: Ports
    _tasks: Tasks
    _control: ControlLink
    _bulletin: KeptBulletin
    _fetcher: BulletinFetcher
    _mailbag: Mailbag
    _reports: Reports
    _fleet_key: Ed25519PublicKey
    _in_range: Collection[DeviceId]
    _admits: Callable[[DeviceId], bool]
    _is_carrying: Callable[[], bool]

    def __post_init__(self) -> None:
        self._clock = self._ports.clock
        self._peers: dict[DeviceId, _Peer] = {}
        self._fresh_until_s = -math.inf
        self._bulletin.listed_anew.connect(self._spread)
        self._bulletin.changed.connect(self.greet_all)
        self._mailbag.changed.connect(self.greet_all)

    @property
    def is_sought(self) -> bool:
        """Whether this device greets the peers that it meets."""
        is_offline, is_fresh = (
            self._control.offline_since_s is not None,
            self._clock.now() < self._fresh_until_s,
        )
        return is_offline or is_fresh or self._fetcher.is_behind or self._is_carrying()

    def greeting(self) -> Greeting:
        bulletin = self._bulletin
        return Greeting(
            bulletin.serial,
            len(bulletin.lacking),
            bulletin.age_s,
            self._mailbag.hash,
            self._control.is_online,
        )

    def sighted(self, device: DeviceId) -> None:
        if self.is_sought:
            peer = self._peer(device)
            peer.greeting, peer.failures = None, 0
            peer.chore.begin()

    def greet_all(self, *_: object) -> None:
        """This device has heard something new, or has lost its uplink."""
        for device in self._in_range:
            if self.is_sought or (device in self._peers and not self._peers[device].is_online):
                self._peer(device).chore.begin()

    def answer(self, device: DeviceId, query: NewsQuery) -> NewsAnswer:
        bulletin, peer = self._bulletin, self._peer(device)
        self._hear(peer, query.greeting)
        if self._may_have_more(peer):
            peer.chore.begin()
        head = bulletin.signed if bulletin.serial > query.greeting.bulletin else None
        parts, letters, size_bytes = [], [], 0
        for part in filter(None, map(bulletin.parts.get, query.parts)):
            if size_bytes < MAX_NEWS_BYTES:
                parts.append(part)
                size_bytes += len(part)
        for aged in (
            () if query.letters is None else islice(self._mailbag.newer_than(query.letters), MAX_LETTERS)
        ):
            if size_bytes < MAX_NEWS_BYTES:
                letters.append(aged)
                size_bytes += len(aged.letter.body) + len(aged.letter.certificate)
        return NewsAnswer(self.greeting(), head, parts, letters, size_bytes >= MAX_NEWS_BYTES)

    def _spread(self) -> None:
        """A peer whose uplink has just died does not know that yet, and would not ask."""
        self._fresh_until_s = self._clock.now() + UNNOTICED_S
        self.greet_all()

    async def _exchange(self, device: DeviceId) -> None:
        peer = self._peer(device)
        if self._clock.now() < peer.shunned_until_s:
            return
        peer.next_round_s = max(peer.next_round_s, self._clock.now() - BURST * ROUND_S) + ROUND_S
        if (wait_s := peer.next_round_s - self._clock.now()) > 0:
            await sleep(self._clock, wait_s)
        if not self._admits(device):
            return
        try:
            await self._round(device, peer)
        except Unreachable:
            peer.failures += 1
            retry_s = self._clock.now() + backoff_s(peer.failures, 1.0, 600.0)
            if device in self._in_range:
                self._clock.call_at(retry_s, partial(self._retry, device, peer.failures))
        except ProtocolError as error:
            peer.shunned_until_s = self._clock.now() + SHUN_S
            self._ports.observe(PeerDropped(device, str(error)))
            self._reports.add_liar(device)

    async def _round(self, device: DeviceId, peer: _Peer) -> None:
        query, lacks = NewsQuery(self.greeting()), self._lacks()
        if is_full := self._may_have_more(peer):
            query = NewsQuery(
                query.greeting, list(islice(self._bulletin.lacking, MAX_ASK)), dict(self._mailbag.serials)
            )
        # An agent of release 0.1.0 refuses this.
        if (answer := await self._ports.peers.news(device, query)) is None:
            return
        peer.failures = 0
        has_new_head, has_taken = self._take(answer)
        self._hear(peer, answer.greeting)
        goes_on = has_new_head or (has_taken and (answer.has_more or len(query.parts) == MAX_ASK))
        if is_full and not goes_on:
            peer.drained = _substance(answer.greeting), lacks
        if self._may_have_more(peer):
            peer.chore.begin()

    def _take(self, answer: NewsAnswer) -> tuple[bool, bool]:
        """Returns whether it held a later head, and whether it held anything else that was new."""
        signed, mailbag = answer.head, self._mailbag
        has_new_head = bool(signed and self._bulletin.adopt(signed, signed.verify(self._fleet_key)))
        has_taken = self._bulletin.add(answer.parts)
        for aged in answer.letters:
            if mailbag.is_news(aged.letter) and self._admits(aged.letter.sender):
                aged.letter.verify(self._fleet_key)
                has_taken |= mailbag.take(aged)
        return has_new_head, has_taken

    def _hear(self, peer: _Peer, greeting: Greeting) -> None:
        peer.greeting, peer.is_online = greeting, greeting.is_online
        if greeting.bulletin == self._bulletin.serial and greeting.age_s is not None:
            self._bulletin.note_age(greeting.age_s)
        if not greeting.is_online:
            self._fetcher.refresh(for_peer=True)

    def _may_have_more(self, peer: _Peer) -> bool:
        theirs, bulletin = peer.greeting, self._bulletin
        if not theirs or (_substance(theirs), self._lacks()) == peer.drained:
            return False
        return (
            theirs.bulletin > bulletin.serial
            or bool(bulletin.lacking)
            or theirs.letters_hash != self._mailbag.hash
        )

    def _lacks(self) -> object:
        """It changes whenever this device comes to lack something that it did not ask for before."""
        return self._bulletin.serial, self._mailbag.reopened

    def _retry(self, device: DeviceId, failures: int) -> None:
        if device in self._in_range and (peer := self._peer(device)).failures == failures:
            peer.chore.begin()

    def _peer(self, device: DeviceId) -> _Peer:
        if device not in self._peers:
            if len(self._peers) >= MAX_PEERS:
                self._peers = {key: one for key, one in self._peers.items() if key in self._in_range}
            self._peers[device] = _Peer(Chore(self._tasks, partial(self._exchange, device)))
        return self._peers[device]


def _substance(greeting: Greeting) -> object:
    return greeting.bulletin, greeting.lacking, greeting.letters_hash
