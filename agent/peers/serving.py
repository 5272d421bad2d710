"""Answering peers. A copy in a reserved relay slot goes only toward its subscriber; the rest serve anyone."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import takewhile

from agent.journal_table import JournalTable
from agent.limits.owner_limits import OwnerLimits
from agent.listings.served_pages import ServedPages
from agent.peers.access_point import AccessPoint
from agent.ports import Payload, Ports
from agent.storage.recent_payloads import RecentPayloads
from agent.storage.relay import Relay
from agent.storage.seed import Seed
from agent.storage.store import Store
from protocol.batch import MAX_BATCH_BYTES
from protocol.errors import DiskFault, Refused
from protocol.identity import DeviceId
from protocol.manifest import Digest, SignedManifest
from protocol.messages.handover import Handover, HandoverAnswer
from protocol.messages.peer import MAX_ASK, Downloads, NewsAnswer, NewsQuery, Offers, Role

MAX_INTEREST = 16 * MAX_ASK
LENT_S = 60.0


@dataclass(eq=False)
class Serving:
    """Decides what each peer may pull from this device, and notifies it when there is more."""

    _ports: Ports
    _store: Store
    _seed: Seed
    _pages: ServedPages
    _relay: Relay
    _access_point: AccessPoint
    _limits: OwnerLimits
    _on_share: Callable[[DeviceId, Downloads], Downloads]
    _on_news: Callable[[DeviceId, NewsQuery], NewsAnswer]
    _on_handover: Callable[[DeviceId, Handover], HandoverAnswer]

    def __post_init__(self) -> None:
        self._discovery = self._ports.discovery
        self._revoked_table = JournalTable(self._ports.journal, "revoked", bool)
        self._revoked = self._revoked_table.load()
        self._interest: dict[DeviceId, set[Digest]] = {}
        """What each peer in range has asked for, so that it can be notified rather than poll."""
        self._lent = RecentPayloads()
        """Downloads that the store did not keep, in memory for a moment, for the peers that want them too."""

    def admits(self, peer: DeviceId) -> bool:
        return peer not in self._revoked

    def revoke(self, devices: list[DeviceId]) -> None:
        if added := {device: True for device in devices if device not in self._revoked}:
            self._revoked |= added
            # After a power cut, the coordinator may not be there to say it again.
            with suppress(DiskFault):
                self._revoked_table.commit(added)

    def offer(self, peer: DeviceId, digests: list[Digest]) -> Offers:
        self.check(peer)
        if (interest := self._interest.get(peer)) and len(interest) <= MAX_INTEREST:
            interest.update(digests)
        else:
            self._interest[peer] = set(digests)
        held, reachable = self._store.held, self._access_point.segments
        # Pages are asked for in a question of their own.
        if self._limits.helps and (pages := self._pages.offered(digests)):
            return dict.fromkeys(pages, "seed")
        if not reachable and not self._lent and held.keys().isdisjoint(digests):
            return {}
        here = [digest for digest in digests if digest in held or digest in reachable or digest in self._lent]
        return {digest: role for digest in here if (role := self._role(peer, digest))}

    async def read(self, peer: DeviceId, digests: list[Digest]) -> list[Payload]:
        """As many as the peer may have, from the first on, and no more than a batch holds."""
        self.check(peer)
        if not (allowed := self._allowed(peer, digests)):
            return []
        self._limits.count_upload(sum(map(self._size_bytes, allowed)))
        if not self._is_here(allowed[0]):
            return [payload] if (payload := await self._access_point.read(allowed[0])) is not None else []
        found = {digest: self._lent[digest] for digest in allowed if digest in self._lent}
        stored = [digest for digest in allowed if digest not in found]
        found.update(zip(stored, await self._store.read_batch(stored), strict=False))
        return [found[digest] for digest in takewhile(found.__contains__, allowed)]

    def manifest(self, peer: DeviceId, name: str) -> SignedManifest | None:
        self.check(peer)
        signed = self._seed.manifest(name)
        return signed if signed and signed.signature else None

    def news(self, peer: DeviceId, query: NewsQuery) -> NewsAnswer:
        self.check(peer)
        if self._limits.pause_reason:
            raise Refused("this device is paused")
        return self._on_news(peer, query)

    def page(self, peer: DeviceId, digest: Digest) -> bytes:
        self.check(peer)
        page = self._pages.page(digest) if self._limits.helps else None
        return page.data if page else b""

    def share(self, peer: DeviceId, downloads: Downloads) -> Downloads:
        self.check(peer)
        return self._on_share(peer, downloads)

    def hand_over(self, peer: DeviceId, step: Handover) -> HandoverAnswer:
        self.check(peer)
        return self._on_handover(peer, step)

    def lend(self, payloads: Mapping[Digest, Payload]) -> None:
        lent = {
            digest: payload
            for digest, payload in payloads.items()
            if digest not in self._store.held and any(digest in asked for asked in self._interest.values())
        }
        if lent:
            self._lent.add(lent)
            clock = self._ports.clock
            clock.call_at(clock.now() + LENT_S, partial(self._lent.drop, list(lent)))
            self.announce(*lent)

    def announce(self, *digests: Digest) -> None:
        if not self._interest:
            return
        pages = {digest: self._pages.page_of(digest) for digest in digests}
        named = {*pages, *pages.values()}
        for peer, interest in list(self._interest.items()):
            if interest.isdisjoint(named):
                continue
            asked = (digest for digest, page in pages.items() if digest in interest or page in interest)
            if news := [digest for digest in asked if self._role(peer, digest)]:
                interest -= {*news, *map(pages.get, news)}
                self._discovery.notify(peer)

    def announce_all(self) -> None:
        for peer in self._interest:
            self._discovery.notify(peer)

    def forget(self, peer: DeviceId) -> None:
        self._interest.pop(peer, None)

    def _allowed(self, peer: DeviceId, digests: list[Digest]) -> list[Digest]:
        """What an access point has to fetch first goes singly, so that the peer does not give up waiting."""
        size_bytes = 0
        for at, digest in enumerate(digests):
            size_bytes += self._size_bytes(digest)
            fits = size_bytes <= MAX_BATCH_BYTES and self._limits.uploads.allows(size_bytes)
            may_follow = fits and self._is_here(digest) and self._is_here(digests[0])
            if (at and not may_follow) or not self._role(peer, digest):
                return digests[:at]
        return digests

    def _is_here(self, digest: Digest) -> bool:
        return digest in self._store.held or digest in self._lent

    def _role(self, peer: DeviceId, digest: Digest) -> Role | None:
        limits = self._limits
        if not limits.helps and (limits.pause_reason or not limits.uploads.allows(self._size_bytes(digest))):
            return None
        if digest in self._store.carried:
            return "relay"
        if self._store.can_seed(digest) or digest in self._access_point.segments or digest in self._lent:
            return "seed"
        return "relay" if self._relay.carries_for(peer, digest) else None

    def _size_bytes(self, digest: Digest) -> int:
        segment = self._access_point.segments.get(digest)
        return (
            segment.size_bytes if segment else self._store.held.get(digest) or len(self._lent.get(digest, ()))
        )

    def check(self, peer: DeviceId) -> None:
        if peer in self._revoked:
            raise Refused("this device has been revoked")
