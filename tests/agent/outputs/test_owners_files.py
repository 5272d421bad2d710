"""Promise 8, on this machine's own disk."""

import os
import shutil
import sys

import pytest

from agent.outputs.placement import FileStep
from agent.requests.request import State
from protocol.errors import BadInput
from tests.support.real import eventually
from tests.support.systems import needs_links, not_on_windows


async def test_a_filled_in_worksheet_is_kept_beside_each_new_version_and_an_untouched_one_is_replaced(desk):
    await desk.publish({"class/sheet.txt": b"q1: _", "class/plan.txt": b"old"})
    await desk.subscribe("class", "class")
    await desk.until_files({"class/sheet.txt": b"q1: _", "class/plan.txt": b"old"})
    before = (sheet := desk.home / "class/sheet.txt").stat()
    sheet.write_bytes(b"q1: 7")
    os.utime(sheet, ns=(before.st_atime_ns, before.st_mtime_ns))
    await desk.restart()
    await desk.publish({"class/sheet.txt": b"q2: _", "class/plan.txt": b"new"})
    kept = {"class/sheet (your copy).txt": b"q1: 7", "class/plan.txt": b"new"}
    await desk.until_files(kept | {"class/sheet.txt": b"q2: _"})
    (note,) = desk.agent.subscriptions.all["class/"].notes
    assert "sheet (your copy).txt" in note
    sheet.write_bytes(b"q2: 8")
    await desk.publish({"class/sheet.txt": b"q3: _"})
    await desk.until_files(kept | {"class/sheet.txt": b"q3: _", "class/sheet (your copy 1).txt": b"q2: 8"})


async def test_only_a_file_that_was_itself_named_is_overwritten(desk):
    await desk.publish({"set/a.tar.gz": b"theirs"})
    for name in ("named", "a.tar.gz", "folder/a.tar.gz"):
        (desk.home / name).parent.mkdir(exist_ok=True)
        (desk.home / name).write_bytes(b"mine")
    await desk.get("set/a.tar.gz", "named")
    await desk.get("set/a.tar.gz", "a.tar.gz", inside=True)
    await desk.get("set", "folder")
    assert desk.files() == {
        **dict.fromkeys(["named", "a.tar.gz", "folder/a.tar.gz"], b"theirs"),
        **dict.fromkeys(["a (your copy).tar.gz", "folder/a (your copy).tar.gz"], b"mine"),
    }


async def test_what_is_written_while_a_request_waits_is_kept_too(desk):
    await desk.publish({"set/a": b"a"})
    await desk.get("set", "out")
    await desk.publish({"set/b": b"b"})
    request = await desk.ask("set", "out", 600)
    await eventually(lambda: request.bytes.local)
    for name in "ab":
        (desk.home / "out" / name).write_bytes(b"mine")
    assert (await desk.hurry(request)).state is State.DONE
    kept = dict.fromkeys(["out/a (your copy)", "out/b (your copy)"], b"mine")
    assert desk.files() == {"out/a": b"a", "out/b": b"b"} | kept


@pytest.mark.parametrize(("name", "lands"), [("set/a", "talk (1).txt"), ("set", "talk (1).txt/a")])
async def test_with_no_output_named_a_name_that_was_taken_meanwhile_is_left_alone(desk, name, lands):
    await desk.publish({"set/a": b"theirs"})
    request = await desk.ask(name, "talk.txt", 600, replace=False)
    (desk.home / "talk.txt").write_bytes(b"mine")
    assert (await desk.hurry(request)).target == str(desk.home / "talk (1).txt")
    assert desk.files() == {"talk.txt": b"mine", lands: b"theirs"}


@needs_links
async def test_a_folder_link_or_file_in_the_way_stays_and_the_new_file_gets_another_name(desk):
    await desk.publish({"set/folder": b"1", "set/link": b"2", "set/file/deep": b"3"})
    (desk.home / "out/folder").mkdir(parents=True)
    (desk.home / "out/file").write_bytes(b"mine")
    (desk.home / "out/link").symlink_to("file")
    for _ in range(2):
        assert len((await desk.get("set", "out")).notes) == 3
    mine = {"out/file": b"mine", "out/link": b"mine"}
    assert desk.files() == mine | {"out/folder (1)": b"1", "out/link (1)": b"2", "out/file (1)/deep": b"3"}


@needs_links
async def test_no_link_leads_out_of_the_output_even_one_made_during_the_wait(desk):
    await desk.publish({"set/link/escaped": b"x"})
    (desk.home / "out").mkdir()
    request = await desk.ask("set", "out", 600)
    (desk.home / "out/link").symlink_to(desk.folder)
    assert "outside" in (await desk.hurry(request)).error
    with pytest.raises(BadInput, match="outside"):
        await desk.ask("set", "out")
    assert not (desk.folder / "escaped").exists()


@not_on_windows("named pipes among its files")
async def test_a_target_that_cannot_be_written_is_refused_and_nothing_is_left(desk, monkeypatch):
    await desk.publish({"set/a": b"new", "set/locked/b": b"b"})
    os.mkfifo(desk.home / "pipe")
    (desk.home / "locked").mkdir()
    monkeypatch.setattr(os, "access", lambda path, mode: path.name != "locked")  # Root may write anywhere.
    for name, path, cause in [
        ("set/a", "pipe", "not a regular file"),
        ("set", "pipe", "a file is in the way"),
        ("set/a", "missing/a", "make the folder .*missing"),
        ("set", "", "locked: permission denied"),
    ]:
        with pytest.raises(BadInput, match=cause):
            await desk.ask(name, path)
    assert sorted(path.name for path in desk.home.iterdir()) == ["locked", "pipe"]


