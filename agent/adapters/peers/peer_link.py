"""Calling peers, over mutual TLS."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import aiohttp

from agent.adapters.https import Answer, FleetClient, pull_from_member
from agent.ports import Sink
from machine.network.client import read_limited
from protocol import wire
from protocol.address import Address
from protocol.batch import Load
from protocol.errors import Unreachable
from protocol.identity import DeviceId, device_name
from protocol.listings.page import MAX_PAGE_BYTES
from protocol.manifest import Digest, SignedManifest
from protocol.messages.handover import MAX_TOLD_BYTES, Handover, HandoverAnswer
from protocol.messages.peer import MAX_ASK, MAX_NEWS_BYTES, Ask, Downloads, NewsAnswer, NewsQuery, Offers

_QUESTION = aiohttp.ClientTimeout(total=10)
# The total bounds a peer that drips. A slow honest one loses nothing, because the segment is resumed.
_PULL = aiohttp.ClientTimeout(total=120, connect=5, sock_read=15)


class HttpsPeerLink:
    """Asks a connected peer for offers, segments and manifests, on the routes of `peer_server.py`."""

    def __init__(self, client: FleetClient, address_of: Callable[[DeviceId], Address | None]) -> None:
        self._client = client
        self._address_of = address_of

    def has_none(self, peer: DeviceId, digests: Iterable[Digest]) -> bool:
        return False

    async def ask(self, peer: DeviceId, digests: list[Digest]) -> Offers:
        offers: Offers = wire.decode_any(await self._post(peer, "ask", Ask(digests), 64 * MAX_ASK), Offers)
        return offers

    async def pull(self, peer: DeviceId, load: Load, offset_bytes: int, sink: Sink) -> None:
        await pull_from_member(partial(self._call, peer, timeout=_PULL), load, offset_bytes, sink)

    async def manifest(self, peer: DeviceId, name: str) -> SignedManifest | None:
        body = await self._post(peer, "manifest", name, wire.MAX_FRAME_BYTES)
        signed: SignedManifest | None = wire.decode_any(body, SignedManifest | None)
        return signed

    async def news(self, peer: DeviceId, query: NewsQuery) -> NewsAnswer | None:
        return wire.decode(await self._post(peer, "news", query, 16 * MAX_NEWS_BYTES), NewsAnswer)

    async def page(self, peer: DeviceId, digest: Digest) -> bytes:
        return await self._post(peer, "page", digest, MAX_PAGE_BYTES)

    async def share(self, peer: DeviceId, downloads: Downloads) -> Downloads:
        return wire.decode(await self._post(peer, "share", downloads, 128 * MAX_ASK), Downloads)

    async def hand_over(self, peer: DeviceId, step: Handover) -> HandoverAnswer:
        return wire.decode(await self._post(peer, "handover", step, 2 * MAX_TOLD_BYTES), HandoverAnswer)

    async def _post(self, peer: DeviceId, path: str, question: object, limit_bytes: int) -> bytes:
        async with self._call(peer, "POST", path, data=wire.encode(question), timeout=_QUESTION) as response:
            return await read_limited(response, limit_bytes)

    def _call(self, peer: DeviceId, method: str, path: str, **options: Any) -> Answer:
        address = self._address_of(peer)
        if address is None:
            raise Unreachable(f"peer {peer} is out of range")
        return self._client.call(f"peer {peer}", address, device_name(peer), method, path, **options)
