"""What each command prints, and how it turns down bad input."""

import asyncio
import json
import re
import signal
import subprocess
import sys

import aiohttp
import pytest
from aiohttp import web

from machine.network.web import listening
from sidehop.cli.local import client
from sidehop.cli.output import progress
from sidehop.demo.processes import SIDEHOP
from tests.support.real import LOOPBACK, made_up, sidehop

QUIET = "--discovery", "none", "--listen", "127.0.0.1:0"


async def test_a_day_in_the_life(fleet, monkeypatch):
    monkeypatch.chdir(made_up(fleet.folder / "home" / "taken", 1).parent)
    for name, size_bytes in (("été [b]1.txt", 10), ("empty", 0), ("taken", 5)):
        await fleet.run("publish", "coordinator", made_up(fleet.folder / name, size_bytes))
    await fleet.join("laptop", "--storage", "8MB", "--relay-only", "--label", "Zoë's\x1b laptop")

    assert "été [b]1.txt" in (await fleet.run("catalogue", "laptop")).out
    assert "10 B from the origin" in (await fleet.run("get", "laptop", "été [b]1.txt", "--wait", "0")).out
    assert (await fleet.run("get", "laptop", "empty", "-o", ".")).code == 0
    assert (await fleet.run("pin", "laptop", "film")).out == "film is pinned: 7.0 MB\n"
    assert "7.0 MB already here" in (await fleet.run("get", "laptop", "film")).out
    waiting = (await fleet.run("get", "laptop", "taken", "-o", "later", "--background", "--json")).json()
    assert "waiting 24h" in (await fleet.run("requests", "laptop")).out
    assert "is cancelled" in (await fleet.run("cancel", "laptop", waiting["id"])).out
    sizes = {path.name: path.stat().st_size for path in (fleet.folder / "home").iterdir()}
    assert sizes == {"été [b]1.txt": 10, "empty": 0, "film": 7_000_000, "taken": 1}

    shown = (await fleet.run("status", "laptop")).out
    assert "4 of 4 filled" in shown
    assert re.search("metered uplink +7.0 MB from the origin, .* of control\n +free uplink +nothing", shown)
    assert (await fleet.run("unpin", "laptop", "film")).out == "unpinned 1 file\n"
    device = (await fleet.run("status", "laptop", "--json")).json()["id"]
    assert (await fleet.run("revoke", "coordinator", device)).code == 0
    assert f"{device}  Zoë's laptop  revoked" in (await fleet.run("status", "coordinator")).out


async def test_bad_input_to_a_running_agent(fleet, monkeypatch):
    agent = await fleet.join("agent", "--storage", "2MB")
    monkeypatch.chdir(fleet.folder)
    for command, *words, phrase in [
        ("get", "flim", "did you mean 'film'"),
        ("get", "film", "already exists"),
        ("get", "../film", "cannot be a content name"),
        ("get", "film", "-o", "absent/film", "No such file"),
        ("get", "film", "-o", "absent/", "No such file"),
        ("get", "film", "-o", "film/inside", "in the way"),
        ("get", "film", "-o", "x" * 300, "too long"),
        ("get", "film", "-o", "x", "--wait", "999d", "longest wait"),
        ("pin", "film", "raise --storage"),
        ("unpin", "film", "not pinned"),
        ("cancel", "123", "no request"),
        ("publish", "film", "is the agent's folder"),
    ]:
        (await fleet.run(command, "agent", *words)).assert_refused(phrase)
    (await fleet.run("publish", "coordinator", "absent")).assert_refused("No such file")
    assert (await fleet.run("requests", "agent", "--json")).json() == {"requests": []}

    port = json.loads((agent.folder / "control.json").read_text())["port"]
    async with (
        aiohttp.ClientSession() as session,
        session.post(f"http://127.0.0.1:{port}/status") as response,
    ):
        assert response.status == 401
    assert not any(path.stat().st_mode & 0o077 for path in (agent.folder, agent.folder / "control.json"))


async def test_bad_input_at_start(fleet):
    agent = await fleet.join("agent")
    expired = (await fleet.run("invite", "coordinator", "--expires", "0")).out.strip()
    fresh = (await fleet.run("invite", "coordinator")).out.strip()
    new, used = ("--dir", fleet.folder / "new"), ("--listen", agent.address)
    for *words, phrase in [
        ("agent", "--dir", agent.folder, *QUIET, "another agent is running"),
        ("agent", *new, *QUIET, "has not joined"),
        ("agent", *new, *QUIET, "--join", expired, "expired"),
        ("agent", *new, "--discovery", "none", *used, "--join", fresh, "already in use"),
        ("coordinator", "--dir", fleet.folder / "second", *used, "already in use"),
        ("agent", "--dir", fleet.film / "below", *QUIET, "cannot use"),
    ]:
        (await asyncio.to_thread(sidehop, *words)).assert_refused(phrase)

    agent.child.kill()
    agent.child.wait()
    (await fleet.run("get", "agent", "film", "-o", fleet.folder / "x")).assert_refused("no agent is running")
    stopped = await fleet.run("status", "agent", "--json")
    assert (stopped.code, list(json.loads(stopped.out))) == (1, ["error"])


