"""Control frames, deflated against those that went the same way before them.

An order, its release and the reports about it repeat the same digests and ids, which then cost a few bytes.
"""

import zlib

from protocol import wire
from protocol.errors import ProtocolError

_MARK = b"\xc1"
"""No MessagePack begins with it."""
_WINDOW_BITS = 12
_MEMORY_LEVEL = 4
_FLUSHED = b"\x00\x00\xff\xff"
"""Each frame from a packer that is kept ends so, and that is not sent."""
_LAST_BLOCK = b"\x03\x00"
_WINDOW_BYTES = 1 << _WINDOW_BITS
_BULLETIN_TAG = wire.encode("BulletinData")
"""A long one is mostly parts, which are deflated already."""
MIN_PACKED_BYTES = 10
MAX_PACKED_BYTES = 64 * 2**10
"""A longer frame goes as it is: it is mostly new digests, and packing it would hold up the fleet."""
BUSY_FRAMES = 100
"""After so many an end keeps its packer, which takes 30 kB. Making one costs several times a frame's work."""


class Packing:
    """One end of a connection that keeps its frames whole and in order.

    It remembers the last 4 kB of the packed frames each way. The others are no part of that.
    """

    def __init__(self) -> None:
        self.is_understood = False
        """The other end has said that it unpacks, or has sent a packed frame."""
        self._sent = self._received = b""
        self._frames = 0
        self._packer: zlib._Compress | None = None

    def pack(self, frame: bytes) -> bytes:
        most_bytes = _WINDOW_BYTES if frame.startswith(_BULLETIN_TAG, 1) else MAX_PACKED_BYTES
        if not (self.is_understood and MIN_PACKED_BYTES <= len(frame) <= most_bytes):
            return frame
        packer = self._packer or zlib.compressobj(
            wbits=-_WINDOW_BITS, memLevel=_MEMORY_LEVEL, zdict=self._sent
        )
        if self._frames < BUSY_FRAMES:
            self._sent, self._frames = _latest(self._sent, frame), self._frames + 1
            return _MARK + packer.compress(frame) + packer.flush()
        self._sent, self._packer = b"", packer
        return (_MARK + packer.compress(frame) + packer.flush(zlib.Z_SYNC_FLUSH)).removesuffix(_FLUSHED)

    def unpack(self, frame: bytes) -> bytes:
        if frame.startswith(_MARK):
            unpacker = zlib.decompressobj(-_WINDOW_BITS, self._received)
            try:
                frame = unpacker.decompress(frame[1:] + _FLUSHED + _LAST_BLOCK, MAX_PACKED_BYTES + 1)
            except zlib.error as error:
                raise ProtocolError(f"a packed message is malformed ({error})") from error
            if not unpacker.eof or len(frame) > MAX_PACKED_BYTES:
                raise ProtocolError("a packed message is cut short, or too long")
            self.is_understood, self._received = True, _latest(self._received, frame)
        return frame


def _latest(before: bytes, frame: bytes) -> bytes:
    return (before + frame)[-_WINDOW_BYTES:]
