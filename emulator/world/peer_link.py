"""The virtual discovery and peer link: who is in range of whom, and what can pass between them."""

import asyncio
from collections.abc import Iterable
from random import Random
from typing import Protocol

from agent.ports import ContactListener, Payload, Sink
from emulator.world.links import INSTANT, Antenna, Flow, Links, between
from emulator.world.loop import VirtualLoop
from machine.clock import Timer
from protocol.batch import Load, segments_of
from protocol.errors import Refused, Unreachable
from protocol.identity import DeviceId
from protocol.manifest import Digest, SignedManifest
from protocol.messages.handover import Handover, HandoverAnswer
from protocol.messages.peer import Downloads, NewsAnswer, NewsQuery, Offers


class Server(Protocol):
    """An agent's `Serving`, or a `PassiveSeed`."""

    def offer(self, peer: DeviceId, digests: list[Digest]) -> Offers: ...

    async def read(self, peer: DeviceId, digests: list[Digest]) -> list[Payload]: ...

    def manifest(self, peer: DeviceId, name: str) -> SignedManifest | None: ...

    def news(self, peer: DeviceId, query: NewsQuery) -> NewsAnswer: ...

    def page(self, peer: DeviceId, digest: Digest) -> bytes: ...

    def share(self, peer: DeviceId, downloads: Downloads) -> Downloads: ...

    def hand_over(self, peer: DeviceId, step: Handover) -> HandoverAnswer: ...


class _Contact:
    __slots__ = ("discovery", "flows", "is_over", "linked_s")

    def __init__(self) -> None:
        self.discovery: Timer | None = None
        self.linked_s: float | None = None
        self.flows: list[Flow] = []
        self.is_over = False


class Air:
    """All the virtual radios, and the contacts that begin and end between them."""

    def __init__(self, loop: VirtualLoop, links: Links, random: Random) -> None:
        self.loop = loop
        self.links = links
        self.radios: dict[DeviceId, Radio] = {}
        self.carried_bytes = 0
        self._random = random

    def add(self, device: DeviceId, bytes_per_s: float | None = None) -> "Radio":
        """A radio, which is off until something listens to it."""
        return self.radios.get(device) or self.radios.setdefault(device, Radio(self, device, bytes_per_s))

    def meet(self, a: DeviceId, b: DeviceId) -> None:
        one, other = self.radios[a], self.radios[b]
        contact = one.contacts[b] = other.contacts[a] = _Contact()
        if self.links.discovery_s:
            delay_s = self._random.uniform(0, 2 * self.links.discovery_s)
            contact.discovery = self.loop.call_later(delay_s, self._discover, contact, one, other)
        else:
            self._discover(contact, one, other)

    def part(self, a: DeviceId, b: DeviceId) -> None:
        one, other = self.radios[a], self.radios[b]
        contact = one.contacts.pop(b)
        del other.contacts[a]
        contact.is_over = True
        for flow in contact.flows:
            flow.cut()
        if contact.discovery:
            contact.discovery.cancel()
            return
        if one.listener:
            one.listener.lost(b)
        if other.listener:
            other.listener.lost(a)

    def renew(self, device: DeviceId) -> None:
        """Begin a device's contacts anew, since it has been switched on or off."""
        for peer in list(self.radios[device].contacts):
            self.part(device, peer)
            self.meet(device, peer)

    def _discover(self, contact: _Contact, one: "Radio", other: "Radio") -> None:
        contact.discovery = None
        if one.listener and other.listener:
            one.listener.sighted(other.device)
            other.listener.sighted(one.device)


class Radio:
    """One device's discovery and peer link. It outlives the restarts of its agent."""

    def __init__(self, air: Air, device: DeviceId, bytes_per_s: float | None) -> None:
        self.device = device
        self.contacts: dict[DeviceId, _Contact] = {}
        self.listener: ContactListener | None = None
        self.serving: Server | None = None
        self.antenna: Antenna = {}
        self._air = air
        self._bytes_per_s = bytes_per_s or air.links.wifi_bytes_per_s

    def listen(self, listener: ContactListener) -> None:
        self.listener = listener

    def attach(self, serving: Server) -> None:
        """Answer peers from `serving`, until detached."""
        self.serving = serving

    def detach(self) -> None:
        self.listener = self.serving = None

    def notify(self, peer: DeviceId) -> None:
        self._air.loop.call_soon(self._air.radios[peer]._hear, self.device)

    def has_none(self, peer: DeviceId, digests: Iterable[Digest]) -> bool:
        """Whether the peer is known to hold none of these. It is known only where asking takes no time."""
        serving = None if self._air.links.setup_s else self._air.radios[peer].serving
        try:
            return serving is not None and not serving.offer(self.device, list(digests))
        except Refused:
            return False

    async def ask(self, peer: DeviceId, digests: list[Digest]) -> Offers:
        return (await self._reach(peer)).offer(self.device, digests)

    async def manifest(self, peer: DeviceId, name: str) -> SignedManifest | None:
        return (await self._reach(peer)).manifest(self.device, name)

    async def news(self, peer: DeviceId, query: NewsQuery) -> NewsAnswer | None:
        return (await self._reach(peer)).news(self.device, query)

    async def page(self, peer: DeviceId, digest: Digest) -> bytes:
        return (await self._reach(peer)).page(self.device, digest)

    async def share(self, peer: DeviceId, downloads: Downloads) -> Downloads:
        return (await self._reach(peer)).share(self.device, downloads)

    async def hand_over(self, peer: DeviceId, step: Handover) -> HandoverAnswer:
        return (await self._reach(peer)).hand_over(self.device, step)

    async def pull(self, peer: DeviceId, load: Load, offset_bytes: int, sink: Sink) -> None:
        digests = [segment.digest for segment in segments_of(load)]
        if payloads := await (await self._reach(peer)).read(self.device, digests):
            await self._carry(peer, list(between(payloads, offset_bytes)), sink)
        if len(payloads) < len(digests):
            raise Refused(f"peer {peer} does not have that segment")

    async def _carry(self, peer: DeviceId, remainder: list[Payload], sink: Sink) -> None:
        air = self._air

        def counting(chunk: Payload) -> None:
            air.carried_bytes += len(chunk)
            sink(chunk)

        if air.links.wifi_bytes_per_s == INSTANT:
            for chunk in remainder:
                counting(chunk)
            return
        other = air.radios[peer]
        flow = Flow(
            air.loop,
            [self.antenna, other.antenna],
            sum(map(len, remainder)),
            min(self._bytes_per_s, other._bytes_per_s),
        )
        flows = self.contacts[peer].flows
        flows.append(flow)
        try:
            await flow.carry(remainder, counting)
        finally:
            flows.remove(flow)

    def _hear(self, peer: DeviceId) -> None:
        if self.listener and peer in self.contacts:
            self.listener.sighted(peer)

    async def _reach(self, peer: DeviceId) -> Server:
        contact = self.contacts.get(peer)
        if contact and self._air.links.setup_s:
            now_s = self._air.loop.now()
            if contact.linked_s is None:
                contact.linked_s = now_s + self._air.links.setup_s
            if contact.linked_s > now_s:
                await asyncio.sleep(contact.linked_s - now_s)
        if contact is None or contact.is_over or (serving := self._air.radios[peer].serving) is None:
            raise Unreachable(f"peer {peer} is out of range")
        return serving
