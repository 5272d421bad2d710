"""Answering peers. A copy in a reserved relay slot goes only toward its subscriber; the rest serve anyone."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

from agent.journal_table import JournalTable
from agent.limits.owner_limits import OwnerLimits
from agent.listings.vouching import Vouching
from agent.peers.access_point import AccessPoint
from agent.ports import Payload, Ports
from agent.storage.relay import Relay
from agent.storage.seed import Seed
from agent.storage.store import Store
from protocol.errors import DiskFault, Refused
from protocol.identity import DeviceId
from protocol.manifest import Digest, SignedManifest
from protocol.messages.peer import MAX_ASK, Downloads, Offers, Role, Voucher

MAX_INTEREST = 16 * MAX_ASK
MOST_LENT = 8
LENT_S = 60.0


@dataclass(eq=False)
class Serving:
    """Decides what each peer may pull from this device, and notifies it when there is more."""

    _ports: Ports
    _store: Store
    _seed: Seed
    _vouching: Vouching
    _relay: Relay
    _access_point: AccessPoint
    _limits: OwnerLimits
    _on_share: Callable[[DeviceId, Downloads], Downloads]

    def __post_init__(self) -> None:
        self._discovery = self._ports.discovery
        self._revoked_table = JournalTable(self._ports.journal, "revoked", bool)
        self._revoked = self._revoked_table.load()
        self._interest: dict[DeviceId, set[Digest]] = {}
        """What each peer in range has asked for, so that it can be notified rather than poll."""
        self._lent: dict[Digest, Payload] = {}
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
        pages = self._offer_pages(digests)
        if pages or (not reachable and not self._lent and held.keys().isdisjoint(digests)):
            return pages
        here = [digest for digest in digests if digest in held or digest in reachable or digest in self._lent]
        return {digest: role for digest in here if (role := self._role(peer, digest))}

    async def read(self, peer: DeviceId, digest: Digest) -> Payload | None:
        self.check(peer)
        if not self._role(peer, digest):
            return None
        self._limits.count_upload(self._size_bytes(digest))
        if digest in self._lent:
            return self._lent[digest]
        return await (self._store if digest in self._store.held else self._access_point).read(digest)

    def manifest(self, peer: DeviceId, name: str) -> SignedManifest | None:
        self.check(peer)
        signed = self._seed.manifest(name)
        return signed if signed and signed.signature else None

    def voucher(self, peer: DeviceId, name: str) -> Voucher:
        self.check(peer)
        return self._vouching.voucher(name)

    def page(self, peer: DeviceId, digest: Digest) -> bytes:
        self.check(peer)
        page = self._vouching.page(digest) if self._limits.helps else None
        return page.data if page else b""

    def share(self, peer: DeviceId, downloads: Downloads) -> Downloads:
        self.check(peer)
        return self._on_share(peer, downloads)

    def lend(self, digest: Digest, payload: Payload) -> None:
        if digest not in self._store.held and any(digest in asked for asked in self._interest.values()):
            self._lent[digest], clock = payload, self._ports.clock
            if len(self._lent) > MOST_LENT:
                del self._lent[next(iter(self._lent))]
            clock.call_at(clock.now() + LENT_S, lambda: self._lent.pop(digest, None))
            self.announce(digest)

    def announce(self, digest: Digest) -> None:
        page = self._vouching.page_of(digest)
        for peer, interest in list(self._interest.items()):
            if (digest in interest or page in interest) and self._role(peer, digest):
                interest -= {digest, page}
                self._discovery.notify(peer)

    def announce_all(self) -> None:
        for peer in self._interest:
            self._discovery.notify(peer)

    def forget(self, peer: DeviceId) -> None:
        self._interest.pop(peer, None)

    def _offer_pages(self, digests: list[Digest]) -> Offers:
        """Pages are asked for in a question of their own."""
        return dict.fromkeys(self._vouching.offered(digests), "seed") if self._limits.helps else {}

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
        if not self.admits(peer):
            raise Refused("this device has been revoked")
