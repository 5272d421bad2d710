"""Real processes, killed at random moments. KILLS=200 sets how often."""

import asyncio
import hashlib
import os
import socket
from contextlib import AsyncExitStack, suppress
from random import Random

import pytest

from protocol.errors import SidehopError
from sidehop.demo.processes import Process
from tests.support.real import made_up

KILLS = int(os.environ.get("KILLS", "25"))
QUOTA = 12_000_000


def free_address():
    with socket.create_server(("127.0.0.1", 0)) as spare:
        return f"127.0.0.1:{spare.getsockname()[1]}"


@pytest.mark.long
@pytest.mark.timeout(200 + 10 * KILLS)
async def test_every_accepted_request_and_publication_outlasts_kill_9(tmp_path):
    random, seed_at = Random(1), free_address()
    options = {
        "coordinator": ("--listen", free_address()),
        "seed": ("--listen", seed_at, "--storage", str(QUOTA), "--unmetered"),
        "sub": ("--peer", seed_at, "--storage", str(QUOTA)),
    }
    running, accepted, published = {}, {}, {}
    async with AsyncExitStack() as stack:

        def start(name, *more):
            running[name] = Process(
                name if name == "coordinator" else "agent", tmp_path / name, *options[name], *more
            )
            stack.callback(running[name].stop)
            return running[name].until("it was ready", bool)

        async def publish():
            source = made_up(
                tmp_path / f"file-{random.getrandbits(32)}", random.choice([100, 3_000_000, 9_000_000])
            )
            await running["coordinator"].call("publish_path", source=str(source), name=None)
            published[source.name] = hashlib.sha256(source.read_bytes()).digest()

        async def get():
            name, target = random.choice(list(published)[-4:]), tmp_path / f"copy-{random.getrandbits(32)}"
            await running["sub"].call(
                "get", name=name, target={"path": str(target)}, patience_s=random.choice([0, 1])
            )
            accepted[target] = name

        async def try_to(work):
            with suppress(SidehopError):
                await work()

        await start("coordinator")
        for name in ("seed", "sub"):
            await start(name, "--join", await running["coordinator"].call("invite", valid_s=60, address=None))
        await publish()
        for _ in range(KILLS):
            work = asyncio.gather(*map(try_to, random.choices([publish, get], [1, 3], k=3)))
            await asyncio.sleep(random.uniform(0, 0.25))
            victim = running[name := random.choice(["coordinator", "seed", "sub", "sub"])].child
            victim.kill()
            victim.wait()
            files = [] if name == "coordinator" else list((tmp_path / name / "segments").iterdir())
            assert sum(file.stat().st_size for file in files) <= QUOTA
            assert all(
                file.suffix or hashlib.sha256(file.read_bytes()).hexdigest() == file.name for file in files
            )
            await start(name)
            await work
        await running["sub"].until("its requests had ended", lambda status: not status["open_requests"], 150)
        listed = {entry["name"] for entry in await running["coordinator"].call("catalogue", prefix="")}
    print(f"{KILLS} kills, {len(accepted)} requests, {len(published)} publications")
    assert len(accepted) > KILLS / 2 and listed >= published.keys()
    for target, name in accepted.items():
        assert hashlib.sha256(target.read_bytes()).digest() == published[name]
    assert not list(tmp_path.glob(".sidehop*"))
    assert not any("Traceback" in log.read_text() for log in tmp_path.glob("*.log"))
