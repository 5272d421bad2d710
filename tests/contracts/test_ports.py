import asyncio
from pathlib import PurePath

import pytest

from coordinator.admin import revoke
from protocol import wire
from protocol.errors import Refused, Unreachable
from protocol.manifest import Segment
from protocol.messages.from_agent import Hello, Lookup
from protocol.messages.from_coordinator import FromCoordinator
from protocol.messages.handover import Handover
from protocol.messages.peer import Downloads, Greeting, NewsQuery
from tests.support.real import eventually

NO_NEWS = NewsQuery(Greeting(0, 0, None, 0, True))
UNKNOWN = Segment(b"?" * 32, 10)


def on_the_rigs_loop(test):
    def run(rig):
        rig.segments = rig.coordinator.catalogue.contents["film"].manifest.segments()
        rig.run(test(rig))

    return run


class Listener:
    def __init__(self):
        self.heard = []

    def sighted(self, peer):
        self.heard.append(("sighted", peer))

    def lost(self, peer):
        self.heard.append(("lost", peer))


async def in_range(rig):
    rig.meet()
    await eventually(lambda: rig.asker.encounters.in_range and rig.holder.encounters.in_range)


@on_the_rigs_loop
async def test_the_clock_calls_in_order_never_early_and_not_once_cancelled(rig):
    clock, calls = rig.asker.ports.clock, []
    start_s = clock.now()
    for delay_s in (0.3, -5, 0.1):
        clock.call_at(
            start_s + delay_s, lambda due=delay_s: calls.append((due, clock.now() >= start_s + due))
        )
    clock.call_at(start_s + 0.2, lambda: calls.append("cancelled")).cancel()
    assert calls == []
    await eventually(lambda: len(calls) == 3)
    assert calls == [(-5, True), (0.1, True), (0.3, True)]


@on_the_rigs_loop
async def test_the_journal_keeps_tables_apart_and_keys_in_order(rig):
    journal = rig.asker.ports.journal
    journal.save("one", {"z": b"1", "a": b"2", "é'": b"3"}, durable=True)
    journal.save("two", {"z": b"other"}, durable=False)
    journal.save("one", {"z": b"new", "a": None, "absent": None}, durable=False)
    assert list(journal.load("one").items()) == [("z", b"new"), ("é'", b"3")]
    assert journal.load("two") == {"z": b"other"}
    assert journal.load("three") == {}


@on_the_rigs_loop
async def test_storage_verifies_only_the_whole_segment_in_order(rig):
    storage, (first, second) = rig.holder.ports.storage, rig.segments
    payload, other = await storage.read(first.digest), await storage.read(second.digest)
    assert await storage.verify(first.digest, [payload[:10], payload[10:]]) == payload
    for chunks in ([], [payload[:10]], [payload[10:], payload[:10]], [other], [other[:10], payload[10:]]):
        assert await storage.verify(first.digest, chunks) is None


@on_the_rigs_loop
async def test_storage_keeps_lists_and_deletes(rig):
    storage, digest = rig.asker.ports.storage, rig.segments[1].digest
    payload = await rig.holder.ports.storage.read(digest)
    await storage.write({digest: payload})
    assert storage.scan() == {digest: 1_000_000}
    assert await storage.read(digest) == payload
    storage.delete(digest)
    storage.delete(digest)
    assert storage.scan() == {}
    assert await storage.read(digest) is None


@on_the_rigs_loop
async def test_storage_never_returns_what_has_rotted(rig):
    rig.rot(rig.segments[0].digest)
    assert await rig.holder.ports.storage.read(rig.segments[0].digest) is None


@on_the_rigs_loop
async def test_a_file_is_written_in_any_order_moved_and_removed(rig):
    disk, folder = rig.asker.ports.disk, PurePath(rig.target)
    payload = await rig.holder.ports.storage.read(rig.segments[1].digest)
    with pytest.raises(FileNotFoundError):
        disk.write(folder / "a", 0, payload)
    await disk.run(lambda: disk.create(folder / "a"))
    empty = disk.stat(folder / "a")
    disk.write(folder / "a", 2_000_000, payload)
    disk.create(folder / "a")
    disk.sync_files([folder / "a"])
    assert (empty.kind, empty.size_bytes, disk.stat(folder / "a").size_bytes) == ("file", 0, 3_000_000)
    disk.move(folder / "a", folder / "b")
    assert [disk.read(folder / name, 2_000_000, len(payload)) for name in "ab"] == [None, payload]
    assert (disk.stat(folder).kind, disk.stat(folder / "b/c"), disk.is_vacant(folder)) == (
        "folder",
        None,
        False,
    )
    assert disk.mount_point(folder / "b") == disk.mount_point(folder.parent)
    disk.truncate(folder / "b", 2_000_000)
    assert disk.stat(folder / "b").size_bytes == 2_000_000 and not disk.read(folder / "b", 2_000_000, 1)
    disk.remove(folder)
    assert (disk.stat(folder), disk.is_vacant(folder)) == (None, True)


