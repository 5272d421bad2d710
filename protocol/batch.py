"""Small segments travel together, so that each does not cost a round trip and a sync."""

from collections.abc import Iterable, Iterator
from typing import Annotated, NamedTuple

from msgspec import Meta, Struct

from protocol.manifest import MAX_SEGMENT_BYTES, Digest, Segment

SMALL_BYTES = 2**17
MAX_BATCH_BYTES = MAX_SEGMENT_BYTES
MAX_BATCH_SEGMENTS = 512


class Batch(NamedTuple):
    """Segments whose bytes are sent end to end, as one segment's are. Each is verified alone."""

    segments: tuple[Segment, ...]
    size_bytes: int
    url: None = None
    """Of the origins, only the coordinator sends batches."""


Load = Segment | Batch
"""What one transfer carries."""


class BatchQuestion(Struct, frozen=True):
    """Answered with the bytes of as many of these as the holder can send, from the first on."""

    digests: Annotated[list[Digest], Meta(max_length=MAX_BATCH_SEGMENTS)]


def is_small(segment: Segment) -> bool:
    return segment.size_bytes <= SMALL_BYTES


def load_of(segments: list[Segment]) -> Load:
    if len(segments) == 1:
        return segments[0]
    return Batch(tuple(segments), sum(segment.size_bytes for segment in segments))


def segments_of(load: Load) -> tuple[Segment, ...]:
    return load.segments if isinstance(load, Batch) else (load,)


def in_batches(segments: Iterable[Segment]) -> Iterator[list[Segment]]:
    """A large segment goes alone, and does not break up the batch of the small ones around it."""
    batch: list[Segment] = []
    size_bytes = 0
    behind: list[Segment] = []
    for segment in segments:
        if not is_small(segment):
            if batch:
                behind.append(segment)
            else:
                yield [segment]
            continue
        if len(batch) == MAX_BATCH_SEGMENTS or size_bytes + segment.size_bytes > MAX_BATCH_BYTES:
            yield batch
            yield from ([one] for one in behind)
            batch, size_bytes, behind = [], 0, []
        batch.append(segment)
        size_bytes += segment.size_bytes
    if batch:
        yield batch
    yield from ([one] for one in behind)
