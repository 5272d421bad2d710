"""Reading content as it comes, in any order: from this device, else from peers in range, else the origin."""

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial

from agent.peers.encounters import Encounters
from agent.ports import SCRATCH, Payload, Ports
from agent.requests.assembly import Assembly
from agent.requests.deadlines import Deadlines
from agent.requests.request import Terms
from agent.requests.subscriber import Subscriber
from agent.uplink.control_link import ControlLink
from machine.clock import Timer
from machine.tasks import Tasks, wait_for
from protocol.errors import JobFailed, Unreachable
from protocol.manifest import Digest, Manifest, Segment, SignedManifest
from protocol.messages.control import MAX_PATIENCE_S
from protocol.units import MINUTE_S

PEERS_FIRST_S = 3.0
"""The longest that the origin is held back for a peer that has not said no."""
READ_AHEAD = 2
GIVE_UP_S = 2 * MINUTE_S
IDLE_S = 5 * MINUTE_S
FEW_IDLE = 16
MOST_IDLE = 256
MOST_IDLE_BYTES = 256_000_000
"""More than a few idle streams are kept only while they are small, as a site's files are."""


@dataclass(eq=False)
class _Stream:
    assembly: Assembly
    idle: Timer | None = None
    asked: set[Digest] = field(default_factory=set)


@dataclass(eq=False)
class Streaming:
    """A stream is a request that goes to the origin only for what is being read. It ends once it is idle."""

    _ports: Ports
    _tasks: Tasks
    _control: ControlLink
    _subscriber: Subscriber
    _deadlines: Deadlines
    _encounters: Encounters

    def __post_init__(self) -> None:
        self._clock = self._ports.clock
        self._random = self._ports.random
        self._streams: dict[SignedManifest, _Stream] = {}
        """The one that was read last comes last."""
        self._readers = Counter[SignedManifest]()
        self._held_back: dict[tuple[Assembly, Digest], Timer] = {}
        self._subscriber.changed.connect(self.recheck)

    @contextmanager
    def reading(self, signed: SignedManifest) -> Iterator[None]:
        """Meanwhile the file's stream is not idle, however slow its reader and however many the others."""
        self._readers[signed] += 1
        try:
            yield
        finally:
            self._readers[signed] -= 1
            if not self._readers[signed]:
                del self._readers[signed]
                self._rest(signed)

    def recheck(self) -> None:
        """What the peers have all said no to goes to the origin."""
        for assembly, digest in list(self._held_back):
            # Peers are not asked about a request until it is active.
            is_asked = assembly in self._subscriber.active
            if digest not in assembly.missing or (
                is_asked and not self._encounters.may_supply(digest, PEERS_FIRST_S)
            ):
                self._release(assembly, digest)

    async def read(self, signed: SignedManifest, manifest: Manifest, index: int, last: int) -> Payload:
        """One segment, verified. The segments up to `last` will be read next."""
        segment = manifest.segment(index)
        with self.reading(signed):
            if (payload := await self._subscriber.read_local(segment)) is not None:
                return payload
            stream = self._stream(signed, manifest)
            for ahead in manifest.digests[index : min(last, index + READ_AHEAD) + 1]:
                self._hurry(stream, ahead)
            self.recheck()
            return await self._await(stream.assembly, segment)

    async def stop(self) -> None:
        """After a restart, a stream that was whole could not be told from one that was cut short."""
        for stream in list(self._streams.values()):
            await self._subscriber.end_stream(stream.assembly)

    def _stream(self, signed: SignedManifest, manifest: Manifest) -> _Stream:
        stream = self._streams.get(signed)
        if not (stream and stream.assembly.request.is_open):
            target = f"{SCRATCH}{self._random.getrandbits(64):x}"
            request = self._subscriber.acceptance.open_scratch(
                manifest.name, [signed], target, Terms(MAX_PATIENCE_S, purpose="stream")
            )
            stream = self._streams[signed] = _Stream(self._subscriber.assemblies[request.id])
        return stream

    def _hurry(self, stream: _Stream, digest: Digest) -> None:
        assembly = stream.assembly
        if digest in assembly.missing and digest not in stream.asked:
            stream.asked.add(digest)
            assembly.put_first(digest)
            self._encounters.ask_all()
            # Peers that have supplied none of it so far are not waited for again.
            sources = assembly.request.bytes
            has_hope = self._encounters.in_range and (sources.seed + sources.relay or not sources.origin)
            # Where downloads are shared, the peers are asked before each segment anyway.
            is_asked = self._control.rules.shares_downloads and sources.total
            due_s = self._clock.now() + (PEERS_FIRST_S if has_hope and not is_asked else 0.0)
            release = partial(self._release, assembly, digest)
            self._held_back[assembly, digest] = self._clock.call_at(due_s, release)

    def _release(self, assembly: Assembly, digest: Digest) -> None:
        if timer := self._held_back.pop((assembly, digest), None):
            timer.cancel()
            self._deadlines.hurry(assembly, digest)

    async def _await(self, assembly: Assembly, segment: Segment) -> Payload:
        request, give_up_s = assembly.request, self._clock.now() + GIVE_UP_S
        while segment.digest in assembly.missing:
            if (left_s := give_up_s - self._clock.now()) <= 0:
                raise Unreachable("neither a peer nor the origin sent it in time; see `sidehop requests`")
            await wait_for(assembly.progressed, self._clock, left_s)
        async with assembly.lock:
            payload = await self._subscriber.read_local(segment)
        if payload is None:
            if request.is_open:
                await self._subscriber.end_stream(assembly)
            raise JobFailed(request.error or "the stream has ended; ask for it again")
        return payload

    def _rest(self, signed: SignedManifest) -> None:
        if not (stream := self._streams.pop(signed, None)):
            return
        self._streams[signed] = stream
        if self._control.offline_since_s is not None and stream.assembly.first:
            # Its reader has given up, so nobody should pay for these when an uplink turns up.
            stream.asked -= stream.assembly.first.keys()
            stream.assembly.first, stream.assembly.due = {}, {}
            self._subscriber.changed.emit()
        if stream.idle:
            stream.idle.cancel()
        stream.idle = self._clock.call_at(self._clock.now() + IDLE_S, partial(self._close, signed, stream))
        idle, kept_bytes = [one for one in self._streams.items() if one[0] not in self._readers], 0
        for count, (key, other) in enumerate(reversed(idle), 1):
            kept_bytes += other.assembly.request.size_bytes
            if count > MOST_IDLE or (count > FEW_IDLE and kept_bytes > MOST_IDLE_BYTES):
                self._close(key, other)

    def _close(self, signed: SignedManifest, stream: _Stream) -> None:
        if self._streams.get(signed) is stream and signed not in self._readers:
            del self._streams[signed]
            if stream.idle:
                stream.idle.cancel()
            self._tasks.spawn(self._subscriber.end_stream(stream.assembly))
