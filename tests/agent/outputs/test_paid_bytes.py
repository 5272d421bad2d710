"""Promise 9, on this machine's own disk."""

import errno
import os
from pathlib import PurePath
from random import Random

import pytest

from agent.adapters.disk.outputs import SystemDisk
from agent.outputs.leftovers import KEPT_S
from agent.outputs.mounts import Blocked
from agent.ports import Room
from agent.requests.request import State, Target
from agent.status import request_status
from coordinator.admin import withdraw
from emulator.world.disk import StandIn
from protocol.accounting import SourceBytes
from protocol.errors import DiskFault
from protocol.units import HOUR_S, MINUTE_S
from tests.support.real import eventually, pinned
from tests.support.story import SEGMENT, SLOW, introduce, story

MB = 1_000_000
FILM = Random(0).randbytes(3 * MB)
CHANGED = FILM[:-1] + b"!"


async def test_a_repeat_a_copy_a_pin_and_a_stream_cost_nothing_and_a_new_version_only_what_changed(desk):
    await desk.publish({"film": FILM})
    await desk.get("film", "film")
    await desk.restart(quota_bytes=10 * MB)
    inode = (desk.home / "film").stat().st_ino
    for path in ("film", "copy"):
        assert (await desk.get("film", path)).bytes == SourceBytes(local=3 * MB)
    (signed,) = await desk.agent.resolver.resolve("film", ())
    assert await desk.agent.streaming.read(signed, signed.read(), 1, 2) == FILM[MB : 2 * MB]
    await pinned(desk.agent, "film")
    assert (desk.paid_bytes, (desk.home / "film").stat().st_ino) == (0, inode)
    desk.agent.seed.unpin("film")
    await desk.restart()
    await desk.publish({"film": CHANGED})
    assert (await desk.get("film", "film")).bytes == SourceBytes(local=2 * MB, origin=MB)
    assert desk.files() == {"film": CHANGED, "copy": FILM}


async def test_a_copy_that_came_by_other_means_counts_and_its_damage_does_not(desk):
    await desk.publish({"film": FILM})
    (desk.home / "film").write_bytes(b"rot" + FILM[3:-1])
    assert (await desk.get("film", "film")).bytes == SourceBytes(local=MB, origin=2 * MB)
    (desk.home / "film").write_bytes(CHANGED)
    assert (await desk.get("film", "copy")).bytes == SourceBytes(local=2 * MB, origin=MB)
    assert desk.files()["copy"] == FILM


async def test_room_is_checked_first_and_other_open_requests_count(desk, monkeypatch):
    await desk.publish({"film": FILM, "other": FILM[::-1]})
    await desk.get("film", "film")
    monkeypatch.setattr(desk.agent.ports.disk, "room", lambda folder: Room(4 * MB, 1, 2**32))
    waiting = await desk.ask("other", "first", 600)
    await eventually(lambda: desk.agent.subscriber.active)
    with pytest.raises(DiskFault, match=r"needs 3.* has 4.* other requests need 3"):
        await desk.ask("other", "second")
    assert (await desk.get("film", "film")).state is State.DONE
    await desk.agent.subscriber.cancel(waiting.id)
    assert (await desk.get("other", "second")).state is State.DONE
    monkeypatch.setattr(desk.agent.ports.disk, "room", lambda folder: Room(2**40, 1, 2 * MB))
    with pytest.raises(DiskFault, match="that a file can have"):
        await desk.ask("film", "on FAT")


async def test_a_disk_that_fills_midway_loses_nothing_not_even_the_segment_that_it_refused(desk, monkeypatch):
    def write_until_full(path, start_bytes, payload, write=desk.agent.ports.disk.write):
        if start_bytes == 2 * MB:
            raise OSError(errno.ENOSPC, "No space left on device")
        write(path, start_bytes, payload)

    await desk.publish({"film": FILM})
    with monkeypatch.context() as patch:
        patch.setattr(desk.agent.ports.disk, "write", write_until_full)
        failed = await desk.get("film", "film")
    assert "make room" in failed.error and "kept for 7d" in failed.notes[-1]
    monkeypatch.setattr(desk.agent.ports.disk, "room", lambda folder: Room(MB, 1, 2**32))
    await desk.get("film", "film")
    assert (desk.files(), desk.paid_bytes) == ({"film": FILM}, 3 * MB)


async def test_a_leftover_serves_a_changed_folder_and_takes_no_room_from_it(desk, monkeypatch):
    await desk.publish({"set/b": FILM, "set/c": FILM[::-1]})
    with monkeypatch.context() as patch:
        patch.setattr(desk.agent.ports.disk, "sync_files", lambda paths: os.stat("/absent/disk"))  # noqa: PTH116
        assert (await desk.get("set", "out")).state is State.FAILED
    await desk.publish({"set/a": b"new", "set/b": FILM[: 2 * MB]})
    monkeypatch.setattr(desk.agent.ports.disk, "room", lambda folder: Room(1000, 1, 2**32))
    assert (await desk.get("set", "out")).bytes.origin == 3
    assert desk.files() == {"out/a": b"new", "out/b": FILM[: 2 * MB], "out/c": FILM[::-1]}


