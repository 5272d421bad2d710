"""The encoding of everything sent or stored: MessagePack, checked against its type on the way in."""

import zlib
from functools import cache
from typing import Any, TypeVar, cast

import msgspec

from protocol.errors import BadInput, ProtocolError

MAX_FRAME_BYTES = 64 * 2**20

T = TypeVar("T")

encode = msgspec.msgpack.Encoder().encode


@cache
def _decoder(kind: Any) -> msgspec.msgpack.Decoder[Any]:
    return msgspec.msgpack.Decoder(kind)


def decode_any(data: bytes, kind: Any) -> Any:
    """Decode to a union or another type that is not a class."""
    try:
        return _decoder(kind).decode(data)
    except (msgspec.DecodeError, UnicodeDecodeError, RecursionError, BadInput) as error:
        raise ProtocolError(f"malformed data ({error}); run the same sidehop version everywhere") from error


def decode(data: bytes, kind: type[T]) -> T:
    return cast(T, decode_any(data, kind))


def deflate(value: object) -> bytes:
    return zlib.compress(encode(value))


def inflate(data: bytes, kind: type[T], most_bytes: int = MAX_FRAME_BYTES) -> T:
    """What would be longer than `most_bytes` is cut off there, and so is malformed."""
    try:
        return decode(zlib.decompressobj().decompress(data, most_bytes), kind)
    except zlib.error as error:
        raise ProtocolError(f"malformed data ({error})") from error
