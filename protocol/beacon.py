"""The Bluetooth beacon: one AES block under the fleet's beacon key.

Sixteen bytes fit a 31-byte advert as a service UUID, the one field that macOS lets a program send.
Nothing in them is constant or depends on a clock. docs/radios.md lays out the bits.
"""

import zlib
from collections.abc import Collection, Sequence
from enum import IntEnum
from ipaddress import IPv4Address
from typing import NamedTuple, Self

from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from msgspec import Struct

from protocol.manifest import Digest

RECORD_BYTES = 16
NUMBERS = 2**16
SERIALS = 2**24
INVENTORY_VERSIONS = 2**10
NONCES = 2**16
NEWS_TAGS = 2**8
"""The serial rises by about so many with each record, and its low bits are the `NewsTag`."""
UNTAGGED_SERIALS = 2**20
"""Release 0.1.0 counts up from zero in ones. Later ones skip these serials, and so are told apart."""

FILTER_BITS = 48
MAX_WANTS = 16
"""With more, nearly any store would seem to hold one of them."""
_BITS_PER_WANT = 5

COMPANY = 0xFFFF
"""Windows sends the record as manufacturer data, under the id that belongs to no company."""

# Zero, number, serial, four flags, step, inventory version, place and port.
_WIDTHS = (24, 16, 24, 1, 1, 1, 1, 2, 10, 32, 16)
# One, number, serial, partner and filter. Release 0.1.0 takes a query for a stranger's advert.
_QUERY_WIDTHS = (24, 16, 24, 16, FILTER_BITS)
_QUERY = 1


class Step(IntEnum):
    """Where a device is in raising a hotspot."""

    IDLE = 0
    CALLING = 1
    HOSTING = 2


