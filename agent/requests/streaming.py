"""Reading content as it comes, in any order: from this device, else from peers in range, else the origin."""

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
READ_AHEAD = 2
GIVE_UP_S = 2 * MINUTE_S
IDLE_S = 5 * MINUTE_S
MAX_STREAMS = 16


@dataclass(eq=False)
class _Stream:
    assembly: Assembly
    readers: int = 0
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

    async def read(self, signed: SignedManifest, manifest: Manifest, index: int, last: int) -> Payload:
        """One segment, verified. The segments up to `last` will be read next."""
        segment = manifest.segment(index)
        if (payload := await self._subscriber.read_local(segment)) is not None:
            return payload
        stream = self._stream(signed, manifest)
        stream.readers += 1
        try:
            for ahead in manifest.digests[index : min(last, index + READ_AHEAD) + 1]:
                self._hurry(stream, ahead)
            return await self._await(stream.assembly, segment)
        finally:
            stream.readers -= 1
            if stream.idle:
                stream.idle.cancel()
            stream.idle = self._clock.call_at(
                self._clock.now() + IDLE_S, partial(self._close, signed, stream)
            )

    def _stream(self, signed: SignedManifest, manifest: Manifest) -> _Stream:
        stream = self._streams.pop(signed, None)
        if not (stream and stream.assembly.request.is_open):
            for other in list(self._streams.items())[: max(0, len(self._streams) + 1 - MAX_STREAMS)]:
                self._close(*other)
            target = f"{SCRATCH}{self._random.getrandbits(64):x}"
            request = self._subscriber.open_scratch(
                manifest.name, [signed], target, Terms(MAX_PATIENCE_S, purpose="stream")
            )
            stream = _Stream(self._subscriber.assemblies[request.id])
        self._streams[signed] = stream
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
            self._clock.call_at(due_s, partial(self._deadlines.hurry, assembly, digest))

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

    def _close(self, signed: SignedManifest, stream: _Stream) -> None:
        if not stream.readers:
            if self._streams.get(signed) is stream:
                del self._streams[signed]
            self._tasks.spawn(self._subscriber.end_stream(stream.assembly))
