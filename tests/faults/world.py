"""The emulator's world, with faults between each agent and its ports, where the promises are checked."""

import asyncio
from collections import Counter, defaultdict
from dataclasses import replace
from random import Random

from msgspec import structs

from emulator.world.disk import MemoryJournal, StandIn
from emulator.world.world import World
from protocol import wire
from protocol.batch import Batch, segments_of
from protocol.errors import DiskFault, Unreachable
from protocol.messages.from_agent import Hello
from protocol.messages.from_coordinator import Revoked
from protocol.messages.peer import NewsAnswer
from protocol.units import DAY_S, HOUR_S
from tests.faults.news import NewsWatch
from tests.faults.promise import promise
from tests.faults.stick import Stick
from tests.support.story import Story


class Skewed:
    def __init__(self, clock, ahead_s):
        self._clock, self._ahead_s = clock, ahead_s

    def now(self):
        return self._clock.now() + self._ahead_s

    def call_at(self, when_s, callback):
        at_s = when_s - self._ahead_s
        return self._clock.call_at(at_s if at_s + self._ahead_s >= when_s else at_s + 1e-6, callback)


class FaultyWorld(World):
    def __init__(self, settings, links, seed, observe, **options):
        super().__init__(settings, links, seed, observe, 1.8e9, **options)
        self.random = Random(f"faults {seed}")
        self.full_disks = set()
        self.ahead_s = defaultdict(float)
        self.mischief = {}
        """By device: how it cheats when it serves."""
        self.message_faults = 0.0
        self.received_bytes = Counter()
        self.sticks, self._outdated = {}, set()
        self.journals = defaultdict(PowerCutJournal)
        self.control_bytes = 0
        self.knows_of_revocation = defaultdict(dict)
        """By device: those that it was told of, each with whether its disk had room to note that."""
        self.fired = Counter()
        """The faults that reached an agent."""
        self.news = NewsWatch(self, self._key.public_key())

    def start_coordinator(self, clock=None):
        super().start_coordinator(clock)
        self.news.watch_coordinator(self.coordinator.fleet)

    def start_agent(self, device, settings=None):
        self.news.watch(device, agent := super().start_agent(device, settings))
        return agent

    def ports_for_run(self, device, ports):
        self.journals[device].check_room = lambda: self.check_room(device, "full journal")
        known = self.knows_of_revocation[device]
        self.knows_of_revocation[device] = {other: True for other, is_noted in known.items() if is_noted}
        self.fired["clock jumped"] += bool(self.ahead_s[device])
        stick = self.sticks.setdefault(device, Stick(self, device))
        return replace(
            ports,
            clock=Skewed(ports.clock, self.ahead_s[device]),
            peers=_Peers(self, device, ports.peers),
            uplink=_Uplink(self, device, ports.uplink),
            origin=_Origin(self, device, ports.origin),
            storage=_Storage(self, device, ports.storage),
            disk=stick,
            journal=self.journals[device],
        )

    def disk(self, device):
        return self._devices[device][1].storage.segments

    def cut_power(self, device):
        """Besides a crash, what was not synced may be lost."""
        self.stop_agent(device, crash=True)
        self.fired["records lost"] += self.journals[device].lose_some(self.random)
        for file in self.sticks[device].unfinished():
            for start_bytes in [one for one in file.pieces if self.random.random() < 0.5]:
                del file.pieces[start_bytes]
                self.fired["output lost"] += 1

    def publish(self, sizes_bytes, *more):
        before = self._current()
        super().publish(sizes_bytes, *more)
        self._outdated |= before - self._current()

    def is_current(self, digest):
        """What has come of a version is given up once a later one is whole."""
        return digest in self._current() - self._outdated

    def _current(self):
        contents = self.coordinator.catalogue.contents.values() if self.network.coordinator else ()
        return {digest for content in contents for digest in content.manifest.digests}

    def check_whole(self, payload, digest, what):
        promise(1, payload == self.network.published.get(digest), f"bytes that fail verification were {what}")

    def counting(self, device, sink):
        def count(chunk):
            self.received_bytes[device] += len(chunk)
            sink(chunk)

        return count

    async def disk_time(self, device=None):
        """Others get their turn while a disk works. With a device, this is a write."""
        await asyncio.sleep(self.random.choice([0, 0.01, 0.5]))
        self.check_room(device, "full disk")

    def check_room(self, device, fault):
        if device in self.full_disks:
            self.fired[fault] += 1
            raise DiskFault("the disk is full")


