"""When the next segment is asked for."""

import asyncio
from itertools import pairwise

import pytest

from agent.peers.pipeline import Pipeline
from emulator.world.loop import VirtualLoop
from protocol.manifest import Segment

SEGMENTS, PIECES = 10, 100


def carry(latency_s, stalls_after=None):
    """Over a link that takes a second for a segment. Returns when each was asked for, began and ended."""
    loop, link, times_s = VirtualLoop(), asyncio.Lock(), []

    async def pull(segment, offset_bytes, sink):
        times_s.append(own := [loop.now()])
        await asyncio.sleep(latency_s)
        own.append(loop.now())
        for piece in range(PIECES):
            async with link:
                await asyncio.sleep(1 / PIECES)
            sink(b"x")
            if piece == stalls_after:
                await asyncio.sleep(100)
        own.append(loop.now())

    async def main():
        async with Pipeline(pull, loop, 3) as pipeline:
            for _ in range(SEGMENTS):
                await pipeline.feed(lambda pull: pull(Segment(bytes(32), PIECES), 0, len))

    with loop.running():
        loop.complete(main())
    return times_s


@pytest.mark.parametrize("latency_s", [0, 0.05, 0.5])
def test_a_segment_begins_as_the_last_one_ends(latency_s):
    times_s = carry(latency_s)
    gaps_s = [began_s - ended_s for (*_, ended_s), (_, began_s, _) in pairwise(times_s)]
    assert gaps_s == pytest.approx([0] * (SEGMENTS - 1), abs=0.04)


def test_a_peer_that_stalls_near_each_end_holds_up_two_segments_at_most():
    times_s = carry(0.5, stalls_after=95)
    assert max(sum(one[0] <= at_s < one[2] for one in times_s) for at_s, *_ in times_s) == 2
