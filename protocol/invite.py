"""The invite token, and the exchange that turns it into a device certificate."""

import base64
import re
import zlib
from typing import Annotated, Self

from msgspec import Meta, Struct

from protocol import wire
from protocol.address import Address
from protocol.errors import BadInput, ProtocolError, check_format

_PREFIX = "sidehop1-"


class Invite(Struct, frozen=True, array_like=True):
    """What a device needs to join: the coordinator's address, its key's fingerprint and a secret."""

    coordinator: Address
    fingerprint: bytes
    secret: bytes

    def token(self) -> str:
        # The checksum tells a token that was cut or mistyped from one that the coordinator refuses.
        body = wire.encode(self)
        return _PREFIX + base64.urlsafe_b64encode(body + _checksum(body)).decode().rstrip("=")

    @classmethod
    def parse(cls, token: str) -> Self:
        text = "".join(token.split())
        if newer := re.match(r"sidehop(\d+)-", text):
            check_format("the invite", newer[1], 1)
        try:
            raw = base64.urlsafe_b64decode(text.removeprefix(_PREFIX) + "==")
            if text.startswith(_PREFIX) and raw[-4:] == _checksum(raw[:-4]):
                return wire.decode(raw[:-4], cls)
        except (ValueError, ProtocolError):
            pass
        raise BadInput("the invite is incomplete or mistyped; copy the whole line from `sidehop invite`")


class Join(Struct, frozen=True):
    """A device's request to turn an invite's secret into a certificate."""

    secret: bytes
    public_key: Annotated[bytes, Meta(min_length=32, max_length=32)]
    label: Annotated[str, Meta(max_length=64)]


def _checksum(body: bytes) -> bytes:
    return zlib.crc32(body).to_bytes(4)
