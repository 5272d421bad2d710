"""Two agents with one key, and the things that only look like that."""

import json
import shutil

import pytest
from msgspec.structs import replace

from agent.requests.request import Target
from agent.settings import AgentSettings
from agent.uplink.control_link import CLONED
from coordinator.connection import ConnectionHandler
from coordinator.dashboard.overview import overview
from coordinator.scheduling import finish
from protocol import wire
from protocol.errors import Unreachable
from protocol.messages.from_agent import Hello, InventoryChange
from protocol.messages.from_coordinator import Cloned, Probe
from protocol.units import DAY_S
from tests.faults.test_properties import DeafConnection
from tests.formats.programs import Programs
from tests.formats.test_release_agent import old  # noqa: F401
from tests.support.story import story


def run_as(s, name, *, is_old=False):
    """Another agent whose uplink has the key of `pi`. Returns what it hears."""
    agent, heard = s.world.enrol(name, AgentSettings(0)), []
    s.world.modems[name]._device, send = "pi", agent.control.send
    agent.control.received.connect(heard.append)
    if is_old:
        agent.control.send = lambda one: send(
            replace(one, answers_probes=False) if isinstance(one, Hello) else one
        )
    s.wait(120)
    return heard


def is_reported(s):
    devices = finish(overview(s.world.coordinator, "")).status.devices
    return any("more than one agent" in problem for device in devices for problem in device.problems)


@pytest.mark.parametrize("gone", [0, 1])
@pytest.mark.parametrize("is_old", [False, True])
def test_clones_are_told_and_settle_and_the_one_that_stays_carries_on(is_old, gone, caplog):
    with story() as s:
        s.world.coordinator.fleet.admit("pi", "pi")
        s.publish(film=1)
        names = ["one", "two"]
        heard = [run_as(s, name, is_old=is_old) for name in names]
        assert is_reported(s) and [s[name].control.is_cloned for name in names] == [not is_old] * 2
        before = list(map(len, heard))
        for _ in range(20):
            s.wait(301)
            assert is_reported(s) and [s[name].control.is_online for name in names] == [False, True]
        assert list(map(len, heard)) == before and caplog.text.count("more than one agent") == 1
        if is_old:
            assert not any(isinstance(one, Probe | Cloned) for one in heard[0] + heard[1])
        else:
            with pytest.raises(Unreachable, match="leave --here-only"):
                s.do(s["one"].get("film", Target("film"), 0))
        s.world.stop_agent(names.pop(gone))
        s.wait(120)
        assert not is_reported(s) and s[names[0]].control.is_online and not s[names[0]].control.is_cloned


def test_a_box_of_clones_are_all_told_and_one_is_served():
    with story() as s:
        s.world.coordinator.fleet.admit("pi", "pi")
        for name in (names := list("abcdefg")):
            run_as(s, name)
        assert all(s[name].control.is_cloned for name in names)
        assert [name for name in names if s[name].control.is_online] == ["b"]


@pytest.mark.parametrize("is_old", [False, True])
def test_restarts_dead_connections_and_late_frames_raise_no_alarm(is_old, caplog):
    with story() as s:
        device = s.world.coordinator.fleet.admit("pi", "pi")
        for _ in range(10):
            dead = ConnectionHandler(s.world.coordinator, device, DeafConnection())
            dead.receive(wire.encode(Hello(b"", [], answers_probes=not is_old)))
            if "one" in s.world.agents:
                s.wait(120)  # That hello came late, and its connection never closes.
            else:
                run_as(s, "one", is_old=is_old)
            assert s["one"].control.is_online
        dead = ConnectionHandler(s.world.coordinator, device, DeafConnection())
        s.world.stop_agent("one")
        s.wait(1)
        dead.receive(wire.encode(Hello(b"", [])))
        s.world.start_agent("one")
        s.wait(1)
        dead.receive(wire.encode(InventoryChange(True, [], [])))
        s.wait(DAY_S)
        assert s["one"].control.is_online and not dead.has_place
        assert "more than one agent" not in caplog.text and CLONED not in caplog.text


def start_clones(new, agents):
    new.start("coordinator", "hub")
    agents.start("agent", "one", "--join", new.ask("hub", "invite")["token"])
    agents.stop("one")
    shutil.copytree(new.root / "one", new.root / "two")
    for name in ("one", "two"):
        agents.start("agent", name)
    new.until("hub", lambda status: status["devices"][0]["problems"])
    assert all(
        "more than one agent" in text
        for text in (new.run("devices", "--dir", new.root / "hub"), new.log("hub"))
    )


@pytest.mark.long
def test_real_clones_are_told_and_the_remedy_leaves_two_members(tmp_path, cli):
    with Programs(tmp_path, cli=cli) as new:
        start_clones(new, new)
        for name in ("one", "two"):
            new.until(name, lambda status: status["problems"] == [CLONED])
            code, out, _ = new.in_own_process("doctor", "--json", "--dir", tmp_path / name)
            (check,) = [check for check in json.loads(out)["checks"] if check["name"] == "identity"]
            assert (
                code == 1
                and not check["ok"]
                and "leave --here-only" in check["fix"]
                and CLONED in new.log(name)
            )
        cli("leave", "--dir", tmp_path / "two").assert_refused("--here-only")
        new.ask("two", "leave", "--here-only")
        new.stop("two")
        new.start("agent", "two", "--join", new.ask("hub", "invite")["token"])
        for name in ("one", "two"):
            new.until(name, lambda status: status["online"] and not status["problems"])
        assert [(one["online"], one["problems"]) for one in new.ask("hub", "devices")["devices"]] == [
            (True, [])
        ] * 2


@pytest.mark.long
def test_clones_of_a_released_agent_are_reported_and_neither_can_erase_the_other(old, tmp_path, cli):  # noqa: F811
    with Programs(tmp_path, cli=cli) as new:
        start_clones(new, old)
        assert old.in_own_process("leave", "--dir", tmp_path / "one")[0] == 1
        assert not new.ask("hub", "devices")["devices"][0]["revoked"]
        old.stop("one", "two")
        assert "malformed" not in old.log("one") + old.log("two")
