"""What an agent tells its observer: the log on a device, the metrics in the emulator."""

from msgspec import Struct

from protocol.accounting import Source, SourceBytes
from protocol.identity import DeviceId
from protocol.manifest import Digest
from protocol.messages.report_entries import RequestId


class Event(Struct, frozen=True, tag=True, array_like=True, gc=False):
    """Something that happened on a device. Its class name is its tag in an event log."""


class RequestOpened(Event, frozen=True):
    """The owner's request has been accepted and saved."""

    request: RequestId
    name: str
    segments: int
    patience_s: float


class RelayOrdered(Event, frozen=True):
    """This device was asked to carry segments for a subscriber."""

    request: RequestId
    subscriber: DeviceId
    segments: int


class Transferred(Event, frozen=True):
    """A segment arrived whole. `source` and `holder` sent its last byte."""

    digest: Digest
    source: Source
    holder: DeviceId | None


class TransferBroke(Event, frozen=True):
    """A holder stopped before the end of a segment. What came is kept, to resume from."""

    digest: Digest
    holder: DeviceId | None
    have_bytes: int


class PeerDropped(Event, frozen=True):
    """A peer sent bad data, and is not asked again for a day."""

    peer: DeviceId
    reason: str


class Delivered(Event, frozen=True):
    """A segment reached a request, in each of the places where its files hold it."""

    request: RequestId
    digest: Digest
    source: Source
    places: int


class RequestEnded(Event, frozen=True):
    """A request is done, has failed, or was cancelled."""

    request: RequestId
    name: str
    state: str
    bytes: SourceBytes
    error: str | None