@pytest.mark.parametrize("remove", [shutil.rmtree, lambda staging: (staging / "0").write_bytes(b"")])
async def test_a_part_deleted_midway_fails_rather_than_gains_a_hole(desk, remove):
    await desk.publish({"start": bytes(1_000_000), "film": bytes(1_000_000) + b"end"})
    await desk.get("start", "start")
    request = await desk.ask("film", "film", 600)
    await eventually(lambda: request.bytes.local)
    remove(next(desk.home.glob(".*")))
    assert "is gone" in (await desk.hurry(request)).error and not (desk.home / "film").exists()


async def test_subscribing_again_brings_back_what_was_deleted_and_leaves_what_was_edited(desk):
    await desk.publish({"class/a": b"a", "class/b": b"b"})
    await desk.subscribe("class", "class")
    await desk.until_files({"class/a": b"a", "class/b": b"b"})
    (desk.home / "class/b").write_bytes(b"mine")
    for ends_first in (False, True):
        (desk.home / "class/a").unlink()
        if ends_first:
            desk.agent.subscriptions.remove("class")
        await desk.subscribe("class", "class")
        await desk.until_files({"class/a": b"a", "class/b": b"mine"})


async def test_files_that_an_earlier_release_left_unrecorded_are_still_told_from_the_owners_work(desk):
    await desk.publish({"class/a": b"a", "class/b": b"b"})
    await desk.subscribe("class", "class")
    await desk.until_files({"class/a": b"a", "class/b": b"b"})
    journal = desk.agent.ports.journal
    journal.save("deliveries", dict.fromkeys(journal.load("deliveries")), durable=True)
    await desk.running.aclose()
    (desk.home / "class/b").write_bytes(b"mine")
    await desk.publish({"class/a": b"A", "class/b": b"B"})
    await desk.restart()
    await desk.until_files({"class/a": b"A", "class/b": b"B", "class/b (your copy)": b"mine"})


@not_on_windows("executable bit")
async def test_the_executable_bit_and_the_time_arrive_and_a_change_of_mode_costs_nothing(desk):
    (script := desk.folder / "run.sh").write_bytes(b"#!/bin/sh")
    os.utime(script, (10**9, 10**9))
    for mode in (0o755, 0o644):
        script.chmod(mode)
        await desk.service.publisher.publish_path(script, None)
        await desk.get("run.sh", "run.sh")
        arrived = (desk.home / "run.sh").stat()
        assert (arrived.st_mode & 0o100, arrived.st_mtime, desk.paid_bytes) == (mode & 0o100, 10**9, 9)


async def test_naming_a_file_does_not_give_up_what_is_written_to_it_during_the_wait(desk):
    await desk.publish({"sheet": b"theirs"})
    request = await desk.ask("sheet", "sheet", 600)
    (desk.home / "sheet").write_bytes(b"mine")
    await desk.restart()
    await desk.hurry(request)
    assert desk.files() == {"sheet": b"theirs", "sheet (your copy)": b"mine"}


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux tells who has a file open")
async def test_a_file_that_is_open_for_writing_is_kept_and_a_private_one_stays_private(desk):
    await desk.publish({"set/log": b"1", "set/private": b"1"})
    await desk.get("set", "out")
    (desk.home / "out/private").chmod(0o600)
    await desk.publish({"set/log": b"2", "set/private": b"2"})
    with (desk.home / "out/log").open("ab") as held:
        await desk.get("set", "out")
        held.write(b" late")
    assert desk.files() == {"out/log": b"2", "out/log (your copy)": b"1 late", "out/private": b"2"}
    assert (desk.home / "out/private").stat().st_mode & 0o777 == 0o600


async def test_asking_again_gives_up_a_disk_whose_mount_point_has_become_a_plain_folder(desk, monkeypatch):
    await desk.publish({"a": b"a"})
    (usb := desk.home / "usb").mkdir()
    monkeypatch.setattr(desk.agent.ports.disk, "usual_mount_points", lambda: [usb])
    request = await desk.ask("a", "usb/a")
    await eventually(lambda: desk.agent.subscriber.blocked.blocks)
    (usb / "mine").write_bytes(b"")
    assert (await desk.hurry(request)).id == request.id and desk.files() == {"usb/a": b"a", "usb/mine": b""}


async def test_a_folder_that_is_made_during_the_wait_keeps_what_it_holds(desk):
    await desk.publish({"set/a": b"a", "set/b/c": b"c"})
    request = await desk.ask("set", "out", 600)
    await eventually(lambda: desk.agent.subscriber.active)
    (desk.home / "out").mkdir()
    (desk.home / "out/b").write_bytes(b"mine")
    await desk.hurry(request)
    assert desk.files() == {"out/a": b"a", "out/b": b"mine", "out/b (1)/c": b"c"}


async def test_the_step_counts_the_files_as_they_are_placed_and_ends_with_the_request(desk, monkeypatch):
    def move(source, destination, move=desk.agent.ports.disk.move):
        steps.append(output.step)
        move(source, destination)

    await desk.publish({"set/a": b"a", "set/b": b"b"})
    request = await desk.ask("set", "out", 600)
    await eventually(lambda: desk.agent.subscriber.active)
    output = desk.agent.subscriber.assemblies[request.id].output
    steps = [output.step]
    monkeypatch.setattr(desk.agent.ports.disk, "move", move)
    await desk.hurry(request)
    assert [*steps, output.step] == [None, FileStep("placing", 0, 2), FileStep("placing", 1, 2), None]
