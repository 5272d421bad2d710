"""Real processes on loopback, stopped and killed."""

import asyncio
import signal
import subprocess

import pytest

from sidehop.demo.gate import Gate
from sidehop.demo.processes import SIDEHOP
from tests.support.real import eventually


class Narrows(Gate):
    """Passes so many bytes and then holds the rest, which stops a transfer in the middle of a segment."""

    def __init__(self, target, limit_bytes):
        super().__init__(target)
        self.left_bytes = limit_bytes
        self.open()

    async def _pass_on(self, data, writer):
        self.left_bytes -= len(data)
        if self.left_bytes > 0:
            await super()._pass_on(data, writer)


@pytest.mark.parametrize("rescuer", ["seed", "origin"])
async def test_the_seed_is_killed_mid_segment_and_the_file_arrives_whole(fleet, rescuer):
    doomed = await fleet.join("doomed", "--relay-only")
    await fleet.run("pin", "doomed", "film")
    narrows = await fleet.enter(Narrows(doomed.address, 3_000_000))
    sub = await fleet.join("sub", "--storage", "0", "--peer", narrows.address)
    words = "film", "-o", fleet.folder / "out", "--json"
    assert (await fleet.run("get", "sub", *words, "--wait", "1h", "--background")).json()[
        "state"
    ] == "waiting"
    await eventually(lambda: narrows.left_bytes <= 0)
    doomed.child.kill()
    await sub.until("it lost the seed", lambda status: not status["peers"])
    assert not (fleet.folder / "out").exists()

    if rescuer == "seed":
        await fleet.join("second", "--relay-only", "--peer", sub.address)
        await fleet.run("pin", "second", "film", "--wait", "0")
        await sub.until("it had the file", lambda status: not status["open_requests"])
    else:
        await fleet.run("get", "sub", *words, "--wait", "0")

    (request,) = (await fleet.run("requests", "sub", "--json")).json()["requests"]
    assert (fleet.folder / "out").read_bytes() == fleet.film.read_bytes()
    assert request["bytes"]["seed"] + request["bytes"]["origin"] == 7_000_000
    assert (await sub.call("status"))["bytes"]["wasted"] == 0
    if rescuer == "origin":
        assert 2_000_000 < request["bytes"]["seed"] < 3_000_000
    else:
        assert request["bytes"]["origin"] == 0


async def test_a_request_outlives_its_terminal_and_a_killed_agent(fleet):
    seed = await fleet.join("seed", "--relay-only")
    await fleet.run("pin", "seed", "film")
    narrows = await fleet.enter(Narrows(seed.address, 5_000_000))
    sub = await fleet.join("sub", "--storage", "0", "--peer", narrows.address)
    words = ["get", "--dir", sub.folder, "film", "--wait", "1h", "-o", fleet.folder / "out"]
    terminal = await asyncio.create_subprocess_exec(*SIDEHOP, *words, stderr=subprocess.PIPE)
    while b"4.0 MB from seeds" not in (line := await terminal.stderr.readline()):
        assert line
    terminal.send_signal(signal.SIGINT)
    assert b"goes on in the background" in (await terminal.communicate())[1]
    sub.child.kill()
    sub.child.wait()

    await fleet.start("agent", "sub", "--storage", "0")
    request = (
        await fleet.run("get", "sub", "film", "--wait", "0", "-o", fleet.folder / "out", "--json")
    ).json()
    assert request["bytes"] == {"local": 0, "seed": 4_000_000, "relay": 0, "origin": 3_000_000}
    assert (fleet.folder / "out").read_bytes() == fleet.film.read_bytes()
    assert list(fleet.folder.glob(".sidehop*")) == []


async def test_peers_trade_while_the_coordinator_is_dead_and_it_catches_up(fleet):
    seed = await fleet.join("seed", "--unmetered")
    await seed.until("the plan had filled it", lambda status: status["seed"] == {"slots": 4, "filled": 4})
    sub = await fleet.join("sub", "--storage", "0", "--peer", seed.address)
    await sub.until("they met", lambda status: status["peers"])
    fleet.coordinator.child.kill()
    fleet.coordinator.child.wait()
    got = await fleet.run("get", "sub", "film", "-o", fleet.folder / "out", "--json")
    request = got.json()
    assert "goes by the catalogue as it was" in got.err
    assert request["bytes"]["seed"] == 7_000_000
    listed = (await fleet.run("catalogue", "sub", "--json")).json()
    assert ([entry["name"] for entry in listed["contents"]], listed["online"]) == (["film"], False)

    again = await fleet.start("coordinator", "coordinator", "--listen", fleet.coordinator.address)
    status = await again.until("it had heard", lambda status: status["bytes"]["seed"] == 7_000_000)
    assert [device["seed_slots"] for device in status["devices"]] == [4, 0]
    sub.child.terminate()
    assert await asyncio.to_thread(sub.child.wait) == 0
    assert not any("Traceback" in process.log.read_text() for process in (seed, sub, again))
