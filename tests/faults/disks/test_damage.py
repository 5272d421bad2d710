"""Damage to a real state folder."""

from contextlib import AsyncExitStack, closing

import msgspec
import pytest

from agent.adapters.disk.journal import SqliteJournal
from agent.requests.request import State
from emulator.results.event_log import read_run
from emulator.sweeps.results import RunJournal
from machine.files import read_state
from protocol.errors import BadInput, DiskFault
from tests.support.real import agent_in, coordinator_in, eventually, fetched, made_up, pinned
from tests.support.story import story


def scribble(path):
    data = path.read_bytes()
    path.write_bytes(data[:4096] + b"\xff" * 600 + data[4696:])


DAMAGE = [lambda path: path.unlink(), lambda path: path.write_bytes(b"junk" * 999), scribble]


@pytest.mark.parametrize("damage", DAMAGE)
async def test_an_agent_whose_database_is_gone_or_damaged_still_serves_its_segments(tmp_path, damage):
    async with AsyncExitStack() as stack:
        service = await stack.enter_async_context(coordinator_in(tmp_path / "hub"))
        await service.publisher.publish_path(made_up(tmp_path / "film", 3_000_000), None)
        async with agent_in(tmp_path / "seed", service) as seed:
            await pinned(seed, "film")
        damage(tmp_path / "seed/agent.db")
        seed = await stack.enter_async_context(agent_in(tmp_path / "seed", service))
        sub = await stack.enter_async_context(agent_in(tmp_path / "sub", service, 0, [seed.address]))
        assert (await fetched(sub, "film", tmp_path / "copy", 3600)).bytes.seed == 3_000_000
        assert (tmp_path / "seed/agent.db.damaged").exists() == (damage is not DAMAGE[0])


async def test_a_database_that_is_damaged_while_it_is_open_is_a_disk_fault(tmp_path):
    with closing(SqliteJournal(path := tmp_path / "agent.db")) as journal:
        journal.save("table", {"key": b"value"}, durable=True)
    with closing(SqliteJournal(path)) as journal:
        with path.open("r+b") as file:
            file.seek(4096)
            file.write(b"\xff" * 8192)
        journal._database.execute("PRAGMA shrink_memory")
        with pytest.raises(DiskFault, match=r"is damaged.*restart"):
            journal.save("table", {"other": b"value"}, durable=False)
        with pytest.raises(DiskFault, match=r"is damaged.*restart"):
            journal.load("table")


def test_a_request_completes_although_its_progress_cannot_be_read():
    def unreadable(table):
        raise DiskFault("damaged")

    with story() as s:
        s.add("sub", slots=0)
        s.publish(film=2)
        s["sub"].ports.journal.load = unreadable
        assert s.get("sub", "film", 0).state is State.DONE


@pytest.mark.parametrize("damage", DAMAGE[1:])
async def test_a_coordinator_whose_database_is_damaged_leaves_it_and_asks_for_a_backup(tmp_path, damage):
    async with coordinator_in(tmp_path):
        pass
    damage(tmp_path / "coordinator.db")
    before = (tmp_path / "coordinator.db").read_bytes()
    with pytest.raises(BadInput, match=r"is damaged.*backup"):
        async with coordinator_in(tmp_path):
            pass
    assert (tmp_path / "coordinator.db").read_bytes() == before


async def test_a_segment_that_rots_after_it_was_served_is_dropped_and_fetched_again_and_the_rest_are_served(
    tmp_path,
):
    async with AsyncExitStack() as stack:
        service = await stack.enter_async_context(coordinator_in(tmp_path / "hub"))
        await service.publisher.publish_path(film := made_up(tmp_path / "film", 6_000_000), None)
        await pinned(seed := await stack.enter_async_context(agent_in(tmp_path / "seed", service)), "film")
        sub = await stack.enter_async_context(agent_in(tmp_path / "sub", service, 0, [seed.address]))
        await fetched(sub, "film", tmp_path / "first", 3600)
        (tmp_path / "first").unlink()
        scribble(
            rotten := tmp_path
            / "seed/segments"
            / service.coordinator.catalogue.contents["film"].manifest.digests[0].hex()
        )
        request = await fetched(sub, "film", tmp_path / "copy", 3600)
        await eventually(lambda: rotten.exists())
        assert (tmp_path / "copy").read_bytes() == film.read_bytes()
        assert (request.bytes.seed, sub.ledger.wasted, seed.ledger.seed_fill_origin) == (
            6_000_000,
            0,
            8_000_000,
        )


def test_json_that_nests_without_end_is_damage_like_any_other(tmp_path):
    (path := tmp_path / "file").write_text('{"more":' + "[" * 5000 + "\n")
    with pytest.raises(BadInput, match="is damaged"):
        read_state(path, msgspec.json.decode)
    with pytest.raises(BadInput, match="no event log"):
        read_run(path, None, None, None)
    assert RunJournal(path).runs == {}
