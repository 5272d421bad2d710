"""The longest step of a large coordinator's loop, for each thing that it does.

    python benchmarks/loop_steps.py              # FILES=10000 for a tenth of the files, rows and segments
    POLICY=paper python benchmarks/loop_steps.py

The coordinator, its database and the folder are real. Its devices are handlers with no socket, and the
large file is made of invented digests. Planning is held back, but for one whole renewal.
"""

import asyncio
import gc
import os
import resource
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from pathlib import Path
from random import Random
from tempfile import TemporaryDirectory
from unittest.mock import patch

import msgspec
from msgspec.structs import replace
from step_times import time_steps

from coordinator.adapters.pacing import keep_pauses_short
from coordinator.adapters.run import Service, running_coordinator
from coordinator.admin import change_catalogue, revoke
from coordinator.connection import ConnectionHandler
from coordinator.content.catalogue import Draft
from coordinator.dashboard.metrics import metrics_text
from coordinator.dashboard.overview import overview
from coordinator.policies.names import POLICIES
from coordinator.record.files import files_by_name, folder_status
from coordinator.record.status import coordinator_status
from coordinator.scheduling import in_turns
from coordinator.settings import CoordinatorSettings
from protocol import wire
from protocol.accounting import SourceBytes
from protocol.address import Address
from protocol.messages import from_agent, report_entries
from protocol.messages.in_ranges import CapacityIn, InventoryIn, ReportIn, SentByAgent, WantIn
from protocol.messages.report_entries import Account, Outcome

FILES = int(os.environ.get("FILES", "100000"))
DEVICES = int(os.environ.get("DEVICES", "5000"))
POLICY = os.environ.get("POLICY", "adaptive")
SEEDERS = 2
"""Devices with room for the whole folder. The others have room for one of its files."""

steps_s: list[float] = []


class Nowhere:
    def send(self, frame: bytes) -> None: ...

    def hang_up(self) -> None: ...


@asynccontextmanager
async def measured(title: str) -> AsyncIterator[None]:
    await asyncio.sleep(0)
    steps_s.clear()
    began_s = time.process_time()
    yield
    await asyncio.sleep(0)
    longest = ", ".join(f"{1000 * one:.0f}" for one in sorted(steps_s, reverse=True)[:4]) or "under 10"
    print(f"{title:<28}{time.process_time() - began_s:6.2f} s of CPU; longest, ms: {longest}", flush=True)


async def connect(service: Service, device: str, free_bytes: int = 30) -> ConnectionHandler:
    handler = ConnectionHandler(
        service.coordinator, service.coordinator.fleet.admit(device, "load"), Nowhere()
    )
    hello = from_agent.Hello(b"", [], b"", unpacks=True, pages=[])
    for message in (hello, from_agent.Capacity(free_bytes, False, []), from_agent.Subscribe({"site/": b""})):
        await in_turns(handler.take(wire.encode(message)))
    return handler


