"""The state folders and the backup that each release wrote, opened by today's programs."""

import csv
import lzma
import socket

import pytest

from tests.formats.programs import Programs
from tests.formats.stored_fleet import (
    CONTENTS,
    FILM,
    OPENED_S,
    OPENING,
    OPTIONS,
    POLICIES,
    RELEASES,
    readdressed,
    unpack,
)

pytestmark = pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)

REST_BYTES = len(FILM) - len(OPENING)


@pytest.fixture
def fleet(tmp_path, cli):
    with Programs(tmp_path, cli=cli, now_s=OPENED_S) as programs:
        yield programs
    for log in tmp_path.glob("*.log"):
        assert not any(word in log.read_text() for word in ("Traceback", "damaged")), log.read_text()


@pytest.mark.parametrize("policy", POLICIES)
def test_a_fleet_shows_all_its_state_and_its_open_request_ends_through_its_relay(fleet, release, policy):
    notes, home = unpack(release / f"{policy}.tar.xz", fleet.root), fleet.root / "home"

    # First each is alone, so that what it shows can only have come from its own folder.
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        nowhere = readdressed(notes["token"], f"127.0.0.1:{deaf.getsockname()[1]}")
        fleet.launch("coordinator", "coordinator", *POLICIES[policy])
        for name in ("ann", "bob"):
            fleet.launch("agent", name, "--join", nowhere, *OPTIONS[name])
        hub = fleet.ready("coordinator")
        check_coordinator(fleet, hub, notes, policy)
        check_subscriber(fleet, fleet.ready("ann"), notes)
        check_relay(fleet.ready("bob"), notes, policy)
        fleet.stop("ann", "bob")

    join = "--join", readdressed(notes["token"], hub["listen"])
    for name in ("ann", "cat"):
        fleet.launch("agent", name, *join, *OPTIONS[name])
    peers = [word for name in ("ann", "cat") for word in ("--peer", fleet.ready(name)["listen"])]
    fleet.ask("ann", "resume")
    fleet.start("agent", "bob", *join, *OPTIONS["bob"], *peers)
    fleet.until("ann", lambda status: status["online"] and not status["open_requests"])
    (request,) = [one for one in fleet.ask("ann", "requests")["requests"] if one["id"] == notes["request"]]
    assert (home / "film").read_bytes() == FILM and not list(home.glob(".*"))
    assert request["bytes"].items() >= {"seed": len(OPENING), "relay": REST_BYTES, "origin": 0}.items()

    fleet.publish("news/2", b"fresh news")
    fleet.until("ann", lambda _: (home / "news/2").exists())
    assert (home / "news/2").read_bytes() == b"fresh news"
    assert exported_requests(fleet) == dict.fromkeys(["news/1", "film", "map", "news/2"], "done")
    assert not any(one["relay_slots_reserved"] for one in fleet.ask("coordinator", "devices")["devices"])


def test_a_backup_is_restored_and_its_invite_admits_a_device_that_is_served(fleet, release):
    notes = unpack(release / "adaptive.tar.xz", fleet.root / "original")
    (fleet.root / "backup").write_bytes(lzma.decompress((release / "backup.tar.xz").read_bytes()))
    fleet.ask("coordinator", "restore", fleet.root / "backup")
    hub = fleet.start("coordinator", "coordinator")
    check_coordinator(fleet, hub, notes, "adaptive")
    password = (fleet.root / "original/coordinator/dashboard.password").read_text().strip()
    assert fleet.ask("coordinator", "dashboard")["password"] == password
    fleet.start("agent", "new", "--join", readdressed(notes["token"], hub["listen"]), "--storage", "0")
    for name, data in CONTENTS.items():
        fleet.ask("new", "get", name, "--wait", "0", "-o", fleet.root / "got")
        assert (fleet.root / "got").read_bytes() == data


def check_coordinator(fleet, status, notes, policy):
    assert (status["policy"], status["segment_bytes"], status["open_requests"]) == (policy, 1_000_000, 1)
    assert status["bytes"]["origin"] == len(CONTENTS["news/1"])
    listed = {one["name"]: one["size_bytes"] for one in fleet.ask("coordinator", "catalogue")["contents"]}
    assert listed == {name: len(data) for name, data in CONTENTS.items()}

    devices = {one["label"]: one for one in status["devices"]}
    assert devices.pop("gone")["revoked"] and devices["cat"]["kind"] == "station"
    assert {name: one["id"] for name, one in devices.items()} == notes["ids"]
    assert all(one["pins"] == 1 and one["health"] and not one["revoked"] for one in devices.values())
    assert devices["bob"]["delivered_bytes"] == len(OPENING)
    if policy == "paper":
        assert devices["bob"]["relay_slots_reserved"] == 2

    trial = fleet.ask("coordinator", "trial", "status")["trial"]
    assert trial["name"] == "spring" and trial["end_s"] > trial["now_s"]
    assert [period["policy"] for period in trial["periods"]] == [policy]
    rows = fleet.ask("coordinator", "export", "-o", fleet.root / "export")["rows"]
    assert all(rows[table] >= count for table, count in notes["rows"].items()), rows


def check_subscriber(fleet, status, notes):
    assert (status["id"], status["pins"], status["holding_back"]) == (notes["ids"]["ann"], ["map"], "paused")
    assert status["used_bytes"] >= len(CONTENTS["map"]) and status["seed"]["filled"] == 1
    assert status["cellular"]["spent_bytes"] == len(CONTENTS["map"] + CONTENTS["news/1"])
    assert status["trial_requests_left"] == notes["trial_requests_left"] > 0

    requests = {one["name"]: one for one in fleet.ask("ann", "requests")["requests"]}
    states = {name: one["state"] for name, one in requests.items()}
    assert states == {"news/1": "done", "film": "waiting", "map": "done"}
    assert 22 * 3600 < requests["film"]["patience_left_s"] < 23.5 * 3600
    fleet.until("ann", lambda now: any(one["bytes"]["seed"] for one in now["requests"]), "requests")
    (subscription,) = fleet.ask("ann", "subscriptions")["subscriptions"]
    assert (subscription["prefix"], subscription["versions"]) == ("news/", {"news/1": 1})


def check_relay(status, notes, policy):
    assert (status["pins"], status["used_bytes"]) == (["opening"], len(OPENING))
    assert status["uploads"]["spent_bytes"] == len(OPENING)
    if policy == "paper":
        assert status["relaying_for"] == [notes["ids"]["ann"]]
    else:
        assert status["relay"]["watching"] == 2


def exported_requests(fleet):
    fleet.ask("coordinator", "export", "--named", "-o", fleet.root / "export")
    with (fleet.root / "export/requests.csv").open() as file:
        return {row["content"]: row["state"] for row in csv.DictReader(file)}
