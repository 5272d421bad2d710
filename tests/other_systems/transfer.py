"""A file goes from a seed to a subscriber by the command line, after rude callers have been at every port."""

import asyncio
import json
import platform
import sys
import tempfile
from contextlib import AsyncExitStack
from pathlib import Path
from random import Random
from subprocess import PIPE
from urllib.parse import urlsplit
from urllib.request import urlopen

from sidehop.demo.processes import SIDEHOP, Process
from tests.support.resets import reset_connections

FILM = Random(0).randbytes(20_000_000)
LIMIT_S = 300
"""For each step. Python is many times slower under QEMU."""


async def command(name, process, *words):
    child = await asyncio.create_subprocess_exec(
        *SIDEHOP, name, "--json", "--dir", process.folder, *words, stdout=PIPE, stderr=PIPE
    )
    out, err = await child.communicate()
    assert child.returncode == 0, (out + err).decode(errors="replace")
    return json.loads(out)


def reset_at(process, *urls):
    local_port = json.loads((process.folder / "control.json").read_bytes())["port"]
    for port in (process.address.port, local_port, *(urlsplit(url).port for url in urls)):
        reset_connections(("127.0.0.1", port), 50)


def read(url):
    with urlopen(url, timeout=LIMIT_S) as response:
        return response.read()


async def transfer(folder):
    (folder / "film").write_bytes(FILM)
    async with AsyncExitStack() as stack:

        async def start(role, name, *options):
            stack.callback((process := Process(role, folder / name, *options)).stop)
            await process.until("it was ready", bool, LIMIT_S)
            return await stack.enter_async_context(process)

        coordinator = await start("coordinator", "coordinator")
        reset_at(coordinator, dashboard := (await coordinator.call("dashboard"))["url"])
        await command("publish", coordinator, folder / "film")

        async def join(name, *options):
            token = await coordinator.call("invite", valid_s=3600, address=None)
            agent = await start("agent", name, "--join", token, *options)
            reset_at(agent, await agent.call("page"), await agent.call("url"))
            return agent

        seed = await join("seed", "--unmetered")
        await command("pin", seed, "film")
        await seed.until("it had the file", lambda status: status["seed"]["filled"] == 10, LIMIT_S)
        subscriber = await join("subscriber", "--peer", str(seed.address), "--storage", "0")
        request = await command("get", subscriber, "film", "-o", folder / "copy")
        assert (folder / "copy").read_bytes() == FILM
        assert request["bytes"]["seed"] == len(FILM), request

        assert read(await seed.call("url", name="film")) == FILM
        assert b"<title>" in read(await seed.call("page")) and b"<title>" in read(dashboard)
        assert all(check["ok"] for check in (await command("doctor", seed))["checks"])
        await command("leave", seed, "--yes")
        assert not seed.folder.exists()
    for log in folder.glob("*.log"):
        assert "Traceback" not in log.read_text(errors="replace"), log.read_text(errors="replace")
    print(f"{len(FILM)} bytes came from a seed, on {sys.platform} {platform.machine()}")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory(prefix="Zoë's ") as scratch:
        asyncio.run(transfer(Path(scratch)))
