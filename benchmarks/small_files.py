"""sidehop beside Syncthing, from a peer on loopback, in a network namespace of its own (Linux).

python benchmarks/small_files.py [folder] [film]

Needs Debian's `syncthing`, `unshare` and `ip`. Both senders have read and hashed the files beforehand, and
both pairs are connected. The clock runs from telling the receiver to fetch until it says that it is done.
"""

import asyncio
import filecmp
import os
import shutil
import subprocess
import sys
import time
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, suppress
from pathlib import Path
from random import Random
from typing import Any
from xml.etree import ElementTree

import aiohttp
import psutil
from live import MB, Site, settle_disk, site

FILES, PAGE_BYTES, FILM_BYTES = 5000, 4000, 500 * MB
LIMIT_S = 900
KEY = "benchmark"
OPTIONS = {
    "globalAnnounceEnabled": "false",
    "localAnnounceEnabled": "false",
    "relaysEnabled": "false",
    "natEnabled": "false",
    "crashReportingEnabled": "false",
    "startBrowser": "false",
    "autoUpgradeIntervalH": "0",
    "stunKeepaliveStartS": "0",
    "urAccepted": "-1",
    "setLowPriority": "false",
}


class Syncthing:
    def __init__(self, session: aiohttp.ClientSession, port: int) -> None:
        self._session, self.port = session, port

    async def call(self, method: str, path: str, body: object = None) -> Any:
        url = f"http://127.0.0.1:{self.port + 1}/rest/{path}"
        async with self._session.request(method, url, json=body, headers={"X-API-Key": KEY}) as response:
            response.raise_for_status()
            return await response.json(content_type=None)

    async def until(self, path: str, holds: Callable[[Any], object]) -> Any:
        async with asyncio.timeout(LIMIT_S):
            while True:
                with suppress(aiohttp.ClientError):
                    if holds(answer := await self.call("GET", path)):
                        return answer
                await asyncio.sleep(0.2)

    async def until_whole(self, files: int) -> None:
        await self.until(
            "db/status?folder=all",
            lambda folder: (
                (folder["localFiles"], folder["needTotalItems"], folder["state"]) == (files, 0, "idle")
            ),
        )


@asynccontextmanager
async def syncthing(home: Path, port: int) -> AsyncIterator[Syncthing]:
    quiet: dict[str, Any] = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    subprocess.run(["syncthing", "generate", f"--home={home}", "--no-default-folder"], check=True, **quiet)
    config = ElementTree.parse(home / "config.xml")
    for name, value in (OPTIONS | {"listenAddress": f"tcp://127.0.0.1:{port}"}).items():
        config.find(f"options/{name}").text = value
    config.write(home / "config.xml")
    words = f"--home={home}", f"--gui-address=127.0.0.1:{port + 1}", f"--gui-apikey={KEY}", "--no-restart"
    with subprocess.Popen(["syncthing", "serve", *words], **quiet) as child:
        try:
            async with aiohttp.ClientSession() as session:
                yield Syncthing(session, port)
        finally:
            child.terminate()


async def syncthing_s(folder: Path, source: Path, files: int) -> float:
    async with syncthing(folder / "st1", 22000) as sender, syncthing(folder / "st2", 22010) as receiver:
        ids = [(await one.until("system/status", bool))["myID"] for one in (sender, receiver)]
        for one, other, device in ((sender, receiver, ids[1]), (receiver, sender, ids[0])):
            addresses = [f"tcp://127.0.0.1:{other.port}"]
            await one.call("POST", "config/devices", {"deviceID": device, "addresses": addresses})
        shared = {"id": "all", "devices": [{"deviceID": one} for one in ids]}
        await sender.call("POST", "config/folders", shared | {"path": str(source)})
        await sender.until_whole(files)
        await receiver.until("system/connections", lambda all_: all_["connections"][ids[0]]["connected"])
        copy = folder / "st-copy"
        took_s = await timed(folder, lambda: told_to_fetch(receiver, shared | {"path": str(copy)}, files))
    check_and_remove(source, copy)
    return took_s


