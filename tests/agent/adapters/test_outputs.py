import os
import shutil

import pytest

from agent.adapters.disk.outputs import DiskOutputs
from protocol.errors import BadInput, DiskFault


async def test_a_file_has_its_final_name_only_when_whole(tmp_path):
    target = tmp_path / "été 1.bin"
    target.write_bytes(b"old")
    output = DiskOutputs(tmp_path / "scratch").open("r", str(target), [""])
    await output.write(0, 3, b"def")
    await output.write(0, 0, b"abc")
    assert target.read_bytes() == b"old"
    await output.finish()
    output.discard()
    assert [(path.name, path.read_bytes()) for path in tmp_path.iterdir()] == [("été 1.bin", b"abcdef")]


@pytest.mark.parametrize("name", ["../escaped", "link/escaped", "/escaped"])
def test_no_name_leads_out_of_the_output_folder(tmp_path, name):
    (tmp_path / "out").mkdir()
    (tmp_path / "out" / "link").symlink_to(tmp_path)
    with pytest.raises(BadInput, match="outside"):
        DiskOutputs(tmp_path / "scratch").open("r", str(tmp_path / "out"), [name])


async def test_nor_does_a_link_made_while_the_request_waits(tmp_path):
    (tmp_path / "out").mkdir()
    output = DiskOutputs(tmp_path / "scratch").open("r", str(tmp_path / "out"), ["link/escaped"])
    (tmp_path / "out" / "link").symlink_to(tmp_path)
    with pytest.raises(DiskFault, match="outside"):
        await output.finish()
    assert not (tmp_path / "escaped").exists()


def test_a_pipe_or_device_is_never_replaced(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(BadInput, match="not a regular file"):
        DiskOutputs(tmp_path / "scratch").open("r", str(tmp_path / "pipe"), [""])


@pytest.mark.parametrize("remove", [shutil.rmtree, lambda staging: (staging / "0").unlink()])
async def test_a_part_deleted_midway_fails_rather_than_gains_a_hole(tmp_path, remove):
    output = DiskOutputs(tmp_path / "scratch").open("r", str(tmp_path / "file"), [""])
    await output.write(0, 0, b"abc")
    remove(next(tmp_path.iterdir()))
    with pytest.raises(DiskFault):
        await output.write(0, 3, b"def")
    with pytest.raises(DiskFault):
        await output.finish()
    assert not (tmp_path / "file").exists()


@pytest.mark.parametrize("files", [[""], ["a"]])
async def test_what_took_the_name_during_the_wait_is_not_replaced_unasked(tmp_path, files):
    output = DiskOutputs(tmp_path / "scratch").open("r", str(tmp_path / "talk.txt"), files, replace=False)
    await output.write(0, 0, b"theirs")
    (tmp_path / "talk.txt").write_bytes(b"mine")
    assert await output.finish() == str(tmp_path / "talk (1).txt")
    assert (tmp_path / "talk.txt").read_bytes() == b"mine"
    assert (tmp_path / "talk (1).txt" / files[0]).read_bytes() == b"theirs"


async def test_a_locked_subfolder_is_found_before_anything_is_replaced(tmp_path, monkeypatch):
    (tmp_path / "locked").mkdir()
    (tmp_path / "a").write_bytes(b"old")
    output = DiskOutputs(tmp_path / "scratch").open("r", str(tmp_path), ["a", "locked/deep/b"])
    monkeypatch.setattr(os, "access", lambda path, mode: path.name != "locked")  # Root may write anywhere.
    with pytest.raises(DiskFault, match="locked: permission denied"):
        await output.finish()
    assert (tmp_path / "a").read_bytes() == b"old"
    with pytest.raises(BadInput, match="locked: permission denied"):
        DiskOutputs(tmp_path / "scratch").open("again", str(tmp_path), ["a", "locked/deep/b"])


async def test_nothing_is_left_on_disk_by_a_request_that_was_never_accepted(tmp_path):
    output = DiskOutputs(tmp_path / "scratch").open("r1", str(tmp_path / "film"), [""])
    assert list(tmp_path.iterdir()) == []
    await output.write(0, 0, b"bytes")
    assert [path.name for path in tmp_path.iterdir()] == [".sidehop-r1.part"]
