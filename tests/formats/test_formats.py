"""A fixture of each stored format. A new format gets a new folder, and these must still open unchanged."""

import json
import shutil
import sqlite3
import tarfile
from contextlib import closing
from pathlib import Path

import pytest
from aiohttp import web

from agent.adapters.disk.journal import SqliteJournal
from agent.adapters.https import FleetClient, new_session
from agent.adapters.membership import enrol
from agent.adapters.uplink import WebSocketUplink
from agent.requests.request import State
from agent.settings import AgentSettings
from coordinator.adapters.authority import open_authority
from coordinator.policies.adaptive.policy import Adaptive
from coordinator.schema import open_state
from machine.network.web import listening
from protocol import wire
from protocol.address import Address
from protocol.errors import BadInput, ProtocolError, Unreachable
from protocol.invite import Invite
from protocol.messages.from_agent import FromAgent, Hello, Want
from protocol.messages.from_coordinator import FromCoordinator
from protocol.units import DAY_S
from tests.support.real import LOOPBACK, coordinator_in
from tests.support.story import SEGMENT, story

FIRST = Path(__file__).parent / "1"
SAVED_S = 1_800_000_300


def database_from(name, path, version=1):
    with closing(sqlite3.connect(path)) as database:
        database.executescript(f"{(FIRST / name).read_text()} PRAGMA user_version = {version};")
    return path


def test_both_databases_open_whole_and_their_fleet_carries_on(tmp_path, monkeypatch, caplog):
    database, journal = (database_from(f"{name}.sql", tmp_path / name) for name in ("coordinator", "agent"))
    monkeypatch.setattr("emulator.world.world.MemoryJournal", lambda _: SqliteJournal(journal))
    with story(Adaptive(), database=open_state(database), start_s=SAVED_S, records_s=30 * DAY_S) as s:
        coordinator, ann = (
            s.world.coordinator,
            s.world.enrol("ann", AgentSettings(4 * SEGMENT, cellular_budget_bytes=10**9)),
        )
        assert sorted(coordinator.catalogue.contents) == ["film", "late", "news/1", "wanted"]
        assert (coordinator.fleet.find("Bob's Pi").capacity.kind, coordinator.fleet.revoked()) == (
            "station",
            ["gone"],
        )
        assert (coordinator.trials.running.name, len(coordinator.requests)) == ("spring", 2)
        assert coordinator.invites.redeem(b"secret", "new", "new") and coordinator.contacts.most_met(
            "ann"
        ) == ["bob"]
        assert ([pin.name for pin in ann.seed.pins], list(ann.subscriptions.all)) == (["news/1"], ["news/"])
        assert (
            ann.limits.pause_reason
            and ann.limits.cellular.spent_bytes
            and ann.trial_requests.left
            and ann.reports._queue
        )
        (request,) = [one for one in ann.subscriber.requests.values() if one.is_open]
        s.world.publish({"wanted": SEGMENT + 1})  # The same stand-ins again, for the origin to serve.
        s.wait(DAY_S)
        assert request.state is State.DONE and not ann.reports._queue
        ann.ports.journal.close()
    assert "damaged" not in caplog.text


async def test_a_devices_identity_opens(tmp_path):
    for name in ("fleet.json", "device.crt"):
        shutil.copy(FIRST / name, tmp_path)
    membership = await enrol(tmp_path, None)
    assert (str(membership.coordinator), len(membership.device)) == ("127.0.0.1:7420", 16)
    (tmp_path / "fleet.json").write_text(newer := json.dumps({"format": 2, "all": "changed"}))
    with pytest.raises(BadInput, match=r"format 2.*upgrade sidehop"):
        await enrol(tmp_path, None)
    assert (tmp_path / "fleet.json").read_text() == newer


def test_an_export_replays_and_an_event_log_is_explained_but_not_newer_ones(cli, tmp_path):
    assert (
        cli("emulate", FIRST / "export", "--policy", "adaptive", "--json").json()["measured"]["requests"] == 2
    )
    assert cli("explain", FIRST / "events.jsonl", "1").code == 0
    for name, old, new in (
        ("export/scenario.toml", "format = 1", "format = 2"),
        ("events.jsonl", '"format":1', '"format":2'),
    ):
        (tmp_path / Path(name).name).write_text((FIRST / name).read_text().replace(old, new))
    cli("emulate", tmp_path).assert_refused("format 2", "upgrade sidehop")
    cli("explain", tmp_path / "events.jsonl", "1").assert_refused("format 2", "upgrade sidehop")


@pytest.mark.parametrize("version", [1, 2])
def test_a_backup_is_restored_unless_it_is_newer(cli, tmp_path, version):
    open_authority(tmp_path)
    with (
        closing(sqlite3.connect(database_from("coordinator.sql", tmp_path / "coordinator.db"))) as database,
        database,
    ):
        database.execute("DELETE FROM contents")  # The fixture's segments are stand-ins.
    with tarfile.open(
        tmp_path / "backup", "w", pax_headers={"comment": f"sidehop backup, format {version}"}
    ) as tar:
        for name in ("coordinator.db", "fleet.key", "fleet.crt"):
            tar.add(tmp_path / name, name)
    result = cli("restore", tmp_path / "backup", "--dir", tmp_path / "new")
    assert (tmp_path / "new/fleet.key").exists() == (version == 1) == ("format 2" not in result.err)


@pytest.mark.parametrize(("name", "open_it"), [("agent.sql", SqliteJournal), ("coordinator.sql", open_state)])
@pytest.mark.parametrize(
    ("version", "cause"), [(99, "upgrade sidehop"), (-1, "upgrade sidehop"), (0, "another program")]
)
def test_a_database_of_a_newer_or_unknown_format_is_refused_and_untouched(
    tmp_path, name, open_it, version, cause
):
    before = (path := database_from(name, tmp_path / "state.db", version)).read_bytes()
    with pytest.raises(BadInput, match=cause):
        open_it(path)
    assert path.read_bytes() == before and list(tmp_path.iterdir()) == [path]


def test_the_wire_takes_a_message_with_fewer_or_more_fields_and_names_the_cause_of_an_unknown_one():
    assert wire.decode_any(b"\x93\xa5Hello\xc4\x00\x90", FromAgent) == Hello(b"", [])
    assert wire.decode_any(wire.encode(["Want", "r", [], 5.0, False, "added later"]), FromAgent) == Want(
        "r", [], 5.0
    )
    with pytest.raises(ProtocolError, match="same sidehop version"):
        wire.decode_any(wire.encode(["Novelty"]), FromCoordinator)


def test_an_invite_opens_but_not_a_newer_one():
    token = (FIRST / "invite.txt").read_text()
    assert Invite.parse(token) == Invite(Address("192.0.2.7", 7420), bytes(range(32)), b"sixteen bytes ok")
    with pytest.raises(BadInput, match="upgrade sidehop"):
        Invite.parse(token.replace("sidehop1", "sidehop2"))


async def test_an_agent_says_that_a_coordinator_without_its_routes_may_be_another_version(tmp_path):
    async with coordinator_in(tmp_path / "hub") as service, new_session() as session:
        member = (await enrol(tmp_path, service.invite(60).token())).credentials
        context = service.authority.credentials.server_context()
        async with listening(web.Application(), LOOPBACK, context) as newer:
            with pytest.raises(Unreachable, match="another version"):
                await WebSocketUplink(FleetClient(session, member.client_context()), newer).connect()