class FaultyStory(Story):
    @staticmethod
    def world_kind(settings, links, seed, observe, start_s, **options):
        return FaultyWorld(settings, links, seed, observe, **options)


class PowerCutJournal(MemoryJournal):
    """Like SQLite's log: a power cut leaves the last durable commit, and any start of what followed."""

    def __init__(self):
        super().__init__()
        self._undo = []

    def save(self, table, changes, *, durable):
        self.check_room()
        self._undo.append((table, self._tables.get(table, {}).copy()))
        super().save(table, changes, durable=durable)
        if durable:
            self._undo.clear()

    def lose_some(self, random):
        lost = self._undo[random.randint(0, len(self._undo)) :]
        for table, before in reversed(lost):
            self._tables[table] = before
        self._undo.clear()
        return len(lost)


class _Between:
    def __init__(self, world, device, port):
        self._world, self._device, self._port = world, device, port

    def __getattr__(self, name):
        return getattr(self._port, name)


class _Storage(_Between):
    depth = 3
    _writing_bytes = 0

    async def verify(self, digest, chunks):
        await self._world.disk_time()
        return await self._port.verify(digest, chunks)

    async def write(self, payloads):
        world, payloads_bytes = self._world, sum(map(len, payloads.values()))
        for digest, payload in payloads.items():
            world.check_whole(payload, digest, "stored")
        # A temporary file takes its room from the start.
        self._writing_bytes += payloads_bytes
        try:
            size_bytes = self._writing_bytes + sum(map(len, self._port.segments.values()))
            quota_bytes = world.agents[self._device].settings.quota_bytes
            promise(3, size_bytes <= quota_bytes, "a store outgrew its quota")
            await world.disk_time(self._device)
            await self._port.write(payloads)
        finally:
            self._writing_bytes -= payloads_bytes

    async def read_batch(self, digests):
        await self._world.disk_time()
        payloads = await self._port.read_batch(digests)
        self._world.fired["rot"] += any(one in self._port.segments for one in digests[len(payloads) :][:1])
        return payloads


class _Origin(_Between):
    def __init__(self, world, device, port):
        super().__init__(world, device, port)
        self._started_s, self._filled_bytes = world.loop.now(), 0

    async def pull(self, load, offset_bytes, sink):
        world, digests = self._world, [segment.digest for segment in segments_of(load)]
        world.fired["batch"] += isinstance(load, Batch)
        for digest in digests:
            world.sticks[self._device].check_download(digest)
        agent = world.agents[self._device]
        is_own = any(agent.subscriber.wants(one) or agent.seed.is_pinned(one) for one in digests)

        def filling(chunk):
            self._filled_bytes += len(chunk)
            # The budget's day may have begun in an earlier run, by a clock that was an hour out.
            days = 1 + (world.loop.now() - self._started_s + 6 * HOUR_S) // DAY_S
            promise(
                3,
                self._filled_bytes <= days * agent.settings.fill_budget_bytes,
                "a fill budget was overspent",
            )
            world.fired["paid for others"] += 1
            sink(chunk)

        charged = sink if is_own or not self._port.metered else filling
        await self._port.pull(load, offset_bytes, world.counting(self._device, charged))


