import os
import shutil

import pytest

from agent.adapters.outputs import DiskOutputs
from protocol.errors import BadInput, DiskFault


async def test_a_file_has_its_final_name_only_when_whole(tmp_path):
    target = tmp_path / "été 1.bin"
    target.write_bytes(b"old")
    output = DiskOutputs().open("r", str(target), [""])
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
        DiskOutputs().open("r", str(tmp_path / "out"), [name])


async def test_nor_does_a_link_made_while_the_request_waits(tmp_path):
    (tmp_path / "out").mkdir()
    output = DiskOutputs().open("r", str(tmp_path / "out"), ["link/escaped"])
    (tmp_path / "out" / "link").symlink_to(tmp_path)
    with pytest.raises(DiskFault, match="outside"):
        await output.finish()
    assert not (tmp_path / "escaped").exists()


def test_a_pipe_or_device_is_never_replaced(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(BadInput, match="not a regular file"):
        DiskOutputs().open("r", str(tmp_path / "pipe"), [""])


@pytest.mark.parametrize("remove", [shutil.rmtree, lambda staging: (staging / "0").unlink()])
async def test_a_part_deleted_midway_fails_rather_than_gains_a_hole(tmp_path, remove):
    output = DiskOutputs().open("r", str(tmp_path / "file"), [""])
    await output.write(0, 0, b"abc")
    remove(next(tmp_path.iterdir()))
    with pytest.raises(DiskFault):
        await output.write(0, 3, b"def")
    with pytest.raises(DiskFault):
        await output.finish()
    assert not (tmp_path / "file").exists()