@on_the_rigs_loop
async def test_discovery_tells_both_sides_of_a_contact_and_one_of_a_hail(rig):
    asker, holder = Listener(), Listener()
    rig.asker.ports.discovery.listen(asker)
    rig.holder.ports.discovery.listen(holder)
    rig.holder.ports.discovery.notify(rig.asker_id)
    await asyncio.sleep(0)
    rig.meet()
    await eventually(lambda: asker.heard and holder.heard)
    rig.holder.ports.discovery.notify(rig.asker_id)
    await eventually(lambda: len(asker.heard) == 2)
    rig.part()
    await eventually(lambda: len(asker.heard) == 3 and len(holder.heard) == 2)
    assert asker.heard == [("sighted", rig.holder_id)] * 2 + [("lost", rig.holder_id)]
    assert holder.heard == [("sighted", rig.asker_id), ("lost", rig.asker_id)]


@on_the_rigs_loop
async def test_a_peer_offers_what_it_holds_and_sends_it_from_any_offset(rig):
    link, segment, chunks = rig.asker.ports.peers, rig.segments[0], []
    await in_range(rig)
    assert await link.ask(rig.holder_id, [UNKNOWN.digest, segment.digest]) == {segment.digest: "seed"}
    await link.pull(rig.holder_id, segment, 1234, chunks.append)
    start = (await rig.holder.ports.storage.read(segment.digest))[:1234]
    assert await rig.asker.ports.storage.verify(segment.digest, [start, *chunks])
    assert (await link.manifest(rig.holder_id, "film")).read().name == "film"
    assert await link.manifest(rig.holder_id, "other") is None
    assert await link.page(rig.holder_id, UNKNOWN.digest) == b""
    await eventually(lambda: rig.holder.bulletin.head)
    assert (await link.news(rig.holder_id, NO_NEWS)).head == rig.holder.bulletin.signed
    asked = Downloads([rig.segments[0].digest], [], b"ticket", False)
    assert await link.share(rig.holder_id, asked) == Downloads([], [], b"", False)  # Its policy shares none.
    with pytest.raises(Refused):
        await link.pull(rig.holder_id, UNKNOWN, 0, chunks.append)
    with pytest.raises(Refused):  # It runs no user's policy.
        await link.hand_over(rig.holder_id, Handover())


@on_the_rigs_loop
async def test_a_peer_out_of_range_is_unreachable(rig):
    await in_range(rig)
    rig.part()
    with pytest.raises(Unreachable):
        await rig.asker.ports.peers.ask(rig.holder_id, [UNKNOWN.digest])


@on_the_rigs_loop
async def test_a_revoked_device_is_refused_by_peers_coordinator_and_origin(rig):
    await in_range(rig)
    revoke(rig.coordinator, rig.asker_id)
    await eventually(lambda: not rig.holder.serving.admits(rig.asker_id))
    ports, chunks = rig.asker.ports, []
    for call in (
        ports.peers.ask(rig.holder_id, [rig.segments[0].digest]),
        ports.peers.pull(rig.holder_id, rig.segments[0], 0, chunks.append),
        ports.peers.manifest(rig.holder_id, "film"),
        ports.peers.news(rig.holder_id, NO_NEWS),
        ports.peers.page(rig.holder_id, UNKNOWN.digest),
        ports.peers.share(rig.holder_id, Downloads([], [], b"", False)),
        ports.uplink.connect(),
        ports.origin.pull(rig.segments[0], 0, chunks.append),
    ):
        with pytest.raises(Refused):
            await call
    assert chunks == []


@on_the_rigs_loop
async def test_the_origin_sends_from_any_offset_while_it_is_up(rig):
    origin, segment, chunks = rig.asker.ports.origin, rig.segments[1], []
    await origin.pull(segment, 999_000, chunks.append)
    start = (await rig.holder.ports.storage.read(segment.digest))[:999_000]
    assert await rig.asker.ports.storage.verify(segment.digest, [start, *chunks])
    with pytest.raises(Refused):
        await origin.pull(UNKNOWN, 0, chunks.append)
    await rig.stop_coordinator()
    with pytest.raises(Unreachable):
        await origin.pull(segment, 0, chunks.append)
    with pytest.raises(Unreachable):
        await rig.asker.ports.uplink.connect()


@on_the_rigs_loop
async def test_the_uplink_keeps_frames_in_order_and_closes_on_a_bad_one(rig):
    await rig.asker.stop()
    channel = await rig.asker.ports.uplink.connect()
    for message in (Hello(rig.asker.seed.list_hash(), []), Lookup(1, "film"), Lookup(2, "other")):
        channel.send(wire.encode(message))
    channel.send(b"nonsense")
    _, first, second = [wire.decode_any(await channel.receive(), FromCoordinator) for _ in range(3)]
    assert (first.ref, len(first.manifests), second.ref, second.manifests) == (1, 1, 2, [])
    with pytest.raises(Unreachable):
        await channel.receive()
    await channel.close()
