"""One real coordinator process under thousands of scripted devices, each with its own certificate.

The devices are not whole agents, which would not fit beside it. They send what an agent would: a hello,
an inventory, contacts, and for each request a lookup, a want and an outcome.
"""

import asyncio
import gc
import os
import resource
import time
from contextlib import closing, suppress
from itertools import accumulate
from pathlib import Path
from random import Random
from tempfile import TemporaryDirectory

import aiohttp
import psutil
import step_times
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from agent.adapters.https import FleetClient, new_session
from coordinator.adapters.authority import open_authority
from coordinator.fleet.devices import Fleet
from coordinator.schema import open_state
from machine.network.tls import Credentials, use_small_buffers
from protocol import identity, wire
from protocol.accounting import SourceBytes
from protocol.address import Address
from protocol.messages import from_agent, from_coordinator, list_hashes, report_entries
from protocol.messages.report_entries import Account, Contact, Outcome
from sidehop.demo.processes import SIDEHOP, Process

DEVICES = int(os.environ.get("DEVICES", "5000"))
POLICY = os.environ.get("POLICY", "adaptive")
PER_S = 100
CONTENTS, SLOTS, CIRCLE, STRANGERS = 1000, 10, 7, 8
OPEN_FOR_S = 10
PHASE_S = 20
PATIENCE_S = 86_400
AT_ONCE_S = 0.5

order_times_s: list[tuple[float, float]] = []
"""From a request to a relay's hearing of it, and how much of that passed before the order was made.

A request is named by the time at which it was due.
"""


class Device:
    def __init__(self, device: str, client: FleetClient) -> None:
        self.id, self.client, self.serial = device, client, 0
        self.seeds: dict[str, tuple[int, list[int], list[bytes]]] = {}
        self.is_online = False
        self.answers: asyncio.Queue[None] = asyncio.Queue()
        self.turn = asyncio.Lock()

    def held(self) -> list[bytes]:
        return [digest for _, _, digests in self.seeds.values() for digest in digests]

    async def send(self, *some: from_agent.FromAgent) -> None:
        for message in some:
            await self.socket.send_bytes(wire.encode(message))

    async def run(self, address: Address, after_s: float) -> None:
        """With an agent's back-off."""
        random, failures = Random(self.id), 0
        await asyncio.sleep(after_s)
        while True:
            with suppress(aiohttp.ClientError, OSError):
                self.socket = await self.client.socket(address, identity.COORDINATOR_NAME, "control")
                list_hash = list_hashes.seeding_hash((name, *file[:2]) for name, file in self.seeds.items())
                hello = from_agent.Hello(list_hash, [], list_hashes.inventory_hash(self.held()))
                await self.send(hello, from_agent.Capacity(SLOTS * 2_000_000, False, [], fills=True))
                async for frame in self.socket:
                    await self.take(wire.decode_any(frame.data, from_coordinator.FromCoordinator))
            failures, self.is_online = 1 if self.is_online else failures + 1, False
            await asyncio.sleep(min(60, 0.25 * 2**failures) * random.uniform(0.5, 1))

    async def take(self, message: from_coordinator.FromCoordinator) -> None:
        if isinstance(message, from_coordinator.Found):
            self.answers.put_nowait(None)
        elif isinstance(message, from_coordinator.RelayOrder):
            order_times_s.append(
                (time.perf_counter() - float(message.request), PATIENCE_S - message.patience_s)
            )
        elif isinstance(message, from_coordinator.Welcome):
            self.is_online = True
            await self.send(
                *[from_agent.InventoryChange(True, self.held(), [])] * (message.inventory == "all")
            )
        elif isinstance(message, from_coordinator.Seeding):
            before = set(self.held())
            self.seeds = {
                name: one
                for name, one in self.seeds.items()
                if not message.replace and name not in message.dropped
            }
            for order in message.orders:
                manifest = order.manifest.read()
                self.seeds[manifest.name] = (
                    manifest.version,
                    order.indexes,
                    [manifest.digests[at] for at in order.indexes],
                )
            await self.send(
                from_agent.InventoryChange(
                    False, list(set(self.held()) - before), list(before - set(self.held()))
                )
            )

    async def report(self, contacts: list[Contact], outcomes: list[Outcome]) -> None:
        self.serial += 1
        await self.send(from_agent.Report(self.serial, 0.0, contacts, outcomes, []))

    async def request(self, name: str, due_s: float, times_s: list[float]) -> None:
        """A second lookup follows the want, so its answer shows that the relays have been chosen."""
        async with self.turn:
            await self.send(from_agent.Lookup(1, name))
            await self.answers.get()
            want = from_agent.Want(repr(due_s), [report_entries.Missing(name, 1, [0])], PATIENCE_S)
            await self.send(want, from_agent.Lookup(2, name))
            await self.answers.get()
        times_s.append(time.perf_counter() - due_s)
        await asyncio.sleep(OPEN_FOR_S)
        account = Account(name, "get", OPEN_FOR_S, PATIENCE_S, 1, 0, None)
        await self.report([], [Outcome(want.request, [name], "done", SourceBytes(seed=100), account)])


