"""The Bluetooth beacon: one AES block under the fleet's beacon key.

Sixteen bytes fit a 31-byte advert as a service UUID, the one field that macOS lets a program send.
Nothing in them is constant or depends on a clock. docs/radios.md lays out the bits.
"""

from enum import IntEnum
from ipaddress import IPv4Address
from typing import NamedTuple, Self

from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from msgspec import Struct

RECORD_BYTES = 16
NUMBERS = 2**16
SERIALS = 2**24
INVENTORY_VERSIONS = 2**10
NONCES = 2**16
NEWS_TAGS = 2**8
"""The serial rises by about so many with each record, and its low bits are the `NewsTag`."""
UNTAGGED_SERIALS = 2**20
"""Release 0.1.0 counts up from zero in ones. Later ones skip these serials, and so are told apart."""

COMPANY = 0xFFFF
"""Windows sends the record as manufacturer data, under the id that belongs to no company."""

# Number, serial, four flags, step, inventory version, place and port. The 24 bits above them are zero.
_WIDTHS = (16, 24, 1, 1, 1, 1, 2, 10, 32, 16)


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
        # ECB is sound for one block that never repeats, and the zero bits authenticate it.
        cipher = Cipher(algorithms.AES(secret), modes.ECB())
        self.secret = secret
        self._encrypt = cipher.encryptor().update
        self._decrypt = cipher.decryptor().update

    def seal(self, beacon: Beacon) -> bytes:
        is_idle = beacon.step is Step.IDLE
        place = int(IPv4Address(beacon.host or 0)) if is_idle else beacon.partner * NONCES + beacon.nonce
        flags = (beacon.wants, beacon.in_cell, beacon.can_join, beacon.can_host)
        fields = (
            beacon.number,
            beacon.serial,
            *flags,
            beacon.step,
            beacon.inventory_version,
            place,
            beacon.port,
        )
        bits = 0
        for value, width in zip(fields, _WIDTHS, strict=True):
            assert 0 <= value < 1 << width
            bits = bits << width | value
        return self._encrypt(bits.to_bytes(RECORD_BYTES))

    def open(self, record: bytes) -> Beacon | None:
        """None for anything that was not sealed with this key."""
        if len(record) != RECORD_BYTES:
            return None
        bits, fields = int.from_bytes(self._decrypt(record)), []
        if bits >> sum(_WIDTHS):
            return None
        for width in reversed(_WIDTHS):
            bits, value = divmod(bits, 1 << width)
            fields.append(value)
        number, serial, wants, in_cell, can_join, can_host, step, inventory_version, place, port = reversed(
            fields
        )
        if step > max(Step):
            return None
        partner, nonce = divmod(place, NONCES) if step else (0, 0)
        return Beacon(
            number=number,
            serial=serial,
            wants=bool(wants),
            in_cell=bool(in_cell),
            can_join=bool(can_join),
            can_host=bool(can_host),
            step=Step(step),
            inventory_version=inventory_version,
            host=str(IPv4Address(place)) if place and not step else None,
            partner=partner,
            nonce=nonce,
            port=port,
        )


def is_later(serial: int, than: int) -> bool:
    return 0 < (serial - than) % SERIALS < SERIALS // 2
