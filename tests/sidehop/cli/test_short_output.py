"""Listings of large catalogues and fleets, and the progress of a long publication."""

import pytest

from coordinator.record.status_types import DeviceStatus, Downloads
from sidehop.cli.commands.fleet import publish
from sidehop.cli.commands.fleet.members import show_devices
from sidehop.cli.output.shortening import fold, folded_names
from tests.support.real import made_up


def test_small_folders_are_opened_and_large_ones_folded():
    names = sorted(["a", "few/1", "few/2", *(f"site/pages/{at}" for at in range(5000)), "site/top"])
    assert folded_names(names, 8) == "a, few/1, few/2, site/pages/ (5,000 files), site/top"
    assert folded_names([str(at) for at in range(5000)], 2) == "0, 1 and 4,998 more"
    for most in (1, 3, 8, None):
        assert [at for span in fold(names, most).values() for at in span] == list(range(len(names)))


def test_of_many_devices_those_with_problems_are_shown():
    listed = [
        DeviceStatus(
            *(f"d{at}", "", "person", True, False, 0, 0, 0, 0, 0, True, None, ["full"] * (at == 900)),
            *(None, None, 0, 0, 0, Downloads(at)),
        )
        for at in range(1000)
    ]
    lines = show_devices(listed, 20).splitlines()
    assert len(lines) < 50 and lines[2].startswith("d900") and "1 with problems" in lines[0]
    assert len(show_devices(listed).splitlines()) > 2000


@pytest.mark.long
async def test_a_large_folder_shows_progress_and_is_listed_in_short(fleet, tmp_path, monkeypatch):
    monkeypatch.setattr(publish, "_QUIET_S", 0.05)
    for at in range(120):
        made_up(tmp_path / "site" / str(at), 10)
    with (tmp_path / "site/0").open("ab"):  # The coordinator waits for a file that has a writer.
        (tmp_path / "site/0").touch()
        done = await fleet.run("publish", "coordinator", tmp_path / "site", "--json")
    assert len(done.json()["files"]) == 120 and "% reading (0 of 120 files)" in done.err

    async def listed(*words, command="catalogue"):
        return (await fleet.run(command, "coordinator", *words)).out.splitlines()

    _, film, site, total = await listed()
    assert film.endswith(" film") and site.endswith(" site/ (120 files)") and "--all" in total
    assert (await listed("site"))[-2] == "and 70 more, which --all lists"
    assert len(await listed("--all")) == 122
    assert len((await fleet.run("catalogue", "coordinator", "--json")).json()["contents"]) == 121

    _, film, site, total = await listed(command="files")
    assert film.startswith("film ") and "--all" in total
    assert " ".join(site.split()).startswith("site/ (120 files) 1.2 kB")
    assert (await listed("site", command="files"))[51] == "and 70 more, which --all lists"
    assert len(await listed("--all", command="files")) == 122
    assert len((await fleet.run("files", "coordinator", "--json")).json()["files"]) == 121
