"""Counting what happened in a run, from the agents' own events and ledgers."""

import hashlib
from collections import Counter
from collections.abc import Iterable

from msgspec import Struct
from msgspec.structs import astuple

from agent.events import Delivered, Event, RequestEnded, RequestOpened, Transferred
from protocol import wire
from protocol.accounting import Ledger, Source
from protocol.identity import DeviceId


class Run(Struct):
    policy: str
    seed: int
    requests: int
    segments: int
    """Requested segments."""
    offloaded: int
    failure_rate: float
    d2d_transfers: int
    bytes: Ledger
    digest: str


class Metrics:
    def __init__(self) -> None:
        self.opened = 0
        self.ended = 0
        self.d2d_transfers = 0
        self._delivered: Counter[Source] = Counter()
        self._log = hashlib.sha256()

    def observe(self, at_s: float, node: DeviceId, event: Event) -> None:
        self._log.update(wire.encode((at_s, node, event)))
        match event:
            case Transferred():
                self.d2d_transfers += event.source is not Source.ORIGIN
            case Delivered():
                self._delivered[event.source] += event.places
            case RequestOpened():
                self.opened += 1
            case RequestEnded():
                self.ended += 1

    def result(self, policy: str, seed: int, ledger: Ledger) -> Run:
        segments, failed = self._delivered.total(), self._delivered[Source.ORIGIN]
        return Run(
            policy=policy,
            seed=seed,
            requests=self.opened,
            segments=segments,
            offloaded=segments - failed,
            failure_rate=failed / segments if segments else 0.0,
            d2d_transfers=self.d2d_transfers,
            bytes=ledger,
            digest=self._log.hexdigest(),
        )


def total(ledgers: Iterable[Ledger]) -> Ledger:
    return Ledger(*map(sum, zip(*map(astuple, ledgers), strict=True)))


def since(now: Ledger, before: Ledger) -> Ledger:
    return Ledger(*(new - old for new, old in zip(astuple(now), astuple(before), strict=True)))
