"""All that an agent knows of the world. `agent.adapters` makes it real; `emulator` makes it virtual."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import PurePath
from random import Random
from typing import Literal, NamedTuple, Protocol, TypeVar

from agent.events import Event
from machine.clock import Clock
from protocol.batch import Load
from protocol.identity import DeviceId, Identity
from protocol.manifest import Digest, SignedManifest
from protocol.messages.handover import Handover, HandoverAnswer
from protocol.messages.peer import Downloads, NewsAnswer, NewsQuery, Offers

SCRATCH = "scratch:"
"""Begins the target of a request whose files are never kept."""

T = TypeVar("T")


class Payload(Protocol):
    """Content: `bytes`, or the emulator's stand-in for them. Only ports look inside."""

    def __len__(self) -> int: ...

    def __getitem__(self, part: slice, /) -> "Payload": ...


Sink = Callable[[Payload], None]


class ContactListener(Protocol):
    """Is told when a contact with a peer begins and ends."""

    def sighted(self, peer: DeviceId) -> None:
        """The peer came in range, or notified this device."""

    def lost(self, peer: DeviceId, ago_s: float = 0.0) -> None:
        """The contact is over. Its last sign may have come a while ago."""


class Discovery(Protocol):
    """Finds the peers that are in range."""

    def listen(self, listener: ContactListener) -> None: ...

    def notify(self, peer: DeviceId) -> None:
        """Have a peer in range sight this device anew, because there is something new here for it."""


class PeerLink(Protocol):
    """Calls on a peer's `Serving`. Each raises `Unreachable`, `Refused` or `ProtocolError`."""

    def has_none(self, peer: DeviceId, digests: Iterable[Digest]) -> bool:
        """Whether it is known at once that `ask` would find nothing. News still comes as a sighting."""

    async def ask(self, peer: DeviceId, digests: list[Digest]) -> Offers: ...

    async def pull(self, peer: DeviceId, load: Load, offset_bytes: int, sink: Sink) -> None:
        """Feed the rest of a segment or a batch to `sink`. What arrived before a break has been fed too."""

    async def manifest(self, peer: DeviceId, name: str) -> SignedManifest | None: ...

    async def news(self, peer: DeviceId, query: NewsQuery) -> NewsAnswer | None:
        """None if it is known that neither side has anything that is worth a link."""

    async def page(self, peer: DeviceId, digest: Digest) -> bytes:
        """Empty if the peer does not have it."""

    async def share(self, peer: DeviceId, downloads: Downloads) -> Downloads:
        """Tell the peer what this device is about to download, and learn what it is about to."""

    async def hand_over(self, peer: DeviceId, step: Handover) -> HandoverAnswer:
        """Only an agent that runs a forwarding policy calls this, and any other refuses it."""


class Channel(Protocol):
    """Frames, in order, until it breaks."""

    def send(self, frame: bytes) -> None: ...

    async def receive(self) -> bytes:
        """Raises `Unreachable` once the channel has closed."""

    async def close(self) -> None: ...


class Uplink(Protocol):
    """The way to the coordinator."""

    @property
    def is_down(self) -> bool:
        """Whether the device is known to have no link at all. `Agent.uplink_changed` tells of its return."""

    async def connect(self) -> Channel:
        """A channel to the coordinator. Raises `Unreachable` or `Refused`."""


class Origin(Protocol):
    """The source of every segment, over a link that may be metered."""

    @property
    def metered(self) -> bool: ...

    async def pull(self, load: Load, offset_bytes: int, sink: Sink) -> None:
        """Like `PeerLink.pull`."""