async def told_to_fetch(receiver: Syncthing, shared: dict[str, Any], files: int) -> None:
    await receiver.call("POST", "config/folders", shared)
    await receiver.until_whole(files)


async def sidehop_s(here: Site, source: Path, size_bytes: int) -> tuple[float, float, int]:
    """Its time, the receiver's CPU time, and the receiver's control bytes."""
    await here.coordinator.call("publish_path", source=str(source), name="all")
    seed = await here.seed("all", size_bytes)
    # As a seed it would start to fetch before the clock does. It still keeps a copy in its store.
    agent = await here.agent("sub", "--peer", str(seed.address), "--relay-only")
    copy = here.folder / "copy"
    before = await agent.until("it had met the seed", lambda status: status["peers"] and status["online"])
    process = psutil.Process(agent.child.pid)

    async def get() -> None:
        request = await agent.call("get", name="all", target={"path": str(copy)}, patience_s=3600)
        while request["state"] == "waiting":
            request = await agent.call("follow", request=request["id"], limit_s=60)
        assert (request["state"], request["bytes"]["seed"]) == ("done", size_bytes), request

    began_cpu_s = sum(process.cpu_times()[:2])
    took_s = await timed(here.folder, get)
    cpu_s = sum(process.cpu_times()[:2]) - began_cpu_s
    await asyncio.sleep(3)  # For its report and its inventory.
    after = await agent.call("status")
    assert (before["used_bytes"], after["used_bytes"]) == (0, size_bytes)
    control_bytes = after["bytes"]["control"] - before["bytes"]["control"]
    for one in (agent, seed, here.coordinator):
        one.stop()
    check_and_remove(source, copy)
    return took_s, cpu_s, control_bytes


async def timed(folder: Path, work: Callable[[], Awaitable[None]]) -> float:
    settle_disk(folder)
    began_s = time.perf_counter()
    await work()
    return time.perf_counter() - began_s


def check_and_remove(source: Path, copy: Path) -> None:
    for path in source.rglob("*.bin"):
        assert filecmp.cmp(path, copy / path.relative_to(source), shallow=False)
    shutil.rmtree(copy)


async def compare(title: str, files: int, file_bytes: int, target: float) -> None:
    async with site() as here:
        random, source = Random(title), here.folder / "source"
        for at in range(files):
            (path := source / str(at // 100) / f"{at}.bin").parent.mkdir(parents=True, exist_ok=True)
            with path.open("wb") as file:
                file.writelines(random.randbytes(min(MB, file_bytes)) for _ in range(-(-file_bytes // MB)))
        own_s, cpu_s, control_bytes = await sidehop_s(here, source, files * file_bytes)
        other_s = await syncthing_s(here.folder, source, files)
    print(
        f"{title}: sidehop {own_s:.2f} s ({cpu_s:.2f} s of the receiver's CPU), Syncthing {other_s:.2f} s; "
        f"{own_s / other_s:.2f} of its time, and the target is {target}. "
        f"Control: {control_bytes:,} bytes, {control_bytes / files / file_bytes:.2%} of the content. "
        f"Load average: {os.getloadavg()[0]:.1f}",
        flush=True,
    )


if __name__ == "__main__":
    parts = {
        "folder": ("5,000 files of 4 kB", FILES, PAGE_BYTES, 0.15),
        "film": ("500 MB", 1, FILM_BYTES, 0.6),
    }
    chosen = [word for word in sys.argv[1:] if word != "--inside"]
    if not parts.keys() >= set(chosen) or not all(map(shutil.which, ("syncthing", "unshare", "ip"))):
        raise SystemExit(__doc__)
    if "--inside" not in sys.argv:
        os.execvp("unshare", ["unshare", "--map-root-user", "--net", sys.executable, *sys.argv, "--inside"])
    if subprocess.run(["ip", "-o", "address"], capture_output=True, check=True).stdout:
        raise SystemExit("this is not a new network namespace; leave out --inside")
    subprocess.run(["ip", "link", "set", "lo", "up"], check=True)
    for part in chosen or parts:
        asyncio.run(compare(*parts[part]))
