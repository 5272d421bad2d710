"""What `publish --mirror` withdraws, and what it keeps."""

import errno
import hashlib
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from coordinator.adapters.publishing import reading
from machine import mount_points
from protocol.errors import BadInput, DiskFault
from tests.coordinator.adapters.publishing.hub import left_out
from tests.support.real import agent_in, eventually, fetched, made_up


async def test_a_mirror_follows_the_folder_and_keeps_what_a_renamed_file_needs(hub, tmp_path):
    hub.write("old-name", "gone", "was-file", "was-folder/a")
    await hub.publish()
    for neighbour in ("f2/a", "f.txt"):
        await hub.service.publisher.publish_path(made_up(tmp_path / "neighbour", 5), neighbour)
    async with agent_in(tmp_path / "agent", hub.service) as agent:
        await agent.pin("f/gone", 0)
        (hub.folder / "old-name").rename(hub.folder / "new-name")
        for name in ("gone", "was-file"):
            (hub.folder / name).unlink()
        shutil.rmtree(hub.folder / "was-folder")
        hub.write("was-file/a", "was-folder")
        with pytest.raises(BadInput, match="already published as a file"):
            await hub.publish()
        assert (await hub.publish(mirror=True)).withdrawn == [
            "f/gone",
            "f/old-name",
            "f/was-file",
            "f/was-folder/a",
        ]
        await eventually(lambda: not agent.seed.pins)
        await fetched(agent, "f", tmp_path / "out")
    assert (tmp_path / "out/new-name").read_bytes() == b"old-name"
    assert sorted(hub.contents) == ["f.txt", "f/new-name", "f/was-file/a", "f/was-folder", "f2/a"]
    assert hashlib.sha256(b"gone").hexdigest() not in hub.stored()
    hub.assert_no_strays()


async def test_a_mirror_withdraws_nothing_that_it_merely_cannot_see(hub, monkeypatch):
    hub.write("fine", "locked", "shut/a", "skipped/a")
    await hub.publish()
    before = dict(hub.contents)

    def refusing(call, name):  # Permissions do not stop root.
        def refuse(path):
            if path.name == name:
                raise PermissionError(errno.EACCES, "Permission denied")
            return call(path)

        return refuse

    monkeypatch.setattr(reading, "open_regular", refusing(reading.open_regular, "locked"))
    monkeypatch.setattr(Path, "iterdir", refusing(Path.iterdir, "shut"))
    published = await hub.publish(mirror=True, exclude=["skipped"])
    assert left_out(published) == {"locked": "unreadable", "shut": "unreadable", "skipped": "excluded"}
    assert [one.path for one in published.warnings] == ["f/locked", "f/shut/a", "f/skipped/a"]
    shutil.rmtree(hub.folder)
    for unmounted in (
        lambda: None,
        hub.folder.mkdir,
        lambda: hub.write(".DS_Store"),
        lambda: hub.write(".keep"),
    ):
        unmounted()
        with pytest.raises(BadInput, match=r"No such file|holds no files|only hidden"):
            await hub.publish(mirror=True)
    assert hub.contents == before


async def test_a_mirror_keeps_the_files_of_a_disk_that_is_away_and_names_an_emptied_folder(
    hub, monkeypatch, tmp_path
):
    away, others = ["my disk", "kept", "removed"], ["plain", "emptied"]
    hub.write("a", *(f"{folder}/in/a" for folder in away + others))
    await hub.publish()
    points = [str(hub.folder / one).replace(" ", "\\040") for one in (*away, "plain")]
    monkeypatch.setattr(mount_points, "FSTAB", tmp_path / "fstab")
    mount_points.FSTAB.write_text("".join(f"LABEL=x {point} ext4 nofail\n" for point in points))
    for folder in away + others:
        shutil.rmtree(hub.folder / folder / "in")
    (hub.folder / "removed").rename(hub.folder / "never used")
    hub.write("kept/.keep", "plain/b")
    published = await hub.publish(mirror=True)
    assert published.withdrawn == ["f/emptied/in/a", "f/plain/in/a"]
    assert left_out(published) == {"never used": "empty"}
    folders = {one.path[2:]: one.kind for one in published.warnings if one.kind not in ("kept", "hidden")}
    assert folders == dict.fromkeys(away, "unmounted") | {"emptied": "emptied"}


async def test_a_mirror_that_cannot_publish_withdraws_nothing(hub, tmp_path):
    hub.write("old")
    await hub.publish()
    (hub.folder / "old").unlink()
    hub.write("new")
    hub.service.coordinator.database.execute(
        "CREATE TEMP TRIGGER failing BEFORE INSERT ON contents BEGIN SELECT abs(-9223372036854775808); END"
    )
    with pytest.raises(DiskFault):
        await hub.publish(mirror=True)
    with closing(sqlite3.connect(tmp_path / "hub/coordinator.db")) as database:
        assert (
            [name for (name,) in database.execute("SELECT name FROM contents")]
            == ["f/old"]
            == [*hub.contents]
        )
    hub.assert_no_strays()