async def test_get_stops_following_a_dead_origin_and_the_request_stays(fleet, monkeypatch):
    monkeypatch.setattr(progress, "OUTAGE_LIMIT_S", 0.5)
    agent = await fleet.join("agent", "--storage", "0")
    output = "-o", fleet.folder / "out"
    await fleet.run("get", "agent", "film", *output, "--background")
    fleet.coordinator.stop()
    result = await fleet.run("get", "agent", "film", *output, "--wait", "0")
    assert result.code == 1
    assert "goes on in the background" in result.err.splitlines()[-1]
    assert not (fleet.folder / "out").exists()
    assert (await agent.call("status"))["open_requests"] == 1


@pytest.mark.parametrize(
    ("words", "phrase"),
    [
        ("emulate --policy best", "choose from uniform, static, paper"),
        ("emulate --patience 5", "--patience: '5' is not a duration"),
        ("emulate --patience 30d", "leaves no time for requests"),
        ("emulate --from 5d --until 2d", "leave nothing"),
        ("emulate --zipf nan", "--zipf cannot be nan"),
        ("emulate --nodes 1", "--nodes cannot be 1"),
        ("emulate --uplink-latency 15s", "from 0 to 5"),
        ("emulate --seed one", "whole numbers"),
        ("emulate --segment-size 5MB --until 4d", "from 1MB to 2MiB"),
        ("emulate --trace absent.txt", "No such file"),
        ("emulate --slot 3", "--slots"),
        ("demo absent.bin", "not a file"),
    ],
)
def test_bad_options(cli, words, phrase):
    cli(*words.split()).assert_refused(phrase)


def test_a_scenario_file_sets_options_and_the_command_line_overrides_it(cli, tmp_path):
    (tmp_path / "contacts").write_text("0 CONN a b up\n50 CONN a b down\n")
    (tmp_path / "asks").write_text("time,node,content\n10,a,film\n")
    scenario = (
        'trace = "contacts"\r\nrequests = "asks"\r\nideal_links = true\r\n'
        'policy = ["static"]\r\nseed = [4, 5]\r\nfrom = 0'
    )
    (tmp_path / "s.toml").write_text(scenario, encoding="utf-16")
    runs = cli("emulate", tmp_path / "s.toml", "--seed", "7", "--json").json()["runs"]
    assert [(run["policy"], run["seed"], run["offloaded"]) for run in runs] == [("static", 7, 1)]
    assert "means of 2 seeds" in cli("emulate", tmp_path / "s.toml").out
    (tmp_path / "s.toml").write_text('patiense = "2h"')
    cli("emulate", tmp_path / "s.toml").assert_refused("did you mean 'patience'")


async def test_an_agent_takes_its_options_from_a_file(fleet):
    (fleet.folder / "agent.toml").write_text(
        f'storage = "6MB"\nunmetered = true\npeer = ["{fleet.coordinator.address}"]'
    )
    status = await (await fleet.join("agent", "--config", fleet.folder / "agent.toml")).call("status")
    assert (status["quota_bytes"], status["metered"], status["peers"]) == (6_000_000, False, [])


@pytest.mark.parametrize(
    ("words", "loaded"),
    [(["agent", "--storage", "bad"], ["agent.agent"]), (["get", "a", "--wait", "bad"], [])],
)
def test_the_agent_loads_neither_numpy_nor_the_emulator_and_get_not_even_the_agent(words, loaded):
    probe = (
        f"import sys, sidehop.cli.main as cli; cli.run({words});"
        "print([name for name in ('agent.agent', 'numpy', 'emulator') if name in sys.modules])"
    )
    assert (
        subprocess.run([sys.executable, "-c", probe], capture_output=True, text=True).stdout == f"{loaded}\n"
    )


async def test_work_goes_on_after_its_command_is_interrupted(fleet):
    began, may_answer = asyncio.Event(), asyncio.Event()

    async def slow(request):
        began.set()
        await may_answer.wait()
        return web.Response(body=b"late")

    app = web.Application()
    app.router.add_get("/slow", slow)
    address = await fleet.enter(listening(app, LOOPBACK, abandon=True))
    words = "publish", "--dir", fleet.coordinator.folder, f"http://{address}/slow"
    terminal = await asyncio.create_subprocess_exec(*SIDEHOP, *words)
    await began.wait()
    terminal.send_signal(signal.SIGINT)
    assert await terminal.wait() == 130
    assert "slow" not in (await fleet.run("catalogue", "coordinator")).out
    may_answer.set()
    async with asyncio.timeout(30):
        while "slow" not in (await fleet.run("catalogue", "coordinator")).out:
            await asyncio.sleep(0.05)


async def test_status_does_not_hang_on_a_frozen_program(fleet, monkeypatch):
    monkeypatch.setitem(client._LIMITS_S, "status", 0.2)
    fleet.coordinator.child.send_signal(signal.SIGSTOP)
    try:
        (await fleet.run("status", "coordinator")).assert_refused("does not answer", code=1)
    finally:
        fleet.coordinator.child.send_signal(signal.SIGCONT)
