"""Short sums of long lists, so that a reconnection need not send a list that both ends have."""

import hashlib
from collections.abc import Iterable

from protocol import wire
from protocol.identity import DeviceId
from protocol.manifest import Digest


def roster_mark(members: list[DeviceId]) -> bytes:
    return _mark(wire.encode(members))


def listing_mark(versions: Iterable[tuple[str, int]]) -> bytes:
    return _mark(wire.encode(sorted(versions)))


def stock_mark(digests: Iterable[Digest]) -> bytes:
    return _mark(b"".join(sorted(digests)))


def seeding_mark(orders: Iterable[tuple[str, int, list[int]]]) -> bytes:
    """Each with its name, version and indexes."""
    return _mark(wire.encode(sorted(orders)))


def _mark(data: bytes) -> bytes:
    return hashlib.sha256(data).digest()[:12]
