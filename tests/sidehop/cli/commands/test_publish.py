"""The options of `sidehop publish`, and what it says."""

from sidehop.cli.local.client import LocalClient
from tests.support.real import made_up


async def test_a_folder_is_tried_out_and_then_mirrored(fleet, tmp_path, monkeypatch):
    async def publish(*words):
        return await fleet.run("publish", "coordinator", tmp_path / "site", *words)

    for name in ("old", "same", *(f"._{number}" for number in range(30))):
        made_up(tmp_path / "site" / name, 10)
    first = await publish()
    assert (first.code, first.out) == (0, "published site: 2 files, 20 B in 2 segments\n")
    assert len(first.err.splitlines()) == 5 and "25 more" in first.err
    (tmp_path / "site/old").rename(tmp_path / "site/new")
    for name in ("a,b.log", "c.tmp", ".env"):
        made_up(tmp_path / "site" / name, 10)

    options = "--mirror", "--exclude", "a,b.*", "--exclude", "*.tmp", "--allow", ".env"
    lines = (await publish(*options, "--dry-run")).out.splitlines()
    assert lines[:3] == ["new        site/.env", "new        site/new", "unchanged  site/same"]
    assert lines[-2] == "withdrawn  site/old" and lines[-1].startswith("would publish site: 3 files")
    done = (await publish(*options, "--json")).json()
    assert (done["new"], done["withdrawn"]) == (["site/.env", "site/new"], ["site/old"])
    assert len(done["left_out"]) == 32
    (tmp_path / "site/new").unlink()
    made_up(tmp_path / "site/same", 20)
    assert (await publish(*options)).out.splitlines() == [
        "withdrawn  site/new",
        "published site: 2 files (0 new, 1 changed, 1 unchanged), 30 B in 2 segments, and withdrew 1 file",
    ]
    (await publish("--exclude", "!")).assert_refused("--exclude")
    (await fleet.run("publish", "coordinator", "http://127.0.0.1/a", "--mirror")).assert_refused(
        "for a folder"
    )

    def interrupt(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr(LocalClient, "call", interrupt)
    for result, words in [
        (await publish(), "goes on publishing"),
        (await publish("--dry-run"), "nothing is changed"),
        (await fleet.run("withdraw", "coordinator", "site"), "goes on withdrawing"),
    ]:
        assert result.code == 130 and words in result.err
