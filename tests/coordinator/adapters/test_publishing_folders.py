"""What `publish` takes of a folder, leaves out, warns of and withdraws, and files that change under it."""

import asyncio
import errno
import hashlib
import json
import mmap
import os
import shutil
import sqlite3
import sys
from contextlib import closing
from pathlib import Path
from types import SimpleNamespace

import pytest
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, rsa
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat
from msgspec import Struct

from coordinator.adapters.publishing import publisher, reading, staging
from coordinator.scheduling import finish
from machine import mount_points
from protocol import wire
from protocol.errors import BadInput, DiskFault, JobFailed
from protocol.manifest import SignedManifest
from tests.support.real import agent_in, coordinator_in, eventually, fetched, made_up

STEP = 1_000_000


@pytest.fixture
async def hub(tmp_path, monkeypatch):
    monkeypatch.setattr(reading, "QUIET_S", 0.01)
    monkeypatch.setattr(reading, "OPEN_QUIET_S", 0.01)
    monkeypatch.setattr(reading, "POLL_S", 0.01)
    async with coordinator_in(tmp_path / "hub", segment_bytes=STEP) as service:
        yield Hub(service, tmp_path)


class Hub:
    def __init__(self, service, root):
        self.service, self.folder, self._segments = service, root / "f", root / "hub/segments"
        self.contents = service.coordinator.catalogue.contents

    def write(self, *names):
        for name in names:
            (self.folder / name).parent.mkdir(parents=True, exist_ok=True)
            (self.folder / name).write_bytes(os.fsencode(name))

    async def publish(self, **options):
        return await self.service.publisher.publish_path(self.folder, None, **options)

    def stored(self):
        return {path.name for path in self._segments.iterdir()}

    def assert_no_strays(self):
        assert self.stored() == {one.hex() for one in finish(self.service.coordinator.catalogue.served())}

    def bytes_of(self, name):
        return b"".join(
            (self._segments / one.hex()).read_bytes() for one in self.contents[name].manifest.digests
        )


def meddle(monkeypatch, change, times=1):
    """Run `change` once a segment has been read, and before the next is."""
    keep, left = staging.Staging.keep, iter(range(times))

    async def keep_and_change(*arguments):
        await keep(*arguments)
        if (number := next(left, None)) is not None:
            change(number)

    monkeypatch.setattr(staging.Staging, "keep", keep_and_change)
    monkeypatch.setattr(publisher, "SMALL_BYTES", -1)  # Small files are read before any is kept.


def overwrite(path, fill=b"n"):
    before = path.stat()
    with path.open("r+b") as file:
        file.write(fill * before.st_size)
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))


def append(path):
    with path.open("ab") as file:
        file.write(b"more")


def left_out(published):
    return {Path(one.path).name: one.kind for one in published.left_out}


@pytest.mark.parametrize(
    "change",
    [
        overwrite,
        append,
        lambda path: os.truncate(path, 10),
        lambda path: made_up(path.parent.parent / "other", 20).replace(path),
    ],
)
async def test_a_file_that_changes_while_it_is_read_is_read_again(hub, monkeypatch, change):
    film = made_up(hub.folder / "film", STEP + 50)
    meddle(monkeypatch, lambda _: change(film))
    await hub.publish()
    assert hub.bytes_of("f/film") == film.read_bytes()
    hub.assert_no_strays()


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
    "successor", [lambda _: None, os.mkfifo, lambda path: path.symlink_to("../hub/fleet.key")]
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


async def test_a_disk_that_is_nearly_full_is_left_as_it_was(hub, monkeypatch):
    hub.write("a", "b")
    usage = shutil.disk_usage(hub.folder)
    meddle(
        monkeypatch, lambda _: monkeypatch.setattr(shutil, "disk_usage", lambda _: usage._replace(free=999))
    )
    with pytest.raises(DiskFault, match="free some space"):
        await hub.publish()
    assert not hub.contents and not hub.stored()


async def test_secrets_and_litter_stay_at_home_and_other_hidden_files_are_named(hub):
    private = ".env", "app/.env.local", ".DS_Store", "~$cv.docx", ".~lock.a.odt#", ".a.swp", "#a#"
    hub.write("index.html", ".htaccess", ".well-known/a", ".git/config", ".sidehop-1.part/x", *private)
    published = await hub.publish()
    assert list(hub.contents) == ["f/.htaccess", "f/.well-known/a", "f/index.html"]
    assert left_out(published) == {Path(one).name: "private" for one in (*private, ".git", ".sidehop-1.part")}
    assert [one.path for one in published.warnings] == ["f/.htaccess", "f/.well-known"]
    assert len(published.notes) == 7 and "4 more" in published.notes[4] and "--allow" in published.notes[4]

    published = await hub.publish(allow=[".git", "/.env", ".well-known"], exclude=[".ht*"])
    assert published.new == ["f/.env", "f/.git/config"]
    assert [(one.kind, one.path) for one in published.warnings] == [("kept", "f/.htaccess")]
    assert (await hub.service.publisher.publish_path(hub.folder / ".env", None)).new == [".env"]


