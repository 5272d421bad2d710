"""Fail the Nth write, sync or rename, for every N. As a module, this is what runs under the preload."""

import asyncio
import ctypes
import hashlib
import logging
import os
import shutil
import subprocess
import sys
from contextlib import AsyncExitStack, contextmanager, suppress
from itertools import count
from pathlib import Path

import pytest

from agent.requests.request import State, Target
from coordinator.admin import erase, withdraw
from coordinator.policies.adaptive.policy import Adaptive
from coordinator.policies.paper import Paper
from coordinator.schema import open_state
from protocol.errors import SidehopError
from protocol.units import DAY_S, HOUR_S
from tests.support.real import agent_in, coordinator_in, eventually, fetched, made_up
from tests.support.story import story


@pytest.mark.long
@pytest.mark.timeout(900)
@pytest.mark.parametrize("part", ["agent", "adaptive", "paper"])
def test_whichever_call_fails_nothing_that_was_accepted_is_lost(tmp_path, part):
    if sys.platform != "linux" or not shutil.which("cc"):
        pytest.skip("needs Linux and a C compiler")
    library = tmp_path / "failing_disk.so"
    subprocess.run(
        ["cc", "-shared", "-fPIC", "-o", library, Path(__file__).with_name("failing_disk.c")], check=True
    )
    inside = subprocess.run(
        [sys.executable, "-m", "tests.faults.disks.test_failing_disk", tmp_path, part],
        cwd=Path(__file__).parents[3],
        env=os.environ | {"LD_PRELOAD": str(library)},
        capture_output=True,
        text=True,
    )
    assert inside.returncode == 0, inside.stderr[-3000:]
    print(part, inside.stdout)
    assert int(inside.stdout.split()[0]) > 50


@contextmanager
def failing(folder, nth):
    """Yields a list, which in the end says whether there was such a call."""
    library = ctypes.CDLL(os.environ["LD_PRELOAD"])
    (ctypes.c_char * 4096).in_dll(library, "failing_folder").value = bytes(folder.resolve())
    calls_left = ctypes.c_int.in_dll(library, "calls_left")
    calls_left.value, outcome = nth, []
    try:
        yield outcome
    except BaseException as error:
        error.add_note(f"with call {nth} failing")
        raise
    finally:
        outcome.append(calls_left.value == 0)
        calls_left.value = 0


async def agent_under_faults(root):
    troubles = []
    asyncio.get_running_loop().set_exception_handler(lambda _, context: troubles.append(context))
    async with coordinator_in(root / "hub", Adaptive(), records_s=DAY_S, segment_bytes=1_000_000) as service:
        for name in ("film", "pinned"):
            await service.publisher.publish_path(made_up(root / name, 1_100_000), None)
        for nth in count(1):
            (folder := root / "device").mkdir()
            request, is_pinned = None, False
            with failing(folder, nth) as failed, suppress(SidehopError):
                async with agent_in(folder, service, 3_200_000) as agent:
                    await agent.pin("pinned", 0)
                    is_pinned = True
                    request = await agent.get("film", Target(str(folder / "copy")), 0)
                    await agent.subscriber.wait(request.id, 20)
                    await eventually(lambda agent=agent: agent.store.fault or not agent.store.unfilled_seeds)
            async with AsyncExitStack() as stack:
                agent = await stack.enter_async_context(agent_in(folder, service, 3_200_000))
                if request:
                    request = await agent.subscriber.wait(request.id, 20)
                    assert request.state is State.DONE or "cannot write" in request.error, nth
                if not (request and request.state is State.DONE):
                    await fetched(agent, "film", folder / "copy")
                assert bool(agent.seed.pins) or not is_pinned, nth
                await eventually(lambda agent=agent: not agent.store.unfilled_seeds)
            assert (folder / "copy").read_bytes() == (root / "film").read_bytes() and not troubles, (
                nth,
                troubles,
            )
            for file in (folder / "segments").iterdir():
                assert file.suffix == ".tmp" or hashlib.sha256(file.read_bytes()).hexdigest() == file.name, (
                    nth
                )
            erase(service.coordinator, agent.membership.device)
            shutil.rmtree(folder)
            if not failed[0]:
                break
    return nth - 1


def coordinator_under_faults(root, policy):
    for nth in count(1):
        (folder := root / "hub").mkdir()
        done = set()
        with story(
            policy, database=open_state(folder / "coordinator.db"), records_s=DAY_S, relay_reserve=0.5
        ) as s:
            s.add("seed", "friend", "gone", "sub", slots=2)
            with failing(folder, nth) as failed:
                for name, act in {
                    "published": lambda s=s: s.publish(film=1, other=1),
                    "pinned": lambda s=s: s.pin("seed", "film"),
                    "met": lambda s=s: s.meet("sub", "friend", 5),
                    "requested": lambda s=s: s.get("sub", "film"),
                    "picked up": lambda s=s: s.meet("friend", "seed", 5),
                    "withdrawn": lambda s=s: withdraw(s.world.coordinator, "other"),
                    "revoked": lambda s=s: s.world.coordinator.fleet.revoke(
                        s.world.coordinator.fleet.find("gone")
                    ),
                }.items():
                    with suppress(SidehopError):
                        act()
                        done.add(name)
                s.wait(2 * HOUR_S)
            s.world.stop_coordinator()
            s.world.database.close()
            s.world.database = open_state(folder / "coordinator.db")
            s.world.start_coordinator()
            s.wait(120)
            coordinator = s.world.coordinator
            assert "film" in coordinator.catalogue.contents or "published" not in done, nth
            assert "other" not in coordinator.catalogue.contents or "withdrawn" not in done, nth
            assert coordinator.fleet.revoked() == ["gone"] or "revoked" not in done, nth
            assert s.rows("SELECT state FROM requests") == [("done",)] * ("requested" in done), nth
            assert sum(size for _, size in s.rows("SELECT * FROM delivered")) == 2_000_000 * (
                "requested" in done
            ), nth
            s.world.database.close()
        shutil.rmtree(folder)
        if not failed[0]:
            break
    return nth - 1


if __name__ == "__main__":
    logging.disable()
    root, part = Path(sys.argv[1]), sys.argv[2]
    policy = Adaptive() if part == "adaptive" else Paper()
    calls = (
        asyncio.run(agent_under_faults(root)) if part == "agent" else coordinator_under_faults(root, policy)
    )
    print(calls, "calls failed in turn")
