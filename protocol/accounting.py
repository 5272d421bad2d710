"""Where bytes came from."""

from collections.abc import Iterable
from enum import StrEnum
from typing import Annotated

from msgspec import Meta, Struct
from msgspec.structs import astuple

Size = Annotated[int, Meta(ge=0, le=2**56)]


class Source(StrEnum):
    """Where a subscriber's bytes came from."""

    LOCAL = "local"
    SEED = "seed"
    RELAY = "relay"
    ORIGIN = "origin"


class SourceBytes(Struct):
    """Bytes by source. A resumed segment may have several."""

    local: Size = 0
    seed: Size = 0
    relay: Size = 0
    origin: Size = 0

    def add(self, source: Source, size_bytes: int) -> None:
        setattr(self, source, getattr(self, source) + size_bytes)

    def merge(self, other: "SourceBytes", times: int = 1) -> None:
        self.local += other.local * times
        self.seed += other.seed * times
        self.relay += other.relay * times
        self.origin += other.origin * times

    @property
    def total(self) -> int:
        return self.local + self.seed + self.relay + self.origin


class Ledger(SourceBytes):
    """Every byte that a device took in, once. The four sources count what it fetched for its own requests."""

    relay_fill: int = 0
    """Picked up to carry to another subscriber."""
    seed_fill_peers: int = 0
    seed_fill_origin: int = 0
    control: int = 0
    """Messages to and from the coordinator. Questions between peers are not counted."""
    wasted: int = 0
    """Failed verification, was never completed, or was no longer wanted when it arrived."""
    passed_on: int = 0
    """What an access point fetched from the origin for its peers."""


class UplinkBytes(Struct):
    """What a device's uplink carried, for any purpose, by what it cost as each byte passed."""

    metered_origin: int = 0
    metered_control: int = 0
    free_origin: int = 0
    free_control: int = 0

    def add_origin(self, size_bytes: int, *, is_metered: bool) -> None:
        if is_metered:
            self.metered_origin += size_bytes
        else:
            self.free_origin += size_bytes

    def add_control(self, size_bytes: int, *, is_metered: bool) -> None:
        if is_metered:
            self.metered_control += size_bytes
        else:
            self.free_control += size_bytes

    def merge(self, other: "UplinkBytes", times: int = 1) -> None:
        self.metered_origin += other.metered_origin * times
        self.metered_control += other.metered_control * times
        self.free_origin += other.free_origin * times
        self.free_control += other.free_control * times

    @property
    def metered(self) -> int:
        return self.metered_origin + self.metered_control

    @property
    def free(self) -> int:
        return self.free_origin + self.free_control


def total(ledgers: Iterable[Ledger]) -> Ledger:
    return Ledger(*map(sum, zip(*map(astuple, ledgers), strict=True)))
