"""The peer link port for peers that are only heard: Wi-Fi is used when there may be something to fetch."""

from collections.abc import Iterable
from contextlib import suppress

from agent.ports import PeerLink, Sink
from agent.radio.beacons.discovery import Sightings
from agent.radio.link_activity import Traffic
from agent.radio.links.dialer import Routes
from agent.radio.links.miss_cache import Lacking
from machine.clock import Clock
from protocol.errors import Unreachable
from protocol.identity import DeviceId
from protocol.manifest import Digest, Segment, SignedManifest
from protocol.messages.peer import Offers


class OnDemand:
    def __init__(
        self, clock: Clock, link: PeerLink, routes: Routes, sightings: Sightings, traffic: Traffic
    ) -> None:
        self._link = link
        self._routes = routes
        self._heard = sightings.current
        self._traffic = traffic
        self._lacking = Lacking(clock)

    def has_none(self, peer: DeviceId, digests: Iterable[Digest]) -> bool:
        """Over an open line the peer is asked anyway, so that it knows what to hail for."""
        sighting = None if self._routes.is_open(peer) else self._heard.get(peer)
        return sighting is not None and self._lacking.is_known(peer, sighting.beacon.stock, digests)

    async def ask(self, peer: DeviceId, digests: list[Digest]) -> Offers:
        if self.has_none(peer, digests):
            return {}
        is_costly = False
        if not self._routes.is_open(peer):
            is_costly = await self._routes.open(
                peer, may_raise_hotspot=self._lacking.is_worth_a_hotspot(peer, digests)
            )
        # The mark is read first, so that whatever the peer gains after its answer counts as news.
        sighting = self._heard.get(peer)
        with self._traffic.call(peer):
            offers = await self._link.ask(peer, digests)
        if sighting:
            self._lacking.note(peer, sighting.beacon.stock, digests, offers, is_costly=is_costly)
        return offers

    async def pull(self, peer: DeviceId, segment: Segment, offset_bytes: int, sink: Sink) -> None:
        with self._traffic.transfer(peer):
            await self._link.pull(peer, segment, offset_bytes, sink)

    async def manifest(self, peer: DeviceId, name: str) -> SignedManifest | None:
        """Someone is waiting at a prompt, so no hotspot is raised for this."""
        if peer in self._heard and self._heard[peer].beacon.stock:
            with suppress(Unreachable):
                await self._routes.open(peer, may_raise_hotspot=False)
        with self._traffic.call(peer):
            return await self._link.manifest(peer, name)