def enrolled(folder: Path, session: aiohttp.ClientSession) -> list[Device]:
    authority, devices = open_authority(folder), []
    credentials = Credentials(
        authority.credentials.fleet_pem, folder.with_name("crt"), folder.with_name("key")
    )
    with closing(open_state(folder / "coordinator.db")) as database:
        members = Fleet(database, lambda: None)
        for _ in range(DEVICES):
            key = Ed25519PrivateKey.generate()
            credentials.key.write_bytes(identity.private_key_pem(key))
            credentials.certificate.write_bytes(identity.device_certificate(authority.key, key.public_key()))
            device = members.admit(identity.device_id(key.public_key()), "load")
            devices.append(Device(device.id, FleetClient(session, credentials.client_context())))
    return devices


async def all_online_s(devices: list[Device]) -> float:
    began_s = time.perf_counter()
    async with asyncio.timeout(600):
        while not all(device.is_online for device in devices):
            await asyncio.sleep(0.2)
    return time.perf_counter() - began_s


async def until_quiet(process: psutil.Process) -> None:
    while await asyncio.to_thread(process.cpu_percent, 1.5) > 10:
        pass


async def load(title: str, devices: list[Device], coordinator: Process) -> None:
    """Requests come on a schedule, and their time counts from it, whether or not others are answered."""
    random, weights = Random(title), list(accumulate(rank**-0.8 for rank in range(1, CONTENTS + 1)))
    times_s: list[float] = []
    order_times_s.clear()
    process, logged = psutil.Process(coordinator.child.pid), len(coordinator.log.read_text())
    began_s = due_s = time.perf_counter()
    before_s = sum(process.cpu_times()[:2])
    async with asyncio.TaskGroup() as requests:
        while (due_s := due_s + random.expovariate(PER_S)) < began_s + PHASE_S:
            await asyncio.sleep(due_s - time.perf_counter())
            name = f"library/{random.choices(range(CONTENTS), cum_weights=weights)[0]}"
            requests.create_task(random.choice(devices).request(name, due_s, times_s))
        busy = (sum(process.cpu_times()[:2]) - before_s) / PHASE_S
    longest = step_times.longest_ms(coordinator.log.read_text()[logged:])
    first_s = [heard_s for heard_s, made_s in order_times_s if made_s < AT_ONCE_S]
    later_s = [heard_s - made_s for heard_s, made_s in order_times_s if made_s >= AT_ONCE_S]
    print(f"{title}, at {busy:.0%} of a core, with a longest step of {longest}:")
    print(f"  {len(times_s):,} requests answered: {spread(times_s)}")
    print(f"  {len(first_s):,} first orders heard, from the request: {spread(first_s or [0])}")
    print(f"  {len(later_s):,} revised orders heard, from the revision: {spread(later_s or [0])}")
    print(f"  both, from the request: {spread([one for one, _ in order_times_s] or [0])}", flush=True)


def write_segment(path: Path, text: str) -> None:
    """A whole one: the plan goes by bytes, so every device would seed all of a library of small files."""
    path.write_text(text)
    os.truncate(path, 2_000_000)


def spread(times_s: list[float]) -> str:
    p50, p99, worst = (1000 * sorted(times_s)[int(share * (len(times_s) - 1))] for share in (0.5, 0.99, 1))
    return f"median {p50:.0f} ms, p99 {p99:.0f} ms, worst {worst:.0f} ms"


async def fleet() -> None:
    use_small_buffers()
    SIDEHOP[-2:] = [step_times.__file__]
    resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)
    with TemporaryDirectory() as scratch:
        (folder := Path(scratch, "hub")).mkdir()
        (library := Path(scratch, "library")).mkdir()
        for number in range(CONTENTS):
            write_segment(library / str(number), str(number))
        async with new_session() as session:
            devices, random = enrolled(folder, session), Random(1)
            async with Process("coordinator", folder, "--policy", POLICY) as coordinator:
                process, address = psutil.Process(coordinator.child.pid), coordinator.address
                running = [
                    asyncio.create_task(device.run(address, at / 115)) for at, device in enumerate(devices)
                ]
                await all_online_s(devices)
                for at, device in enumerate(devices):
                    peers = devices[at - at % CIRCLE :][:CIRCLE] * 3 + random.sample(devices, STRANGERS)
                    await device.report(
                        [Contact(peer.id, -random.uniform(60, 3 * 86_400), 60) for peer in peers], []
                    )
                await coordinator.call("publish_path", source=str(library), name=None)
                await until_quiet(process)
                gc.disable()  # A pause here would be counted against the coordinator.
                await load("steady", devices, coordinator)
                write_segment(library / "0", "news")
                await coordinator.call("publish_path", source=str(library / "0"), name="news", hint=5000)
                await load("while it replans", devices, coordinator)
                await until_quiet(process)
                print(
                    f"the new file has {sum('news' in one.seeds for one in devices)} seeds; "
                    f"{process.memory_info().rss / 1e6:.0f} MB",
                    flush=True,
                )
                gc.enable()
                coordinator.child.kill()
            began_s = time.perf_counter()
            async with Process(
                "coordinator", folder, "--policy", POLICY, "--listen", str(address)
            ) as coordinator:
                ready_s = time.perf_counter() - began_s
                print(
                    f"killed, it is ready in {ready_s:.0f} s, "
                    f"and all are back {await all_online_s(devices):.0f} s later",
                    flush=True,
                )
                gc.disable()
                await load("after that", devices, coordinator)
                for task in running:
                    task.cancel()
            assert "Traceback" not in coordinator.log.read_text()
