"""An organiser's and an owner's commands, against real processes."""

import csv
import io
import logging
import os
import socket
import tarfile

import pytest

from protocol.errors import BadInput
from sidehop.cli.options.trial_file import read_trial
from sidehop.cli.output.logs import LogFormatter, _is_journal
from tests.support.real import eventually, made_up, sidehop
from tests.support.systems import IS_WINDOWS

FORMULA = '=HYPERLINK("x")'


def rows_of(path):
    return list(csv.DictReader(io.StringIO(path.read_text())))


async def test_an_invite_that_no_other_machine_could_use_says_so(fleet):
    assert "only this machine can join, at 127.0.0.1:" in (await fleet.run("invite", "coordinator")).err
    for address in ("0.0.0.0:7420", "[::]:7420", "hub.example:0"):
        (await fleet.run("invite", "coordinator", "--address", address)).assert_refused("no device can call")


async def test_peers_says_why_a_named_peer_is_missing_until_it_answers(fleet):
    token = (await fleet.run("invite", "coordinator", "--uses", "2")).out.strip()
    with socket.create_server(("127.0.0.1", 0)) as spare:
        address = f"127.0.0.1:{spare.getsockname()[1]}"
    caller = await fleet.start("agent", "caller", "--join", token, "--peer", address)
    await caller.until("its call failed", lambda status: status["unanswered_peers"])
    assert f"cannot reach --peer {address}: connection refused" in (await fleet.run("peers", "caller")).out
    await fleet.start("agent", "called", "--join", token, "--listen", address)
    await caller.until("they met", lambda status: status["peers"] and not status["unanswered_peers"])


async def test_two_devices_join_by_one_invite_subscribe_are_exported_and_one_leaves(fleet, tmp_path):
    invite = await fleet.run("invite", "coordinator", "--uses", "2", "--qr", "--qr-file", tmp_path / "qr.png")
    (token,) = invite.out.split()
    assert "█" in invite.err and (tmp_path / "qr.png").read_bytes().startswith(b"\x89PNG")
    seed = await fleet.start("agent", "seed", "--join", token, "--label", "secret-label")
    sub = await fleet.start("agent", "sub", "--join", token, "--storage", "0", "--peer", seed.address)
    (
        sidehop(
            "agent",
            "--dir",
            tmp_path / "third",
            "--join",
            token,
            "--discovery",
            "none",
            "--listen",
            "127.0.0.1:0",
        )
    ).assert_refused("already used")
    seed_id, sub_id = [(await one.call("status"))["id"] for one in (seed, sub)]
    named = (
        await fleet.run("device", "coordinator", sub_id, "--name", FORMULA, "--kind", "bus", "--json")
    ).json()
    assert (named["label"], named["kind"]) == (FORMULA, "bus")

    assert (await fleet.run("pin", "seed", "film", "--wait", "0")).code == 0
    received = await fleet.run("get", "sub", "film", "-o", tmp_path / "copy", "--by", "2099-01-01", "--json")
    received.assert_refused("366d")
    received = (
        await fleet.run("get", "sub", "film", "-o", tmp_path / "copy", "--wait", "1m", "--json")
    ).json()
    assert (await fleet.run("subscribe", "sub", "@news/", "-o", tmp_path / "mirror", "--wait", "0")).code == 0
    await fleet.run("publish", "coordinator", made_up(tmp_path / "item", 100), "--name", "@news/today/item")
    await eventually((tmp_path / "mirror/today/item").exists)
    assert (await fleet.run("pause", "sub")).code == 0
    assert (await fleet.run("devices", "coordinator")).out.count("paused") == 1

    assert (await fleet.run("export", "coordinator", "-o", tmp_path / "out")).code == 0
    text = "".join(path.read_text() for path in (tmp_path / "out").iterdir())
    assert not any(word in text for word in (seed_id, sub_id, "secret-label", "film", "news", "HYPERLINK"))
    assert [row["seed_bytes"] for row in rows_of(tmp_path / "out/requests.csv")] == [
        str(received["bytes"]["seed"]),
        "0",
    ]
    assert (await fleet.run("export", "coordinator", "-o", tmp_path / "out", "--named")).code == 0
    cells = [
        cell for path in (tmp_path / "out").glob("*.csv") for row in rows_of(path) for cell in row.values()
    ]
    assert "'" + FORMULA in cells and not any(cell.startswith(("=", "@", "+", "-")) for cell in cells)
    replay = fleet._cli(
        "emulate", tmp_path / "out", "--seed", "1", "--ideal-links", "--report", tmp_path / "r.html", "--json"
    ).json()
    assert replay["measured"]["failure_rate"] == pytest.approx(replay["emulated_failure_rate"]) == 0.2
    assert [run["policy"] for run in replay["runs"]] == ["adaptive", "static", "paper"]

    assert (await fleet.run("withdraw", "coordinator", "film", "--json")).json()["names"] == ["film"]
    # It may have picked up the news item from the subscriber.
    await seed.until("the film had left its store", lambda status: status["used_bytes"] in (0, 100))
    assert len(list((tmp_path / "coordinator/segments").iterdir())) == 1

    await fleet.run("get", "seed", "@news", "-o", tmp_path / "unfinished", "--background")
    assert (await fleet.run("leave", "seed")).code == 0
    assert (
        seed.child.wait(10) == 0 and not (tmp_path / "seed").exists() and not list(tmp_path.glob(".sidehop*"))
    )
    assert not any(b"secret-label" in path.read_bytes() for path in (tmp_path / "coordinator").glob("*.db*"))
    assert [one["id"] for one in (await fleet.run("devices", "coordinator", "--json")).json()["devices"]] == [
        sub_id
    ]
    fleet.coordinator.stop()
    (await fleet.run("leave", "sub")).assert_refused("nothing is erased", code=1)
    assert (await sub.call("status"))["id"] == sub_id


