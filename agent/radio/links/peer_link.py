"""The peer link port for peers that are only heard: Wi-Fi is used when there may be something to fetch."""

from collections.abc import AsyncIterator, Iterable
from contextlib import asynccontextmanager

from agent.ports import PeerLink, Sink
from agent.radio.beacons.sightings import Sightings
from agent.radio.link_activity import LinkActivity
from agent.radio.links.dialer import Dialer
from agent.radio.links.miss_cache import MissCache
from agent.radio.links.queries import Declined
from machine.clock import Clock
from protocol.batch import Load
from protocol.beacon import want_filter
from protocol.identity import DeviceId
from protocol.manifest import Digest, SignedManifest
from protocol.messages.handover import Handover, HandoverAnswer
from protocol.messages.peer import Downloads, NewsAnswer, NewsQuery, Offers


class OnDemandPeerLink:
    """Dials a peer before asking it, unless its beacon shows that it has nothing new."""

    def __init__(
        self, clock: Clock, link: PeerLink, dialer: Dialer, sightings: Sightings, activity: LinkActivity
    ) -> None:
        self._link = link
        self._dialer = dialer
        self._sightings = sightings
        self._activity = activity
        self._misses = MissCache(clock)

    def has_none(self, peer: DeviceId, digests: Iterable[Digest]) -> bool:
        """A connected peer is asked anyway, so that it knows what to notify this device of."""
        sighting = None if self._dialer.is_open(peer) else self._sightings.current.get(peer)
        return sighting is not None and self._misses.is_known(
            peer, sighting.beacon.inventory_version, digests
        )

    async def ask(self, peer: DeviceId, digests: list[Digest]) -> Offers:
        if self.has_none(peer, digests):
            return {}
        is_costly = False
        if not self._dialer.is_open(peer):
            heard = self._sightings.current.get(peer)
            unknown = self._misses.unknown(peer, heard.beacon.inventory_version, digests) if heard else []
            is_worth_it = self._misses.is_worth_a_hotspot(peer, digests)
            try:
                is_costly = await self._dialer.open(
                    peer, may_raise_hotspot=is_worth_it, wanted=want_filter(unknown)
                )
            except Declined as declined:
                self._misses.note(peer, declined.inventory_version, unknown, (), is_costly=False)
                return {}
        # The inventory version is read first, so that what the peer gains after its answer is news.
        sighting = self._sightings.current.get(peer)
        with self._activity.call(peer):
            offers = await self._link.ask(peer, digests)
        if sighting:
            self._misses.note(peer, sighting.beacon.inventory_version, digests, offers, is_costly=is_costly)
        return offers

    async def pull(self, peer: DeviceId, load: Load, offset_bytes: int, sink: Sink) -> None:
        with self._activity.transfer(peer):
            await self._link.pull(peer, load, offset_bytes, sink)

    async def manifest(self, peer: DeviceId, name: str) -> SignedManifest | None:
        async with self._asking_at_once(peer):
            return await self._link.manifest(peer, name)

    async def news(self, peer: DeviceId, query: NewsQuery) -> NewsAnswer | None:
        """`NewsLinks` raises a link if the beacons call for one, and the peer is then greeted anew."""
        if not self._dialer.is_open(peer):
            return None
        with self._activity.call(peer):
            return await self._link.news(peer, query)

    async def page(self, peer: DeviceId, digest: Digest) -> bytes:
        async with self._asking_at_once(peer):
            return await self._link.page(peer, digest)

    async def share(self, peer: DeviceId, downloads: Downloads) -> Downloads:
        """No hotspot is raised for this either: it would take away the uplink that is to be shared."""
        if (sighting := self._sightings.current.get(peer)) and sighting.beacon.wants:
            await self._dialer.try_to_open(peer)
        with self._activity.call(peer):
            return await self._link.share(peer, downloads)

    async def hand_over(self, peer: DeviceId, step: Handover) -> HandoverAnswer:
        """No beacon shows what a user's policy would give, so every contact is worth a link."""
        await self._dialer.open(
            peer, may_raise_hotspot=True, is_needed=lambda: peer in self._sightings.current
        )
        with self._activity.call(peer):
            return await self._link.hand_over(peer, step)

    @asynccontextmanager
    async def _asking_at_once(self, peer: DeviceId) -> AsyncIterator[None]:
        """Someone may be waiting at a prompt, so no hotspot is raised for this."""
        if (sighting := self._sightings.current.get(peer)) and sighting.beacon.inventory_version:
            await self._dialer.try_to_open(peer)
        with self._activity.call(peer):
            yield
