"""Control frames that are packed against those before them."""

import zlib
from random import Random

import pytest

from protocol import wire
from protocol.errors import ProtocolError
from protocol.messages.from_agent import Hello, Lookup
from protocol.messages.from_coordinator import Ack, Release
from protocol.messages.off_grid import BulletinData
from protocol.messages.packing import BUSY_FRAMES, MAX_PACKED_BYTES, Packing
from tests.support.story import story


@pytest.mark.parametrize("earlier_frames", [0, BUSY_FRAMES - 5, BUSY_FRAMES])
def test_frames_of_any_length_come_through_and_a_repeated_digest_is_cheap(earlier_frames):
    sender, receiver, random = Packing(), Packing(), Random(1)
    sender.is_understood = True
    for frame in (b"\x90" + random.randbytes(60) for _ in range(earlier_frames)):
        assert receiver.unpack(packed := sender.pack(frame)) == frame and len(packed) <= len(frame) + 8
    for size_bytes in (0, 1, 5000, MAX_PACKED_BYTES - 1, MAX_PACKED_BYTES, 10**6):
        release = wire.encode(Release("sub", "request", [random.randbytes(32)]))
        for frame in (b"\x90" + bytes(size_bytes), release, release):
            assert receiver.unpack(packed := sender.pack(frame)) == frame
        assert len(packed) < 10
    assert receiver.is_understood


def test_what_cannot_shrink_goes_as_it_is():
    sender = Packing()
    sender.is_understood = True
    for message in (Ack(7), BulletinData(1, None, [Random(1).randbytes(5000)])):
        assert sender.pack(frame := wire.encode(message)) == frame


@pytest.mark.parametrize(
    "body",
    [b"", b"\xff\xff", zlib.compress(bytes(99), 0, -12)[:-20], zlib.compress(bytes(10**6), wbits=-12)],
    ids=["empty", "malformed", "cut short", "too long"],
)
def test_a_bad_packed_frame_is_refused(body):
    with pytest.raises(ProtocolError, match="packed message"):
        Packing().unpack(b"\xc1" + body)


@pytest.mark.parametrize("unpacks", [False, True])
def test_only_an_agent_that_says_so_is_sent_packed_frames(unpacks):
    with story() as s:
        s.add("old")
        s.publish(film=1)
        s.world.stop_agent("old")
        channel = s.do(s.world.modems["old"].connect())
        for message in (Hello(b"", [], unpacks=unpacks), Lookup(1, "film"), Lookup(2, "film")):
            channel.send(wire.encode(message))
        s.wait(1)
        assert any(frame.startswith(b"\xc1") for frame in channel._inbox) == unpacks
