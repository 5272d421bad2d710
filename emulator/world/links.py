"""How fast things are, and transfers that share a node's bandwidth."""

import asyncio
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from agent.ports import Payload, Sink
from emulator.world.loop import VirtualLoop
from machine.clock import Timer
from protocol.errors import Unreachable

INSTANT = float("inf")


@dataclass(frozen=True)
class Links:
    """The speeds and delays of the peer links and uplinks."""

    discovery_s: float = 5.0
    """The mean. Each contact's delay is uniform between zero and twice this."""
    setup_s: float = 2.0
    """Paid once in a contact, when it is first used."""
    wifi_bytes_per_s: float = 2_500_000.0
    uplink_bytes_per_s: float = 625_000.0
    uplink_latency_s: float = 0.05
    """One way."""


IDEAL = Links(0.0, 0.0, INSTANT, INSTANT, 0.0)


def between(payloads: Sequence[Payload], start_bytes: int, stop_bytes: int = 2**63) -> Iterator[Payload]:
    """That part of these, laid end to end."""
    for payload in payloads:
        if max(0, start_bytes) < min(stop_bytes, size_bytes := len(payload)):
            is_whole = start_bytes <= 0 and stop_bytes >= size_bytes
            yield payload if is_whole else payload[max(0, start_bytes) : stop_bytes]
        start_bytes, stop_bytes = start_bytes - size_bytes, stop_bytes - size_bytes


class Flow:
    """A transfer. It runs at the fair share of whichever of its ends is busiest."""

    def __init__(self, loop: VirtualLoop, ends: list["Antenna"], size_bytes: int, bytes_per_s: float) -> None:
        self._loop = loop
        self._ends = ends
        self._size_bytes = size_bytes
        self._full_rate = bytes_per_s
        self._sent_bytes = 0.0
        self._rate = 0.0
        self._since_s = loop.now()
        self._timer: Timer | None = None
        self._over: asyncio.Future[None] = loop.create_future()

    async def carry(self, payloads: Sequence[Payload], sink: Sink) -> None:
        """Feed `sink` what gets through, also when the flow is cut or its receiver gives up."""
        for end in self._ends:
            end[self] = None
        self._reshare()
        try:
            await self._over
        finally:
            self.cut()
            for chunk in between(payloads, 0, int(self._sent_bytes)):
                sink(chunk)
        if self._sent_bytes < self._size_bytes:
            raise Unreachable("the link broke")

    def cut(self) -> None:
        if self._timer:
            self._timer.cancel()
            self._timer = None
            self._catch_up()
            for end in self._ends:
                del end[self]
            self._reshare()
        if not self._over.done():
            self._over.set_result(None)

    def _catch_up(self) -> None:
        now_s = self._loop.now()
        self._sent_bytes = min(self._size_bytes, self._sent_bytes + self._rate * (now_s - self._since_s))
        self._since_s = now_s

    def _reshare(self) -> None:
        for end in self._ends:
            for flow in end:
                flow._retime()

    def _retime(self) -> None:
        self._catch_up()
        self._rate = self._full_rate / max(map(len, self._ends))
        if self._timer:
            self._timer.cancel()
        self._timer = self._loop.call_later((self._size_bytes - self._sent_bytes) / self._rate, self._finish)

    def _finish(self) -> None:
        self._sent_bytes = self._size_bytes
        self.cut()


Antenna = dict[Flow, None]
"""The flows that share one radio."""
