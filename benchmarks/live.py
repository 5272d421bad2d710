"""The live path, with real processes and TLS on loopback (Linux).

python benchmarks/live.py [transfer] [memory] [first-byte] [idle] [large-store] [fleet]
"""

import asyncio
import compileall
import hashlib
import os
import shutil
import ssl
import sys
import time
from collections import defaultdict
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager, closing
from operator import truediv
from pathlib import Path
from random import Random
from statistics import median
from tempfile import TemporaryDirectory, TemporaryFile

import aiohttp
import psutil
from aiohttp import web
from fleet_load import fleet

from agent.adapters.disk.journal import SqliteJournal
from agent.adapters.https import FleetClient, new_session
from agent.adapters.membership import enrol
from agent.adapters.peers.peer_link import HttpsPeerLink
from agent.journal_table import JournalTable
from coordinator.dashboard.tls import browser_context
from protocol import wire
from protocol.manifest import Manifest, SignedManifest
from protocol.messages.from_coordinator import SeedOrder
from sidehop.demo.gate import Gate
from sidehop.demo.processes import Process

MB = 1_000_000
ROUNDS = 5


def settle_disk(folder: Path) -> None:
    """A virtual machine is slow to touch memory for the first time, which would hide every other cost."""
    os.sync()
    with TemporaryFile(dir=folder) as file:
        file.writelines([bytes(MB)] * 1100)