async def answers(service: Service, handler: ConnectionHandler, names: list[str]) -> None:
    outcome = Outcome("r", names, "done", SourceBytes(seed=1), Account("site", "get", 1, 60, FILES, 0, None))
    index = service.coordinator.listings.index
    whole = {key: [0, len(page.digests)] for key, page in index.pages.items() if len(page.files) > 1}
    messages: dict[str, SentByAgent] = {
        "Subscribe": from_agent.Subscribe({"site": b""}),
        "Browse": from_agent.Browse(1, ""),
        "Lookup of the folder": from_agent.Lookup(1, "site"),
        "Lookup of a wrong name": from_agent.Lookup(1, names[7] + "x"),
        "Want of the large file": from_agent.Want(
            "f", [report_entries.Missing("film", 1, [*range(FILES // 10)])], 600
        ),
        "Want of the folder": from_agent.Want(
            "r", [report_entries.Missing(name, 1, [0]) for name in names], 600
        ),
        "its outcome": from_agent.Report(1, 0.0, [], [outcome], []),
        "its pages": from_agent.PagesChange(list(whole), []),
        "Want of it, by ranges": WantIn(from_agent.Want("s", [], 600), whole),
        "its outcome, by ranges": ReportIn(
            from_agent.Report(2, 0.0, [], [replace(outcome, request="s", names=[])], []), [whole], []
        ),
        "an inventory of it": InventoryIn(from_agent.InventoryChange(True, [], []), whole, {}),
        "a pin of it": CapacityIn(from_agent.Capacity(30 * FILES, False, []), whole),
        "the pin's end": from_agent.Capacity(30 * FILES, False, []),
    }
    for title, message in messages.items():
        frame = wire.encode(message)
        async with measured(title):
            await in_turns(handler.take(frame))
            await asyncio.sleep(0.05)
    coordinator = service.coordinator
    async with measured("their receipts"):
        while coordinator.history.receipts._waiting:
            await asyncio.sleep(0.1)
    for title, steps in {
        "status": coordinator_status(coordinator, ""),
        "dashboard": overview(coordinator, ""),
        "demand": coordinator.demand.rates(),
    }.items():
        async with measured(title):
            msgspec.json.encode(await in_turns(steps))
    async with measured("metrics"):
        await in_turns(metrics_text(coordinator))
    async with measured("files"):
        await in_turns(files_by_name(coordinator, ""))
        await in_turns(folder_status(coordinator, "site/"))
    async with measured("forgetting"):
        await in_turns(coordinator.demand.forget_old())
        await in_turns(coordinator.history.forget_old())
    async with measured("revoke"):
        revoke(coordinator, f"d{DEVICES - 1}")


async def run(service: Service, site: Path) -> None:
    coordinator, publisher, random = service.coordinator, service.publisher, Random(1)
    index = coordinator.listings.index
    names = [f"site/{number // 1000}/page-{number}.html" for number in range(FILES)]
    for name in names:
        (path := site.parent / name).parent.mkdir(parents=True, exist_ok=True)
        path.write_text(name)
    with patch.object(coordinator._stepper, "start"):
        handlers = [
            await connect(service, f"d{at}", 30 * (FILES if at < SEEDERS else 1)) for at in range(DEVICES)
        ]
        for title in ("publish", "republish"):
            async with measured(title):
                await publisher.publish_path(site, None)
        film = Draft("film", FILES * 200_000, tuple(random.randbytes(32) for _ in range(FILES // 10)))
        async with measured("publish the large file"):
            await in_turns(change_catalogue(coordinator, [film], []))
        with coordinator.database as database:
            database.executemany(
                "INSERT INTO demand VALUES (?, ?, ?, ?)",
                [(f"d{at % DEVICES}", str(at), random.choice(names), time.time()) for at in range(5 * FILES)],
            )
        await answers(service, handlers[0], names)
    async with measured("a replan"):
        coordinator.replan_now()
        while coordinator._stepper.is_busy:
            await asyncio.sleep(0.1)
    with patch.object(coordinator._stepper, "start"):
        async with measured("a hello, holding it all"):
            await in_turns(handlers[0].take(wire.encode(from_agent.Hello(b"", [], pages=[*index.pages]))))
        async with measured("tidy"):
            await publisher.tidy()
        async with measured("a full garbage collection"):
            gc.collect()
        async with measured("withdraw"):
            await publisher.withdraw("site")
        async with measured("a new device's hello"):
            await connect(service, "new")
    print(f"peak memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1000} MB")


async def main() -> None:
    with TemporaryDirectory() as scratch:
        (folder := Path(scratch, "hub")).mkdir()
        loopback = Address("127.0.0.1", 0)
        async with running_coordinator(
            folder, CoordinatorSettings(POLICIES[POLICY], records_s=86_400), loopback, loopback
        ) as service:
            await run(service, Path(scratch, "site"))


if __name__ == "__main__":
    keep_pauses_short()
    time_steps(steps_s.append)
    asyncio.run(main())
