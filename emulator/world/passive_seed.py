"""Passive seeds: a trace's outside devices, which hold seeds as in the paper but run no agent."""

from itertools import takewhile

from agent.ports import Payload
from protocol.errors import Refused
from protocol.identity import DeviceId
from protocol.manifest import Digest, SignedManifest
from protocol.messages.handover import Handover, HandoverAnswer
from protocol.messages.peer import Downloads, NewsAnswer, NewsQuery, Offers


class PassiveSeed:
    """A device that serves the first placement for good. With no uplink, it hears of no later one."""

    __slots__ = ("held",)

    def __init__(self) -> None:
        self.held: dict[Digest, Payload] = {}

    def offer(self, peer: DeviceId, digests: list[Digest]) -> Offers:
        return {digest: "seed" for digest in digests if digest in self.held}

    async def read(self, peer: DeviceId, digests: list[Digest]) -> list[Payload]:
        return [self.held[digest] for digest in takewhile(self.held.__contains__, digests)]

    def manifest(self, peer: DeviceId, name: str) -> SignedManifest | None:
        return None

    def news(self, peer: DeviceId, query: NewsQuery) -> NewsAnswer:
        raise Refused("a passive seed passes nothing on")

    def page(self, peer: DeviceId, digest: Digest) -> bytes:
        return b""

    def share(self, peer: DeviceId, downloads: Downloads) -> Downloads:
        return Downloads([], list(self.offer(peer, downloads.due)), b"", False)

    def hand_over(self, peer: DeviceId, step: Handover) -> HandoverAnswer:
        raise Refused("a passive seed runs no forwarding policy")

    def sighted(self, peer: DeviceId) -> None:
        """A passive seed wants nothing, and reports nothing."""

    def lost(self, peer: DeviceId, ago_s: float = 0.0) -> None:
        pass