class Storage(Protocol):
    """Owns bytes and hashing."""

    @property
    def depth(self) -> int:
        """How many segments it can be busy with while the next is received."""

    def scan(self) -> dict[Digest, int]:
        """The size of each stored segment."""

    async def verify(self, digest: Digest, chunks: Sequence[Payload]) -> Payload | None:
        """The chunks joined, if they have this digest."""

    async def write(self, payloads: Mapping[Digest, Payload]) -> None:
        """Store each whole. With `DiskFault`, none is stored."""

    async def read(self, digest: Digest) -> Payload | None:
        """The segment, verified anew; None if it is absent or has rotted."""

    async def read_batch(self, digests: Sequence[Digest]) -> list[Payload]:
        """As many as can be read, from the first on."""

    def delete(self, digest: Digest) -> None: ...


@dataclass(frozen=True, slots=True)
class FileState:
    """What lies at a path. Two looks at it differ if it was written to in between."""

    kind: Literal["file", "folder", "other"]
    size_bytes: int
    changed: object
    allocated_bytes: int = field(default=0, compare=False)
    """A disk without sparse files gives room to the gaps too."""


class Room(NamedTuple):
    """What a disk has space for."""

    free_bytes: int
    block_bytes: int
    largest_file_bytes: int


class Disk(Protocol):
    """The owner's files. Its calls may take long, and raise `OSError`: `EBUSY` for a file that is in use."""

    @property
    def scratch(self) -> PurePath:
        """A folder of the agent's own."""

    async def run(self, work: Callable[[], T]) -> T:
        """Make some of the calls below without holding up the agent."""

    def stat(self, path: PurePath) -> FileState | None:
        """A link is not followed."""

    def resolve(self, path: PurePath) -> PurePath: ...

    def read(self, path: PurePath, start_bytes: int, size_bytes: int) -> Payload | None:
        """None for whatever cannot be read."""

    def create(self, path: PurePath) -> None:
        """With its folders. A file that exists stays as it is."""

    def write(self, path: PurePath, start_bytes: int, payload: Payload) -> None:
        """To a file that exists."""

    def sync_files(self, paths: Sequence[PurePath]) -> None: ...

    def stamp(self, path: PurePath, executable: bool, modified_s: int | None) -> None:
        """As far as this disk keeps such things."""

    def truncate(self, path: PurePath, size_bytes: int) -> None: ...

    def has_writer(self, path: PurePath) -> bool:
        """Whether some program is known to have it open for writing."""

    def move(self, source: PurePath, destination: PurePath) -> None:
        """A file that replaces a private one is as private."""

    def make_folder(self, folder: PurePath) -> None: ...

    def sync_folder(self, folder: PurePath) -> None: ...

    def remove(self, path: PurePath) -> None:
        """A file, or a folder with all that it holds, as far as that can be done. It raises nothing."""

    def can_write(self, folder: PurePath) -> bool: ...

    def room(self, folder: PurePath) -> Room: ...

    def holds_name(self, folder: PurePath, name: str) -> bool:
        """Whether a file in this folder can have that name."""

    def ignores_case(self, folder: PurePath) -> bool: ...

    def mount_point(self, path: PurePath) -> PurePath:
        """Of the disk that this path is on now."""

    def usual_mount_points(self) -> list[PurePath]:
        """Where the system is set up to have disks."""

    def is_vacant(self, folder: PurePath) -> bool:
        """Whether it is empty or missing."""


class Journal(Protocol):
    """Small records that outlast a restart."""

    def load(self, table: str) -> Mapping[str, bytes]:
        """Raises `DiskFault`."""

    def save(self, table: str, changes: Mapping[str, bytes | None], *, durable: bool) -> None:
        """Apply all the changes or none; None erases a key. Raises `DiskFault`."""


class RadioHealth(NamedTuple):
    """How long Bluetooth has been unable to hear, and what is wrong with the radios now."""

    blind_s: float = 0.0
    problems: Sequence[str] = ()


@dataclass(frozen=True)
class Ports:
    """One adapter for each part of the world that an agent touches."""

    identity: Identity
    clock: Clock
    random: Random
    discovery: Discovery
    peers: PeerLink
    uplink: Uplink
    origin: Origin
    storage: Storage
    disk: Disk
    journal: Journal
    observe: Callable[[Event], None]
    radio_health: Callable[[], RadioHealth] = RadioHealth