class _Peers(_Between):
    def has_none(self, peer, digests):
        return False

    async def page(self, peer, digest):
        data = await self._port.page(peer, digest)
        self._world.fired["page passed on"] += bool(data)
        return data[::-1] if peer in self._world.mischief else data

    async def news(self, peer, query):
        world = self._world
        promise(5, peer not in world.knows_of_revocation[self._device], "a revoked device was greeted")
        is_shut_out = self._device in world.knows_of_revocation[peer]
        answer = await self._port.news(peer, query)
        promise(5, not is_shut_out, "a revoked device got news")
        await asyncio.sleep(world.random.choice([0, 0.01, 0.3]))
        return wire.decode(wire.encode(world.news.as_told_by(peer, answer)), NewsAnswer)

    async def ask(self, peer, digests):
        world = self._world
        promise(5, peer not in world.knows_of_revocation[self._device], "a revoked device was told of wants")
        is_shut_out = self._device in world.knows_of_revocation[peer]
        offers = await self._port.ask(peer, digests)
        promise(5, not is_shut_out, "a revoked device was answered")
        return dict.fromkeys(digests, "seed") if peer in world.mischief else offers

    async def pull(self, peer, load, offset_bytes, sink):
        world = self._world
        sink, segments = world.counting(self._device, sink), segments_of(load)
        if not (mischief := world.mischief.get(peer)):
            is_shut_out, ends = self._device in world.knows_of_revocation[peer], []
            coming = iter(segments)

            def checking(chunk):
                promise(5, not is_shut_out, "a revoked device got content")
                world.fired["contact cut"] += chunk.stop < chunk.size_bytes
                segment = next(coming)
                world.check_whole(StandIn.whole(chunk.digest, chunk.size_bytes), segment.digest, "served")
                if chunk.stop < chunk.size_bytes or len(chunk) < 3 or segment is not segments[-1]:
                    sink(chunk)
                    return
                # The end comes late, so that the next segment is asked for while this one is on the link.
                for piece in (chunk[:1], chunk[1:-1]):
                    sink(piece)
                ends.append(chunk[-1:])

            await self._port.pull(peer, load, offset_bytes, checking)
            await asyncio.sleep(world.random.random())
            return sink(ends[0]) if ends else None
        await asyncio.sleep(world.random.random())
        world.fired[mischief] += 1
        segment, size_bytes = segments[0], segments[0].size_bytes
        digest = b"junk" if mischief in ("lies", "lies and stalls") else segment.digest
        stop = {"lies": size_bytes, "floods": 3 * load.size_bytes}.get(
            mischief, (offset_bytes + size_bytes) // 2
        )
        sink(StandIn(digest, size_bytes, offset_bytes, stop))
        return await asyncio.Future() if "stalls" in mischief else None


class _Channel(_Between):
    """What a device knows is taken from the wire, since its own memory is under test."""

    def send(self, frame):
        # Packing needs the order that a real connection keeps, and here frames are lost and repeated.
        if frame[1:].startswith(b"\xa5Hello"):
            frame = wire.encode(structs.replace(wire.decode(frame, Hello), unpacks=False))
        self._world.control_bytes += len(frame)
        self._port.send(frame)

    async def receive(self):
        world, frame = self._world, await self._port.receive()
        world.control_bytes += len(frame)
        for device in wire.decode(frame, Revoked).devices if frame.startswith(b"\x92\xa7Revoked") else ():
            world.knows_of_revocation[self._device].setdefault(device, self._device not in world.full_disks)
        return frame


class _Uplink(_Between):
    async def connect(self):
        try:
            channel = await self._port.connect()
        except Unreachable:
            self._world.fired["outage"] += 1
            raise
        for way in (channel._up, channel._down):
            way.send = self._unreliable(way.send)
        return _Channel(self._world, self._device, channel)

    def _unreliable(self, send):
        world = self._world

        def unreliably(frame):
            is_sound = frame is None or world.random.random() >= world.message_faults
            fault = None if is_sound else world.random.choice(["lost", "repeated", "late"])
            world.fired[fault] += 1
            if fault in (None, "repeated"):
                send(frame)
            if fault in ("repeated", "late"):
                world.loop.call_later(world.random.choice([0, 1, 100, 3000]), send, frame)

        return unreliably
