import pytest

from tests.support.real import eventually, made_up, sidehop


async def test_a_push_lands_in_the_owners_folder_and_the_organiser_sees_what_it_cost(fleet, tmp_path):
    async def organiser(command, *words):
        return await fleet.run(command, "coordinator", *words)

    (config := tmp_path / "ann.toml").write_text('accept-pushes = "inbox"')
    await fleet.join("ann", "--label", "ann", "--config", config, "--storage", 0)
    await fleet.join("bob", "--label", "bob", "--storage", 0)
    lecture = made_up(tmp_path / "course/week/1", 3_000_000)
    await organiser("publish", tmp_path / "course")
    pushed = (await organiser("push", "course", "--wait", "0", "--to", "ann", "bob", "--json")).json()
    assert {one["label"]: one["state"] for one in pushed["devices"]} == {"ann": "takes", "bob": "not-allowed"}
    await eventually((landed := tmp_path / "inbox/course/week/1").exists)
    assert landed.read_bytes() == lecture.read_bytes()
    assert (await fleet.run("subscriptions", "ann")).out.rstrip().endswith("pushed")

    listed = await organiser("files", "--limit", 1)
    assert "course/week/1 3.0 MB - 3.0 MB (1.0x) - ann - -" in " ".join(listed.out.split())
    assert "1 more file" in listed.err
    assert [one["metered_copies"] for one in (await organiser("files", "--json")).json()["files"]] == [1, 0]
    assert "3.0 MB, of which" in (await organiser("status")).out
    assert "no push will bring it back" in (await fleet.run("unsubscribe", "ann", "course")).out
    await organiser("files")  # Its poll is answered after the owner's word.
    assert "its owner has ended it" in (await organiser("pushes")).out
    assert (await organiser("unpush", "course")).code == 0
    (await organiser("unpush", "course")).assert_refused("no push of 'course'")
    (await organiser("push", "course", "--to", "eve")).assert_refused("no device 'eve'")


@pytest.mark.parametrize(
    ("folder", "cause"),
    [("mine", "could displace"), ("mine/essay", "not a folder"), ("state/in", "overlaps"), (".", "overlaps")],
)
def test_pushes_get_a_folder_of_their_own(tmp_path, folder, cause):
    made_up(tmp_path / "mine/essay", 10)
    words = "--dir", tmp_path / "state", "--discovery", "none", "--listen", "127.0.0.1:0"
    sidehop("agent", *words, "--accept-pushes", tmp_path / folder).assert_refused(cause)


def test_the_service_takes_pushes_only_where_it_may_write(cli):
    install = "service", "install", "--dry-run", "--accept-pushes"
    assert "--accept-pushes=/srv/sidehop/pushed" in cli(*install, "/srv/sidehop/pushed").out
    cli(*install, "/srv/sidehop/../other").assert_refused("/srv/sidehop/pushed")
    cli(*install, "").assert_refused("--accept-pushes")