class NewsTag(NamedTuple):
    """Whether a device lacks an uplink, and a few bits of a hash of the news that it has."""

    is_off_grid: bool
    hash: int

    @classmethod
    def of(cls, gist: int, *, is_off_grid: bool) -> Self:
        return cls(is_off_grid, gist % (NEWS_TAGS // 2))

    @property
    def bits(self) -> int:
        return self.hash * 2 + self.is_off_grid


class Beacon(Struct, frozen=True, kw_only=True):
    """What a device tells those in Bluetooth range: who it is, and how to reach it."""

    number: int
    """The sender's place in the fleet's roster."""
    serial: int = 0
    """Rises with each new record, so that the record changes and an old one is known for old."""
    wants: bool = False
    in_cell: bool = False
    can_join: bool = False
    can_host: bool = False
    step: Step = Step.IDLE
    inventory_version: int = 0
    """0 if the sender holds nothing. Otherwise it changes when the sender has more to offer."""
    host: str | None = None
    """Its IPv4 address on a local network. Past `IDLE`, `partner` and `nonce` take its place."""
    partner: int = 0
    nonce: int = 0
    port: int = 0
    wanted: int = 0
    """A `want_filter`, which makes a call a query. That has no room for flags, inventory version or port."""
    declines: int | None = None
    """The `query_hash` of a query that the sender has nothing for. It is sent as a call to the sender itself,
    which release 0.1.0 reads and leaves alone, and so takes the place of `host` too."""

    @property
    def news(self) -> NewsTag | None:
        """None from an agent that passes on no news."""
        is_tagged = self.serial >= UNTAGGED_SERIALS
        return NewsTag(bool(self.serial % 2), self.serial % NEWS_TAGS // 2) if is_tagged else None

    @property
    def is_off_grid(self) -> bool:
        return bool((news := self.news) and news.is_off_grid)


class BeaconKey:
    """The fleet's shared key, which seals beacons and opens them."""

    def __init__(self, secret: bytes) -> None:
        # ECB is sound for one block that never repeats, and its first 24 bits authenticate it.
        cipher = Cipher(algorithms.AES(secret), modes.ECB())
        self.secret = secret
        self._encrypt = cipher.encryptor().update
        self._decrypt = cipher.decryptor().update

    def seal(self, beacon: Beacon) -> bytes:
        if beacon.wanted:
            query = (_QUERY, beacon.number, beacon.serial, beacon.partner, beacon.wanted)
            return self._encrypt(_pack(query, _QUERY_WIDTHS))
        if beacon.declines is not None:
            step, place = Step.CALLING, beacon.number * NONCES + beacon.declines
        elif step := beacon.step:
            place = beacon.partner * NONCES + beacon.nonce
        else:
            place = int(IPv4Address(beacon.host or 0))
        flags = (beacon.wants, beacon.in_cell, beacon.can_join, beacon.can_host)
        fields = (0, beacon.number, beacon.serial, *flags, step, beacon.inventory_version, place, beacon.port)
        return self._encrypt(_pack(fields, _WIDTHS))

    def open(self, record: bytes) -> Beacon | None:
        """None for anything that was not sealed with this key."""
        if len(record) != RECORD_BYTES:
            return None
        block = self._decrypt(record)
        kind = int.from_bytes(block[:3])
        return _open_query(block) if kind == _QUERY else None if kind else _open_whole(block)


def _open_whole(block: bytes) -> Beacon | None:
    _, number, serial, wants, in_cell, can_join, can_host, step, version, place, port = _unpack(
        block, _WIDTHS
    )
    if step > max(Step):
        return None
    partner, nonce = divmod(place, NONCES) if step else (0, 0)
    declines = nonce if (step, partner) == (Step.CALLING, number) else None
    return Beacon(
        number=number,
        serial=serial,
        wants=bool(wants),
        in_cell=bool(in_cell),
        can_join=bool(can_join),
        can_host=bool(can_host),
        step=Step(step if declines is None else 0),
        inventory_version=version,
        host=str(IPv4Address(place)) if place and not step else None,
        partner=partner if declines is None else 0,
        nonce=nonce if declines is None else 0,
        port=port,
        declines=declines,
    )


def _open_query(block: bytes) -> Beacon:
    """Only a device that uses hotspots sends one. Each new record of it counts as a new call."""
    _, number, serial, partner, wanted = _unpack(block, _QUERY_WIDTHS)
    return Beacon(
        number=number,
        serial=serial,
        wants=True,
        can_join=True,
        can_host=True,
        step=Step.CALLING,
        partner=partner,
        nonce=serial // NEWS_TAGS,
        wanted=wanted,
    )


def _pack(fields: Sequence[int], widths: Sequence[int]) -> bytes:
    bits = 0
    for value, width in zip(fields, widths, strict=True):
        assert 0 <= value < 1 << width
        bits = bits << width | value
    return bits.to_bytes(RECORD_BYTES)


def _unpack(block: bytes, widths: Sequence[int]) -> list[int]:
    bits, fields = int.from_bytes(block), []
    for width in reversed(widths):
        bits, value = divmod(bits, 1 << width)
        fields.append(value)
    return fields[::-1]


def want_filter(digests: Collection[Digest]) -> int:
    """A Bloom filter of these, or 0 if they are too many for it."""
    wanted = 0
    for digest in digests if len(digests) <= MAX_WANTS else ():
        wanted |= _filter_bits(digest)
    return wanted


def may_want(wanted: int, digest: Digest) -> bool:
    """True of all that went into the filter, and by chance of some others."""
    return not _filter_bits(digest) & ~wanted


def _filter_bits(digest: Digest) -> int:
    rest, bits = int.from_bytes(digest[:8]), 0
    for _ in range(_BITS_PER_WANT):
        rest, place = divmod(rest, FILTER_BITS)
        bits |= 1 << place
    return bits


def query_hash(number: int, wanted: int) -> int:
    """By which a beacon says whose query it declines, and for what."""
    return zlib.crc32(number.to_bytes(2) + wanted.to_bytes(FILTER_BITS // 8)) % NONCES


def is_later(serial: int, than: int) -> bool:
    return 0 < (serial - than) % SERIALS < SERIALS // 2
