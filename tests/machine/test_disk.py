import bz2
import errno
import gzip
import hashlib
import lzma
import os
import sqlite3
import sys
import zipfile
from contextlib import closing, suppress
from types import SimpleNamespace

import pytest

from machine.database import open_database
from machine.files import has_writer, write_private
from machine.segment_files import SegmentFiles
from machine.text import read_text
from protocol.errors import BadInput, DiskFault
from tests.support.systems import not_on_windows

STEPS = ["CREATE TABLE t (a); INSERT INTO t VALUES (1)", "ALTER TABLE t ADD b DEFAULT 2"]
TEXT = "time,node\n1,Zoë\n"


def test_a_database_is_migrated_with_its_rows(tmp_path):
    open_database(tmp_path / "db", STEPS[:1]).close()
    with closing(open_database(tmp_path / "db", STEPS)) as database:
        assert database.execute("SELECT * FROM t").fetchall() == [(1, 2)]
        assert database.execute("PRAGMA journal_mode").fetchone() == ("wal",)


def test_a_newer_database_is_refused_and_left_alone(tmp_path):
    open_database(tmp_path / "db", STEPS).close()
    before = (tmp_path / "db").read_bytes()
    with pytest.raises(BadInput, match="upgrade sidehop"):
        open_database(tmp_path / "db", STEPS[:1])
    assert (tmp_path / "db").read_bytes() == before


def test_a_migration_that_fails_changes_nothing(tmp_path):
    with pytest.raises(BadInput):
        open_database(tmp_path / "db", [STEPS[0], "DROP TABLE t; NOT SQL"])
    with closing(sqlite3.connect(tmp_path / "db")) as database:
        assert database.execute("SELECT * FROM t").fetchall() == [(1,)]


def test_a_failed_write_leaves_the_old_file_and_no_other(tmp_path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    write_private(tmp_path / "file", b"old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(DiskFault, match="No space left"):
        write_private(tmp_path / "file", b"new")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"old"]


@pytest.mark.parametrize(
    ("refusal", "calls"),
    [(None, ["full"] * 2), (errno.ENOTSUP, ["full", "plain"] * 2), (errno.EIO, ["full"])],
)
@not_on_windows("way to sync a folder")
def test_on_macos_a_file_and_its_folder_are_synced_in_full_where_they_can_be(
    tmp_path, monkeypatch, refusal, calls
):
    def control(descriptor, command):
        made.append(command)
        if refusal:
            raise OSError(refusal, os.strerror(refusal))

    made = []
    monkeypatch.setattr("machine.files.sys", SimpleNamespace(platform="darwin"))
    monkeypatch.setitem(sys.modules, "fcntl", SimpleNamespace(fcntl=control, F_FULLFSYNC="full"))
    monkeypatch.setattr(os, "fsync", lambda descriptor: made.append("plain"))
    with suppress(DiskFault):
        write_private(tmp_path / "file", b"new")
    assert (made, (tmp_path / "file").exists()) == (calls, refusal != errno.EIO)


def test_sqlite_is_asked_for_full_syncs(tmp_path):
    with closing(open_database(tmp_path / "db", STEPS)) as database:
        for pragma in ("fullfsync", "checkpoint_fullfsync"):
            assert database.execute(f"PRAGMA {pragma}").fetchone() == (1,)


def test_a_segment_is_whole_although_the_system_takes_it_in_pieces(tmp_path, monkeypatch):
    files, data = SegmentFiles(tmp_path), b"one\ntwo\r\n" * 100
    with monkeypatch.context() as patch:
        patch.setattr(os, "write", lambda descriptor, data, write=os.write: write(descriptor, data[:7]))
        files.write(digest := hashlib.sha256(data).digest(), data)
    assert (tmp_path / digest.hex()).read_bytes() == data


def test_a_scan_clears_cut_writes_and_touches_nothing_else(tmp_path):
    files, digest = SegmentFiles(tmp_path), hashlib.sha256(b"abc").digest()
    files.write(digest, b"abc")
    (tmp_path / f"{'0' * 64}.tmp").write_bytes(b"half")
    (tmp_path / "mine.tmp").write_bytes(b"keep")
    assert files.scan() == {digest: 3}
    assert {path.name for path in tmp_path.iterdir()} == {digest.hex(), "mine.tmp"}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("pack", [bytes, gzip.compress, bz2.compress, lzma.compress])
def test_text_reads_the_same_however_it_was_saved(tmp_path, encoding, line_end, pack):
    (tmp_path / "file").write_bytes(pack(TEXT.replace("\n", line_end).encode(encoding)))
    assert read_text(tmp_path / "file") == TEXT


def test_a_zip_made_on_a_mac_reads_as_its_one_file(tmp_path):
    with zipfile.ZipFile(tmp_path / "file.zip", "w") as archive:
        archive.writestr("__MACOSX/._trace", b"\0")
        archive.writestr("trace", TEXT)
    assert read_text(tmp_path / "file.zip") == TEXT


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (gzip.compress(b"x" * 5000, mtime=0), "holds over"),
        (gzip.compress(b"x", mtime=0)[:-6], "whole"),
        (b"ab\0\1", "not a text file"),
    ],
)
def test_unreadable_text_names_its_cause(tmp_path, data, cause):
    (tmp_path / "file").write_bytes(data)
    with pytest.raises(BadInput, match=cause):
        read_text(tmp_path / "file", limit_bytes=1000)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux tells who has a file open")
@pytest.mark.parametrize(("kind", "answer"), [("ext4", True), ("nfs4", None), ("cifs", None)])
def test_a_refused_lease_shows_a_writer_except_on_a_network_share(tmp_path, monkeypatch, kind, answer):
    device = tmp_path.stat().st_dev
    (mounts := tmp_path / "mounts").write_text(
        f"1 0 {os.major(device)}:{os.minor(device)} / / rw - {kind} x rw"
    )
    monkeypatch.setattr("machine.files.MOUNTS", mounts)
    with (tmp_path / "file").open("wb"), (tmp_path / "file").open("rb") as reader:
        assert has_writer(reader.fileno()) is answer
