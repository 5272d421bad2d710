"""Files that change while `publish` reads them, or between two publications."""

import asyncio
import mmap
import os
import sys
from types import SimpleNamespace

import pytest
from msgspec import Struct

from coordinator.adapters.publishing import reading, staging
from protocol import wire
from protocol.errors import JobFailed
from protocol.manifest import SignedManifest
from tests.coordinator.adapters.publishing.hub import STEP, append, left_out, meddle, overwrite
from tests.support.real import coordinator_in, made_up
from tests.support.systems import needs_links, not_on_windows, not_under_wine


@pytest.mark.parametrize(
    "change",
    [
        overwrite,
        append,
        lambda path: os.truncate(path, 10),
        pytest.param(
            lambda path: made_up(path.parent.parent / "other", 20).replace(path),
            marks=not_on_windows("os.replace onto an open file"),
        ),
    ],
)
async def test_a_file_that_changes_while_it_is_read_is_read_again(hub, monkeypatch, change):
    film = made_up(hub.folder / "film", STEP + 50)
    meddle(monkeypatch, lambda _: change(film))
    await hub.publish()
    assert hub.bytes_of("f/film") == film.read_bytes()
    hub.assert_no_strays()


@not_under_wine("gives no inode number for a file that is mapped")
async def test_a_write_through_a_memory_map_is_noticed(hub, monkeypatch):
    film = made_up(hub.folder / "film", STEP + 50)
    with film.open("r+b") as file, mmap.mmap(file.fileno(), 0) as mapped:
        mapped[:] = b"o" * len(mapped)  # Pages that are dirty already set no time when they are written.
        meddle(monkeypatch, lambda _: mapped.write(b"n" * len(mapped)))
        await hub.publish()
    assert set(hub.bytes_of("f/film")) == set(b"n")


async def test_a_writer_that_pauses_half_way_is_waited_for(hub, monkeypatch):
    monkeypatch.setattr(reading, "QUIET_S", 3600)
    hub.write("notes")
    with (hub.folder / "notes").open("r+b", buffering=0) as writer:
        writer.write(b"NO")

        async def finish(_):
            if not writer.closed:
                writer.write(b"TES")
                writer.close()

        with monkeypatch.context() as patch:
            patch.setattr(reading, "asyncio", SimpleNamespace(sleep=finish, to_thread=asyncio.to_thread))
            await hub.publish()
    assert hub.bytes_of("f/notes") == b"NOTES"


@pytest.mark.skipif(sys.platform != "linux", reason="other systems do not tell who has a file open")
@pytest.mark.parametrize(
    ("quiet_s", "pauses", "content", "is_warned"),
    [(3600, 3, b"...", False), (3600, 99, b"." * 4, True), (0, 99, b"", True)],
)
async def test_a_writer_is_waited_for_until_it_closes_goes_quiet_or_takes_too_long(
    hub, monkeypatch, quiet_s, pauses, content, is_warned
):
    for name, value in {"QUIET_S": 0, "OPEN_QUIET_S": quiet_s, "POLL_S": 3, "LONGEST_WAIT_S": 12}.items():
        monkeypatch.setattr(reading, name, value)
    hub.write("done")
    with (hub.folder / "notes").open("wb", buffering=0) as writer:

        async def write_more(_):
            writer.write(b".")
            if writer.tell() == pauses:
                writer.close()

        monkeypatch.setattr(
            reading, "asyncio", SimpleNamespace(sleep=write_more, to_thread=asyncio.to_thread)
        )
        published = await hub.publish()
    assert hub.bytes_of("f/notes") == content
    assert [(one.kind, one.path) for one in published.warnings] == [("unfinished", "f/notes")] * is_warned


async def test_a_file_that_never_holds_still_publishes_nothing(hub, monkeypatch):
    hub.write("a")
    await hub.publish()
    hub.write("b", "z")
    meddle(monkeypatch, lambda _: append(hub.folder / "z"), times=99)
    with pytest.raises(JobFailed, match="z keeps changing"):
        await hub.publish()
    assert list(hub.contents) == ["f/a"]
    hub.assert_no_strays()


@pytest.mark.parametrize(
    "successor",
    [
        pytest.param(lambda _: None, marks=not_under_wine("lists a deleted file until it is closed")),
        pytest.param(lambda path: os.mkfifo(path), marks=not_on_windows("named pipes among its files")),
        pytest.param(lambda path: path.symlink_to("../hub/fleet.key"), marks=needs_links),
    ],
)
async def test_files_that_go_meanwhile_are_left_out(hub, monkeypatch, successor):
    hub.write("a", "b", "c")

    def remove(_):
        for name in "ab":
            (hub.folder / name).unlink()
            successor(hub.folder / name)

    meddle(monkeypatch, remove)
    assert left_out(await hub.publish()) == {"a": "unreadable", "b": "unreadable"}
    assert list(hub.contents) == ["f/c"]
    hub.assert_no_strays()


@not_on_windows("executable bit")
async def test_a_chmod_makes_a_version_and_a_touch_does_not(hub):
    hub.write("run")
    script = hub.folder / "run"

    async def published(modified_s, mode):
        os.utime(script, (modified_s, modified_s))
        script.chmod(mode)
        await hub.publish()
        manifest = hub.contents["f/run"].manifest
        return manifest.version, manifest.executable, manifest.modified_s

    assert await published(1000, 0o644) == (1, False, 1000)
    assert await published(2000, 0o600) == (1, False, 1000)
    assert await published(2000, 0o755) == (2, True, 2000)


async def test_what_the_first_release_published_gets_no_needless_version(tmp_path):
    class FirstManifest(Struct, array_like=True):
        name: str
        version: int
        size_bytes: int
        segment_bytes: int
        digests: list[bytes]
        url: str | None = None

    film = made_up(tmp_path / "film", 10)
    async with coordinator_in(tmp_path / "hub") as service:
        await service.publisher.publish_path(film, None)
        signed = service.coordinator.catalogue.contents["film"].signed
        old = SignedManifest.sign(wire.decode(signed.body, FirstManifest), service.authority.key)
        with service.coordinator.database as database:
            database.execute("UPDATE contents SET manifest = ?, signature = ?", [old.body, old.signature])
    async with coordinator_in(tmp_path / "hub") as service:
        assert (await service.publisher.publish_path(film, None)).unchanged == ["film"]
        assert service.coordinator.catalogue.contents["film"].signed == old != signed


async def test_small_files_are_kept_together_and_one_that_changes_meanwhile_is_read_again(hub, monkeypatch):
    hub.write(*"abcdef")
    (hub.folder / "empty").touch()
    keep, kept, changes = staging.Staging.keep, [], [hub.folder / "a"]

    def change_once(file, status):
        while changes:
            append(changes.pop())
        return 0.0

    monkeypatch.setattr(reading, "_unsettled_s", change_once)
    monkeypatch.setattr(
        staging.Staging, "keep", lambda self, some: kept.append(len(some)) or keep(self, some)
    )
    await hub.publish()
    assert kept == [5, 1]
    assert [hub.bytes_of(name) for name in ("f/a", "f/f", "f/empty")] == [b"amore", b"f", b""]
    hub.assert_no_strays()
