"""What `publish` leaves out of a folder, warns of, or refuses."""

import json
import os
import shutil
import sys
from pathlib import Path

import pytest
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, rsa
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat

from coordinator.adapters.publishing import reading
from protocol import wire
from protocol.errors import BadInput, DiskFault
from protocol.listings.bulletin import SignedBulletin
from tests.coordinator.adapters.publishing.hub import STEP, append, left_out, meddle
from tests.support.real import eventually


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
    database = hub.service.coordinator.database

    def lists_files():
        row = database.execute("SELECT body, signature FROM bulletin").fetchone()
        return row and SignedBulletin(*row).read().sheets

    hub.write("same", "edited", "gone")
    await hub.publish()
    await eventually(lists_files)  # A publication's bulletin is written after it.
    hub.write("added", ".env")
    append(hub.folder / "edited")
    (hub.folder / "gone").unlink()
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


async def test_a_disk_that_is_nearly_full_is_left_as_it_was(hub, monkeypatch):
    hub.write("a", "b")
    usage = shutil.disk_usage(hub.folder)
    meddle(
        monkeypatch, lambda _: monkeypatch.setattr(shutil, "disk_usage", lambda _: usage._replace(free=999))
    )
    with pytest.raises(DiskFault, match="free some space"):
        await hub.publish()
    assert not hub.contents and not hub.stored()


@pytest.mark.parametrize("limit", ["MAX_FOLDER_FILES", "MAX_CATALOGUE_FILES", "MAX_FILE_SEGMENTS"])
async def test_what_is_past_a_limit_is_refused_before_any_file_is_opened(hub, monkeypatch, limit):
    hub.write("a", "b", "z")
    os.truncate(hub.folder / "z", 2 * STEP + 1)
    monkeypatch.setattr(f"coordinator.content.limits.{limit}", 2)
    monkeypatch.setattr(reading, "open_regular", None)
    with pytest.raises(BadInput, match="the most"):
        await hub.publish()
    assert not hub.contents and not hub.stored()
