"""Short sums of long lists, so that a reconnection need not send a list that both ends have."""

import hashlib
from collections.abc import Iterable, Mapping

from protocol import wire
from protocol.identity import DeviceId
from protocol.manifest import Digest


def roster_hash(members: list[DeviceId]) -> bytes:
    return _hash(wire.encode(members))


def listing_hash(versions: Iterable[tuple[str, int]]) -> bytes:
    return _hash(wire.encode(sorted(versions)))


def pushes_hash(patiences_s: Mapping[str, float]) -> bytes:
    return _hash(wire.encode(sorted((prefix, float(wait_s)) for prefix, wait_s in patiences_s.items())))


def inventory_hash(digests: Iterable[Digest]) -> bytes:
    return _hash(b"".join(sorted(digests)))


def paged_order(page: Digest, runs: list[int]) -> tuple[str, int, list[int]]:
    """A page's seeds as `seeding_hash` takes them. No file's name starts with a slash."""
    return f"/{page.hex()}", 0, runs


def seeding_hash(orders: Iterable[tuple[str, int, list[int]]]) -> bytes:
    """Each with its name, version and indexes."""
    return _hash(wire.encode(sorted(orders)))


def _hash(data: bytes) -> bytes:
    return hashlib.sha256(data).digest()[:12]
