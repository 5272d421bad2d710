"""Windows guards a file that is open against deleting and replacing. Elsewhere these pass anyway."""

import asyncio
import builtins
import hashlib
import threading

from agent.adapters.disk.outputs import SystemDisk
from agent.adapters.disk.storage import DiskStorage
from machine.files import open_regular, read_state, write_output, write_private
from machine.segment_files import SegmentFiles

DATA = b"a segment"
DIGEST = hashlib.sha256(DATA).digest()


def while_open(monkeypatch, action):
    """Runs `action` once, just after the next file is opened."""
    real_open = open

    def open_and_act(*given, **options):
        monkeypatch.setattr(builtins, "open", real_open)
        file = real_open(*given, **options)
        action()
        return file

    monkeypatch.setattr(builtins, "open", open_and_act)


def test_a_segment_that_is_being_read_can_be_deleted_and_is_still_read_whole(tmp_path, monkeypatch):
    storage = DiskStorage(tmp_path / "Zoë 课")
    asyncio.run(storage.write({DIGEST: DATA}))
    while_open(monkeypatch, lambda: storage.delete(DIGEST))
    assert asyncio.run(storage.read(DIGEST)) == DATA
    assert storage.scan() == {}


def test_an_output_that_is_being_read_can_be_moved_into_place(tmp_path, monkeypatch):
    disk, partial = SystemDisk(tmp_path), tmp_path / "partial"
    partial.write_bytes(DATA)
    while_open(monkeypatch, lambda: disk.move(partial, tmp_path / "whole"))
    assert disk.read(partial, 0, 100) == DATA
    assert list(tmp_path.iterdir()) == [tmp_path / "whole"]


def test_a_state_file_that_is_being_read_can_be_deleted(tmp_path, monkeypatch):
    write_private(path := tmp_path / "control.json", DATA)
    while_open(monkeypatch, path.unlink)
    assert read_state(path, bytes) == DATA
    assert not path.exists()


def test_a_file_that_is_being_published_can_be_renamed_by_its_owner(tmp_path):
    (path := tmp_path / "notes").write_bytes(b"one\r\n\x1atwo")
    with open_regular(path) as file:
        path.rename(tmp_path / "old notes")
        assert file.read() == b"one\r\n\x1atwo"


def test_replacing_a_file_waits_for_a_program_that_has_it_open_for_a_moment(tmp_path, monkeypatch):
    monkeypatch.setattr("machine.files.IN_USE_S", 60)
    files, path = SegmentFiles(tmp_path), tmp_path / DIGEST.hex()
    for write in (write_private, write_output, lambda _, data: files.write(DIGEST, data)):
        path.write_bytes(b"old")
        (closing := threading.Timer(0.1, path.open("rb").close)).start()
        write(path, DATA)
        closing.join()
        assert path.read_bytes() == DATA