async def test_a_backup_of_a_running_coordinator_takes_its_place_and_a_damaged_one_restores_nothing(
    fleet, tmp_path
):
    agent, archive = await fleet.join("a"), tmp_path / "fleet.tar"
    assert (await fleet.run("backup", "coordinator", "-o", archive, "--json")).json()["segments"] == 4
    assert IS_WINDOWS or archive.stat().st_mode & 0o077 == 0
    (await fleet.run("restore", "coordinator", archive)).assert_refused("already holds a fleet")
    data = archive.read_bytes()
    with tarfile.open(fileobj=(escaping := io.BytesIO()), mode="w") as tar:
        tar.addfile(tarfile.TarInfo("../../escaped"))
    for damaged in (
        data[: len(data) // 2],
        data[:-2_000_000] + bytes(9) + data[-1_999_991:],
        b"text",
        escaping.getvalue(),
    ):
        (tmp_path / "bad.tar").write_bytes(damaged)
        (await fleet.run("restore", "new", tmp_path / "bad.tar")).assert_refused("sidehop backup")
        assert not (fleet.folder / "new").exists()
    assert not (tmp_path / "escaped").exists()
    fleet.coordinator.stop()
    assert (await fleet.run("restore", "new", archive)).code == 0
    await fleet.start("coordinator", "new", "--listen", fleet.coordinator.address)
    await agent.until("it had reconnected", lambda status: status["online"])
    assert (await fleet.run("get", "a", "film", "-o", tmp_path / "copy", "--wait", "0")).code == 0
    assert (tmp_path / "copy").read_bytes() == fleet.film.read_bytes()


async def test_a_trial_starts_from_its_file_and_stops_and_an_export_spares_other_files(fleet, tmp_path):
    file = tmp_path / "trial.toml"
    file.write_text('contents = 3\nsize = "1kB"\n[[period]]\npolicy = "Static"\nlasts = "20h"\n')
    fleet._cli("trial", "start", file, "--dir", tmp_path / "coordinator").assert_refused("lengthen it")
    file.write_text(file.read_text().replace("20h", "7d"))

    def trial(*words):
        return fleet._cli("trial", *words, "--dir", tmp_path / "coordinator", "--json")

    assert [period["policy"] for period in trial("start", file).json()["trial"]["periods"]] == ["static"]
    trial("start", file).assert_refused("still running")
    await fleet.coordinator.until(
        "its period began", lambda status: status["policy"] == "static" and status["contents"] == 4
    )
    assert trial("stop").code == 0 and (await fleet.coordinator.call("status"))["policy"] == "adaptive"
    await fleet.run("publish", "coordinator", fleet.film, "--name", "trial/2")
    trial("start", file).assert_refused("'trial/2' is published already")
    (tmp_path / "requests.csv").write_text("mine")
    (await fleet.run("export", "coordinator", "-o", tmp_path)).assert_refused("not from an export")
    assert (await fleet.run("export", "coordinator", "-o", tmp_path / "out")).code == 0
    fleet._cli("emulate", tmp_path / "out").assert_refused("nothing to replay")


def test_the_example_trial_reads(request):
    terms = read_trial(request.config.rootpath / "examples/trial.toml")
    assert [policy for policy, _ in terms.periods] == ["paper", "adaptive"] * 2


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("patiense = '1h'", "patiense"),
        ("size = 'big'", "not a size"),
        ("repeat = 0", "number of periods"),
        ("zipf = nan", "zipf"),
        ("start = 'Monday'", "write a date"),
        ("name = '../x'", "content name"),
        ("prefix = 'a'\ncontents = 5", "keep one way"),
    ],
)
def test_a_bad_trial_file_names_the_cause(tmp_path, text, cause):
    (file := tmp_path / "t.toml").write_text(f'{text}\n[[period]]\npolicy = "paper"\nlasts = "7d"\n')
    with pytest.raises(BadInput, match=cause):
        read_trial(file)


def test_for_journald_a_message_is_one_line_with_a_priority_and_no_time(monkeypatch, tmp_path):
    record = logging.LogRecord("x", logging.WARNING, "", 0, "joined: %s", ("a\n<0>forged\x1b[2J",), None)
    assert LogFormatter(for_journal=True).format(record) == "<4>joined: a\\n<0>forged\\x1b[2J"
    with (tmp_path / "stream").open("w") as stream:
        monkeypatch.setattr("sys.stderr", stream)
        for inode, expected in ((os.fstat(stream.fileno()).st_ino, True), (0, False)):
            monkeypatch.setenv("JOURNAL_STREAM", f"{os.fstat(stream.fileno()).st_dev}:{inode}")
            assert _is_journal() == expected
