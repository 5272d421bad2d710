"""Control frames, deflated against those that went the same way before them.

An order, its release and the reports about it repeat the same digests and ids, which then cost a few bytes.
"""

import zlib

from protocol.errors import ProtocolError

_MARK = b"\xc1"
"""No MessagePack begins with it."""
_WINDOW_BITS = 12
_MEMORY_LEVEL = 4
MAX_PACKED_BYTES = 64 * 2**10
"""A longer frame goes as it is: it is mostly new digests, and packing it would hold up the fleet."""


class Packing:
    """One end of a connection that keeps its frames whole and in order. It remembers 4 kB each way."""

    def __init__(self) -> None:
        self.is_understood = False
        """The other end has said that it unpacks, or has sent a packed frame."""
        self._sent = self._received = b""

    def pack(self, frame: bytes) -> bytes:
        before, self._sent = self._sent, _latest(self._sent, frame)
        if not self.is_understood or len(frame) > MAX_PACKED_BYTES:
            return frame
        packer = zlib.compressobj(wbits=-_WINDOW_BITS, memLevel=_MEMORY_LEVEL, zdict=before)
        return min(frame, _MARK + packer.compress(frame) + packer.flush(), key=len)

    def unpack(self, frame: bytes) -> bytes:
        if frame.startswith(_MARK):
            unpacker = zlib.decompressobj(-_WINDOW_BITS, self._received)
            try:
                frame = unpacker.decompress(frame[1:], MAX_PACKED_BYTES + 1)
            except zlib.error as error:
                raise ProtocolError(f"a packed message is malformed ({error})") from error
            if not unpacker.eof or len(frame) > MAX_PACKED_BYTES:
                raise ProtocolError("a packed message is cut short, or too long")
            self.is_understood = True
        self._received = _latest(self._received, frame)
        return frame


def _latest(before: bytes, frame: bytes) -> bytes:
    size_bytes = 1 << _WINDOW_BITS
    return (before + frame[-size_bytes:])[-size_bytes:]
