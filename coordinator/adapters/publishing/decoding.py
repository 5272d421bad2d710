"""Undoing a Content-Encoding (RFC 9110, section 8.4), a bounded piece at a time.

aiohttp's own decoder takes a gzip stream that is cut short for a whole one, and knows no list of codings.
"""

import zlib
from collections.abc import AsyncIterator

from protocol.errors import BadInput, ProtocolError

_GZIP_MARK = b"\x1f\x8b"
_GZIP_SUFFIXES = (".gz", ".tgz", ".svgz")
_DECODED = ("gzip", "x-gzip", "deflate")
_NOT_DECODED = ("br", "zstd", "compress", "x-compress", "dcb", "dcz", "aes128gcm", "exi", "pack200-gzip")
_MOST_CODINGS = 4
_PIECE_BYTES = 2**18

Chunks = AsyncIterator[bytes]


async def decoded(chunks: Chunks, content_coding: str, name: str) -> Chunks:
    """The file's own bytes. Like a browser, it passes over a word that is no coding, such as `utf-8`."""
    codings = [one for one in content_coding.split(", ") if one in _DECODED + _NOT_DECODED]
    if len(codings) > _MOST_CODINGS or not set(codings).issubset(_DECODED):
        raise BadInput(
            f"{name} is sent with Content-Encoding: {content_coding}, which sidehop cannot decode; "
            "download it with `curl --compressed`, and publish the file"
        )
    for coding in reversed(codings):
        head, chunks = await peek(chunks, _PIECE_BYTES)
        # Some servers label x.tar.gz with the compression that is part of it. Others do compress it again.
        is_the_file = name.lower().endswith(_GZIP_SUFFIXES) and head.startswith(_GZIP_MARK)
        if is_the_file and not _holds_gzip(head):
            break
        chunks = _inflated(chunks, _window_bits(coding, head))
    return chunks


async def peek(chunks: Chunks, least_bytes: int) -> tuple[bytes, Chunks]:
    """The start of a stream, and the whole of it again."""
    head = bytearray()
    while len(head) < least_bytes and (chunk := await anext(chunks, None)) is not None:
        head += chunk

    async def whole() -> Chunks:
        yield bytes(head)
        async for chunk in chunks:
            yield chunk

    return bytes(head), whole()


def _holds_gzip(head: bytes) -> bool:
    try:
        return zlib.decompressobj(16 + zlib.MAX_WBITS).decompress(head, len(_GZIP_MARK)) == _GZIP_MARK
    except zlib.error:
        return False


def _window_bits(coding: str, head: bytes) -> int:
    if coding != "deflate":
        return 16 + zlib.MAX_WBITS
    # Some servers send deflate without the zlib wrapper that the RFC asks for.
    is_wrapped = head and head[0] & 0xF == zlib.DEFLATED and int.from_bytes(head[:2]) % 31 == 0
    return zlib.MAX_WBITS if is_wrapped else -zlib.MAX_WBITS


async def _inflated(chunks: Chunks, window_bits: int) -> Chunks:
    inflater = None
    async for chunk in chunks:
        while chunk:
            if inflater is None or inflater.eof:  # gzip streams may follow one another.
                inflater = zlib.decompressobj(window_bits)
            try:
                yield (piece := inflater.decompress(chunk, _PIECE_BYTES))
                while len(piece) == _PIECE_BYTES and not inflater.eof:
                    yield (piece := inflater.decompress(inflater.unconsumed_tail, _PIECE_BYTES))
            except zlib.error as error:
                raise ProtocolError("it is not compressed as its Content-Encoding says") from error
            chunk = inflater.unused_data
    if inflater and not inflater.eof:
        raise ProtocolError("it is cut short")