async def test_gaps_that_have_room_already_are_not_counted_again_after_a_restart(desk, monkeypatch):
    await desk.publish({"film": FILM})
    request = await desk.ask("film", "film", 600)
    await desk.running.aclose()
    (staging := desk.home / f".sidehop-{request.id}.part").mkdir()
    (staging / "0").write_bytes(bytes(2 * MB) + FILM[2 * MB :])  # As exFAT leaves it.
    monkeypatch.setattr(SystemDisk, "room", lambda self, folder: Room(0, 1, 2**32))
    await desk.restart()
    assert (await desk.hurry(request)).bytes == SourceBytes(local=MB, origin=2 * MB)


async def test_a_copy_that_is_put_at_the_output_during_the_wait_counts(desk):
    await desk.publish({"film": FILM})
    request = await desk.ask("film", "film", 600, inside=True)
    await eventually(lambda: desk.agent.subscriber.active)
    (desk.home / "film").write_bytes(FILM)
    assert (await desk.hurry(request)).bytes == SourceBytes(local=3 * MB) and desk.files() == {"film": FILM}


@pytest.mark.parametrize("replace", [True, False])
async def test_a_file_that_another_program_holds_is_waited_for(desk, monkeypatch, replace):
    def move_unless_busy(source, destination, move=desk.agent.ports.disk.move):
        if destination.name == "b":
            raise OSError(errno.EBUSY, "busy")
        move(source, destination)

    await desk.publish({"set/a": b"a", "set/b": b"b"})
    with monkeypatch.context() as patch:
        patch.setattr(desk.agent.ports.disk, "move", move_unless_busy)
        request = await desk.ask("set", "out", replace=replace)
        await eventually(lambda: desk.agent.subscriber.blocked.blocks)
    assert "another program" in request_status(desk.agent, request).obstacle.cause
    assert (await desk.end_of(request)).bytes == SourceBytes(origin=2)
    assert desk.files() == {"out/a": b"a", "out/b": b"b"}


def test_what_was_in_place_counts_once_and_never_as_delivered_when_a_blocked_request_starts_over(monkeypatch):
    def write_unless_away(*piece):
        monkeypatch.setattr(disk, "write", write)
        raise Blocked("the disk is away")

    with story() as s:
        s.add("sub", slots=0)
        s.publish(**{"set/a": 1, "set/b": 1})
        (disk := s["sub"].ports.disk).make_folder(PurePath("out"))
        s.do(s["sub"].get("set/a", Target("out/a"), 0))
        s.wait(10)
        write, outcomes = disk.write, []
        monkeypatch.setattr(disk, "write", write_unless_away)
        monkeypatch.setattr(s["sub"].reports, "add_outcome", outcomes.append)
        request = s.do(s["sub"].get("set", Target("out"), 0))
        s.wait(60)
        assert request.state is State.DONE and disk.write is write
        assert request.bytes == SourceBytes(local=SEGMENT, origin=SEGMENT)
        assert s["sub"].ledger.local == SEGMENT
        assert [one.bytes for one in outcomes] == [SourceBytes(origin=SEGMENT)]


def fail_at_the_last_segment(s):
    introduce(s)
    published, last = s.world.network.published, s.digests("film")[-1]
    good, published[last] = published[last], StandIn.whole(b"other", SEGMENT)
    request = s.get("sub", "film", 0)
    s.wait(10 * MINUTE_S)
    assert request.state is State.FAILED
    published[last] = good


@pytest.mark.parametrize(("after_s", "local"), [(KEPT_S - HOUR_S, 2), (KEPT_S, 0)])
def test_what_a_failed_request_verified_is_kept_for_a_week_and_over_restarts(after_s, local):
    with story() as s:
        fail_at_the_last_segment(s)
        s.restart("sub")
        s.wait(after_s)
        assert s.get("sub", "film", 0).bytes.local == local * SEGMENT
        s.wait(HOUR_S)
        assert list(s["sub"].ports.disk.root) == ["file 2"]


def test_a_withdrawal_deletes_it():
    with story() as s:
        fail_at_the_last_segment(s)
        withdraw(s.world.coordinator, "film")
        s.wait(1)
        assert s["sub"].ports.disk.root == {}


def test_a_second_request_takes_what_an_open_one_has():
    with story(links=SLOW) as s:
        introduce(s)
        s.get("sub", "film")
        s.meet("sub", "seed", 2.5)
        assert s.get("sub", "film").bytes == SourceBytes(local=SEGMENT)