class Site:
    def __init__(self, folder: Path, stack: AsyncExitStack, coordinator: Process) -> None:
        self.folder, self.enter, self.coordinator = folder, stack.enter_async_context, coordinator

    async def publish(self, name: str, size_bytes: int) -> Path:
        block = Random(name).randbytes(MB)
        with (path := self.folder / name).open("wb") as file:
            file.writelines(at.to_bytes(8) + block[8:] for at in range(size_bytes // MB))
        await self.coordinator.call("publish_path", source=str(path), name=None)
        return path

    async def token(self) -> str:
        return await self.coordinator.call("invite", valid_s=600, address=None)

    async def agent(self, name: str, *options: str) -> Process:
        return await self.enter(Process("agent", self.folder / name, "--join", await self.token(), *options))

    async def seed(self, name: str, size_bytes: int) -> Process:
        seed = await self.agent("seed", "--storage", str(size_bytes), "--relay-only")
        await seed.call("pin", name=name, wait_s=0)
        await seed.until("it had the file", lambda status: status["used_bytes"] == size_bytes, 900)
        return seed

    async def download_s(self, agent: Process, name: str) -> float:
        await agent.until("it had met the seed", lambda status: status["peers"])
        settle_disk(self.folder)
        began_s, target = time.perf_counter(), self.folder / "copy"
        request = await agent.call("get", name=name, target={"path": str(target)}, patience_s=3600)
        while request["state"] == "waiting":
            request = await agent.call("follow", request=request["id"], limit_s=60)
        took_s = time.perf_counter() - began_s
        assert request["bytes"]["seed"] == request["size_bytes"] == target.stat().st_size
        target.unlink()
        return took_s


@asynccontextmanager
async def site() -> AsyncIterator[Site]:
    with TemporaryDirectory() as folder:
        async with AsyncExitStack() as stack:
            yield Site(
                Path(folder),
                stack,
                await stack.enter_async_context(Process("coordinator", Path(folder, "hub"))),
            )


def serve_plainly(file: Path, port: int) -> None:
    async def send_file(request: web.Request) -> web.FileResponse:
        """The usual way. Over TLS it reads 16 kB at a time."""
        return web.FileResponse(file)

    async def send(request: web.Request) -> web.StreamResponse:
        await (response := web.StreamResponse()).prepare(request)
        with file.open("rb") as stream:
            while data := stream.read(MB):
                await response.write(data)
        return response

    (app := web.Application()).add_routes([web.get("/streamed", send), web.get("/FileResponse", send_file)])
    web.run_app(app, host="127.0.0.1", port=port, ssl_context=browser_context(file.parent), print=None)


async def plain_download_s(folder: Path, port: int, way: str) -> float:
    context = ssl.create_default_context(cafile=folder / "dashboard.pem")
    context.check_hostname = False
    settle_disk(folder)
    began_s = time.perf_counter()
    async with (
        aiohttp.ClientSession() as session,
        session.get(f"https://127.0.0.1:{port}/{way}", ssl=context) as response,
    ):
        with (folder / "plain").open("wb") as file:
            async for chunk in response.content.iter_any():
                file.write(chunk)
    took_s = time.perf_counter() - began_s
    (folder / "plain").unlink()
    return took_s


async def transfer() -> None:
    """They take turns. Unlike the agent, the plain downloads neither verify nor sync."""
    async with site() as here:
        film = await here.publish("film", 500 * MB)
        seed = await here.seed("film", 500 * MB)
        async with Gate(seed.address) as spare:
            port = spare.address.port
        server = await asyncio.create_subprocess_exec(sys.executable, __file__, "--serve", film, str(port))
        try:
            speeds: dict[str, list[float]] = defaultdict(list)
            for turn in range(ROUNDS):
                for title, storage in (("to its file", "0"), ("to its file and its store", "1GB")):
                    words = "--peer", str(seed.address), "--storage", storage, "--relay-only"
                    agent = await here.agent(f"{storage}-{turn}", *words)
                    speeds[f"sidehop, {title}"].append(500 / await here.download_s(agent, "film"))
                    agent.stop()
                    shutil.rmtree(agent.folder)
                for way in ("streamed", "FileResponse"):
                    speeds[f"plain, {way}"].append(500 / await plain_download_s(here.folder, port, way))
                began_s = time.perf_counter()
                hashlib.sha256(bytes(100 * MB))
                speeds["SHA-256 alone, on one core"].append(100 / (time.perf_counter() - began_s))
            for title, own in speeds.items():
                ratio = median(map(truediv, own, speeds["plain, streamed"]))
                print(f"{title}: {median(own):.0f} MB/s, {ratio:.2f} of the streamed download")
        finally:
            server.terminate()
            await server.wait()


def peak_mb(process: Process) -> float:
    status = Path(f"/proc/{process.child.pid}/status").read_text()
    return int(status.partition("VmHWM:")[2].split()[0]) * 1024 / MB


async def memory() -> None:
    for size_bytes in (500 * MB, 5000 * MB):
        async with site() as here:
            (await here.publish("film", size_bytes)).unlink()
            seed = await here.seed("film", size_bytes)
            await here.download_s(
                sub := await here.agent("sub", "--peer", str(seed.address), "--storage", "0"), "film"
            )
            print(
                f"{size_bytes // MB} MB: the receiver peaks at {peak_mb(sub):.0f} MB, "
                f"the sender at {peak_mb(seed):.0f} MB"
            )


async def first_byte() -> None:
    """From the first packet of the line that shows the peer, to the first of a segment. Each is cold."""

    class Stopwatch(Gate):
        began_s, passed_bytes = 0.0, 0
        first_byte_s: float | None = None

        def _accept(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
            self.began_s = self.began_s or (time.perf_counter() if self._is_open else 0.0)
            super()._accept(reader, writer)

        async def _pass_on(self, data: bytes, writer: asyncio.StreamWriter) -> None:
            self.passed_bytes += len(data)
            if self.passed_bytes > 20_000:  # More than all the handshakes and questions.
                self.first_byte_s = self.first_byte_s or time.perf_counter() - self.began_s
            await super()._pass_on(data, writer)

    async with site() as here:
        await here.publish("film", 2 * MB)
        seed, times_s = await here.seed("film", 2 * MB), []
        for turn in range(ROUNDS):
            gate = await here.enter(Stopwatch(seed.address))
            sub = await here.agent(f"sub{turn}", "--peer", str(gate.address), "--storage", "0")
            request = await sub.call(
                "get", name="film", target={"path": str(here.folder / "copy")}, patience_s=3600
            )
            gate.open()
            await sub.call("follow", request=request["id"], limit_s=60)
            times_s.append(gate.first_byte_s)
            sub.stop()
        print(f"first byte: {1000 * median(times_s):.0f} ms, at worst {1000 * max(times_s):.0f} ms")


async def idle(watched_s: float = 60) -> None:
    """Connected to its coordinator and to one peer."""
    async with site() as here:
        agent = await here.agent("idle", "--peer", str((await here.agent("peer")).address))
        await asyncio.sleep(5)
        process = psutil.Process(agent.child.pid)
        before_s = sum(process.cpu_times()[:2])
        await asyncio.sleep(watched_s)
        share = (sum(process.cpu_times()[:2]) - before_s) / watched_s
        print(f"idle: {process.memory_info().rss / MB:.0f} MB, {share:.2%} of a core")


async def large_store(segments: int = 50_000) -> None:
    """The segments are sparse files, which a start never reads. All are seeds, of 500 files."""
    for package in ("agent", "machine", "protocol", "sidehop"):  # As installing does.
        compileall.compile_dir(Path(__file__).parents[1] / package, quiet=1)
    async with site() as here, new_session() as session:
        (agent := await here.agent("large")).stop()
        (empty := await here.agent("empty")).stop()
        (here.folder / "asker").mkdir()
        asker = await enrol(here.folder / "asker", await here.token())
        here.coordinator.stop()
        digests, orders = [Random(at).randbytes(32) for at in range(segments)], {}
        for digest in digests:
            with (agent.folder / "segments" / digest.hex()).open("wb") as file:
                file.truncate(2 * MB)
        for at in range(0, segments, 100):
            manifest = Manifest(f"file{at}", 1, 200 * MB, 2 * MB, tuple(digests[at : at + 100]))
            orders[manifest.name] = SeedOrder(SignedManifest(wire.encode(manifest), b""), list(range(100)))
        with closing(SqliteJournal(agent.folder / "agent.db")) as journal:
            JournalTable(journal, "seeding", SeedOrder).commit(orders)
        times_s = defaultdict(list)
        for folder in [empty.folder, agent.folder] * ROUNDS:
            agent.stop()
            began_s = time.perf_counter()
            agent = await here.enter(Process("agent", folder, "--storage", "100GB"))
            times_s[folder].append(time.perf_counter() - began_s)
        status = await agent.call("status")
        assert status["seed"]["filled"] == segments
        link = HttpsPeerLink(
            FleetClient(session, asker.credentials.client_context()), lambda _: agent.address
        )
        await link.ask(status["id"], [])
        began_s = time.perf_counter()
        offers = await link.ask(status["id"], digests[:10])
        took_ms = 1000 * (time.perf_counter() - began_s)
        full_s = times_s[agent.folder]
        print(
            f"{segments:,} segments: ready in {median(full_s):.2f} s "
            f"({min(full_s):.2f} to {max(full_s):.2f}), with {peak_mb(agent):.0f} MB; "
            f"with none, in {median(times_s[empty.folder]):.2f} s"
        )
        print(
            f"a peer's question for ten of them takes {took_ms:.1f} ms, "
            f"and its answer {len(wire.encode(offers))} bytes"
        )


if __name__ == "__main__":
    parts = {
        one.__name__.replace("_", "-"): one
        for one in (transfer, memory, first_byte, idle, large_store, fleet)
    }
    if sys.argv[1:2] == ["--serve"]:
        serve_plainly(Path(sys.argv[2]), int(sys.argv[3]))
    elif not parts.keys() >= set(sys.argv[1:]):
        raise SystemExit(__doc__)
    else:
        for chosen in sys.argv[1:] or parts:
            asyncio.run(parts[chosen]())