async def test_private_keys_stay_at_home_and_likely_secrets_are_named(hub):
    made = rsa.generate_private_key(65537, 2048), ec.generate_private_key(ec.SECP256R1())
    forms = [(key, form) for key in made for form in (PrivateFormat.PKCS8, PrivateFormat.TraditionalOpenSSL)]
    forms.append((edwards := ed25519.Ed25519PrivateKey.generate(), PrivateFormat.PKCS8))
    keys = {
        f"{number}.{suffix}": key.private_bytes(encoding, form, NoEncryption())
        for number, (key, form) in enumerate(forms)
        for suffix, encoding in (("PEM", Encoding.PEM), ("DER", Encoding.DER))
    }
    pem, certificate = keys["0.PEM"], b"-----BEGIN CERTIFICATE-----\nAAAA\n-----END CERTIFICATE-----\n"
    keys["id_ed25519"] = edwards.private_bytes(Encoding.PEM, PrivateFormat.OpenSSH, NoEncryption())
    keys["both.pem"] = certificate + pem
    keys["robot.json"] = json.dumps({"type": "service_account", "private_key": pem.decode()}).encode()
    others = {"guide.md": b"# Keys\n" + pem, "site.pem": certificate, "talk.key": bytes(100_000)}
    hub.write("credentials.json", "server.key", "id_rsa.pub", ".env.example", ".env.sample")
    for name, content in (keys | others).items():
        (hub.folder / name).write_bytes(content)
    published = await hub.publish()
    assert left_out(published) == dict.fromkeys(keys, "private")
    assert {one.path[2:]: one.kind for one in published.warnings} == dict.fromkeys(
        ("credentials.json", "guide.md", "server.key"), "secret"
    ) | dict.fromkeys((".env.example", ".env.sample"), "hidden")

    published = await hub.publish(allow=["*"])
    assert len(published.new) == len(keys) and not published.notes
    alone = await hub.service.publisher.publish_path(hub.folder / "id_ed25519", None)
    assert alone.new == ["id_ed25519"] and "it is a private key, and goes to the fleet" in alone.notes[0]


@pytest.mark.parametrize(
    ("patterns", "kept"),
    [
        (["*.log"], "#1 d/b.pdf d/é/c"),
        (["./a.log", "e\u0301/", "#*"], "d/a.log d/b.pdf"),
        (["d/**", "!*.pdf"], "#1 a.log d/b.pdf"),
        (["*", "!*/", "!*.pdf"], "d/b.pdf"),
    ],
)
async def test_exclude_takes_patterns_as_git_does(hub, patterns, kept):
    hub.write("#1", "a.log", "d/a.log", "d/b.pdf", "d/é/c")
    published = await hub.publish(exclude=[*patterns, "typo"])
    assert published.new == [f"f/{name}" for name in kept.split()]
    assert published.notes == ["--exclude 'typo' matches nothing"]
    with pytest.raises(BadInput, match="--exclude cannot be"):
        await hub.publish(exclude=["[z-a]"])


@pytest.mark.skipif(sys.platform != "linux", reason="other systems refuse to make such names")
async def test_an_odd_name_is_left_out_and_named(hub):
    deep = "/".join(["x" * 250] * 5)
    hub.write("good", "a\\b", "c\nd", "e\udcff", "bad\tfolder/in", deep, "é", "e\u0301", "ü/1", "u\u0308/2")
    published = await hub.publish()
    assert list(hub.contents) == ["f/good", "f/é", "f/ü/1", "f/ü/2"]
    assert hub.bytes_of("f/é") == "é".encode()
    odd = "a\\b", "c\nd", "e\\xff", "bad\tfolder", "x" * 250, "e\u0301"
    assert left_out(published) == dict.fromkeys(odd, "bad-name")
    assert wire.encode(published)


async def test_names_that_some_disks_cannot_hold_are_warned_of(hub):
    hub.write("Docs/old", "Notes")
    assert not (await hub.publish()).warnings
    shutil.rmtree(hub.folder)
    hub.write("docs/a", "docs/b", "README.txt", "readme.txt", "Week 1: intro?.pdf", "aux/c", "aux/d", "notes")
    warned = {one.path: one.cause for one in (await hub.publish(dry_run=True)).warnings if one.kind != "gone"}
    assert warned.keys() == {"f/docs", "f/readme.txt", "f/Week 1: intro?.pdf", "f/aux", "f/notes"}
    assert warned["f/docs"].endswith("f/Docs") and warned["f/readme.txt"].endswith("f/README.txt")
    assert len((await hub.publish(mirror=True)).warnings) == 3


async def test_a_dry_run_says_what_the_real_one_does_and_changes_nothing(hub):
    hub.write("same", "edited", "gone")
    await hub.publish()
    hub.write("added", ".env")
    append(hub.folder / "edited")
    (hub.folder / "gone").unlink()
    database = hub.service.coordinator.database
    before = dict(hub.contents), hub.stored(), database.total_changes
    dry = await hub.publish(mirror=True, dry_run=True)
    assert (dict(hub.contents), hub.stored(), database.total_changes) == before
    assert dry.new + dry.changed + dry.unchanged + dry.withdrawn == [
        "f/added",
        "f/edited",
        "f/same",
        "f/gone",
    ]
    dry.dry_run = False
    assert await hub.publish(mirror=True) == dry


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


@pytest.mark.parametrize("limit", ["MAX_FOLDER_FILES", "MAX_CATALOGUE_FILES", "MAX_FILE_SEGMENTS"])
async def test_what_is_past_a_limit_is_refused_before_any_file_is_opened(hub, monkeypatch, limit):
    hub.write("a", "b", "z")
    os.truncate(hub.folder / "z", 2 * STEP + 1)
    monkeypatch.setattr(f"coordinator.content.limits.{limit}", 2)
    monkeypatch.setattr(reading, "open_regular", None)
    with pytest.raises(BadInput, match="the most"):
        await hub.publish()
    assert not hub.contents and not hub.stored()
