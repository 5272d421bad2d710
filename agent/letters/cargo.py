"""From another device's letter of requests to the segments that would answer it.

A letter only names files. Their digests, sizes and origins come from the signed catalogue, so that no member
can have a device fetch anything else.
"""

from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

from agent.bulletin.known_catalogue import KnownCatalogue
from agent.storage.retention import Segments
from protocol import wire
from protocol.errors import ProtocolError
from protocol.letters.letter import MAX_INFLATED_BYTES, MAX_SEGMENTS, Letter, RequestsBody, TransitRequest
from protocol.manifest import Digest
from protocol.messages.report_entries import RequestId


class Lot(NamedTuple):
    """The segments of one request in transit."""

    request: RequestId
    deadline_s: float
    segments: Segments


class Cargo(NamedTuple):
    """What one subscriber waits for, as far as this device could carry it."""

    lots: list[Lot]
    pages: list[Digest]
    """Those that hold the manifests. The files of one that is not here are in no lot."""
    has_uplink: bool


def cargo_of(letter: Letter, signed_s: float, catalogue: KnownCatalogue, room_bytes: int) -> Cargo:
    body = RequestsBody([], False)
    with suppress(ProtocolError):
        body = wire.inflate(letter.body, RequestsBody, MAX_INFLATED_BYTES)
    lots, names, most = [], [], MAX_SEGMENTS
    for request in body.requests:
        lots.append(lot := Lot(request.request, signed_s + request.patience_s, {}))
        for name, indexes in _files(request, catalogue) if most > 0 and room_bytes > 0 else ():
            if most <= 0 or room_bytes <= 0:
                break
            names.append(name)
            if not (signed := catalogue.manifest(name)):
                most -= len(indexes) or 1
                continue
            manifest = signed.read()
            for index in indexes[:most]:
                if index < len(manifest.digests) and room_bytes > 0:
                    lot.segments[manifest.digests[index]] = segment = manifest.segment(index)
                    room_bytes -= segment.size_bytes
            most -= len(indexes) or 1
    return Cargo(lots, catalogue.pages(names), body.has_uplink)


def _files(request: TransitRequest, catalogue: KnownCatalogue) -> Iterator[tuple[str, list[int] | range]]:
    """The subscriber changes to a later version when it hears of it, which it will from the same carriers."""
    for named in catalogue.lookup(request.name) if request.name else ():
        yield named.name, range(named.segments)
    for file in request.files:
        if (entry := catalogue.entry(file.name)) and entry.version >= file.version:
            yield file.name, file.indexes if entry.version == file.version else range(entry.segments)
