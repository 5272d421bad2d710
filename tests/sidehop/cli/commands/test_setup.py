"""`sidehop setup`, each system's login entry, and shell completion."""

import asyncio
import json
import plistlib
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from protocol import __version__
from protocol.errors import BadInput
from sidehop.cli.local.client import LocalClient
from sidehop.startup import background
from sidehop.startup.login_entries import DesktopAutostart, LaunchAgent, RunKey, UserUnit

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="elsewhere this would change the real login")

ODD = """my "agent" 100%h $HOME `id` 'x' \\ é"""


@pytest.fixture(autouse=True)
def home(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    monkeypatch.setenv("XDG_CONFIG_HOME", str(tmp_path / "home" / "config"))
    monkeypatch.setattr(UserUnit, "is_possible", lambda *_: False)  # The radio lab has the real one.
    return tmp_path / "home"


@pytest.fixture
def python(tmp_path):
    """At an odd path. It prints its arguments, one a line."""
    path = tmp_path / f"{ODD} python"
    path.write_text('#!/bin/sh\nprintf "%s\\n" "$@"\n')
    path.chmod(0o700)
    return str(path)


def printed(*command):
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout.splitlines()


@pytest.mark.long
async def test_setup_joins_saves_and_starts_and_can_be_repeated_and_undone(fleet, home):
    async def ask(command, *words):
        return json.loads((await fleet.run(command, ODD, "--json", *words)).out)

    token = (await fleet.run("invite", "coordinator")).out.strip()
    quiet = "--join", token, "--discovery", "none", "--listen"
    client = LocalClient(fleet.folder / ODD, "agent")
    try:
        assert "in use" in (await ask("setup", *quiet, str(fleet.coordinator.address)))["error"]
        first = await ask("setup", *quiet, "127.0.0.1:0", "--cellular-budget", "5MB")
        assert (await ask("setup", "--no-early"))["id"] == first["id"]
        assert (await ask("status"))["cellular"]["limit_bytes"] == 5e6
        assert first["url"].startswith("http://")
        (entry,) = home.rglob("*.desktop")
        assert first["files"] == [str(entry)] and token not in entry.read_text()
        assert __version__ in (await fleet.run("devices", "coordinator")).out

        assert (await ask("setup", "--undo"))["removed"] == [str(entry)]
        assert not client.folder.is_running() and not entry.exists()
        assert (await ask("setup", "--undo"))["removed"] == []
        assert (await ask("setup"))["id"] == first["id"]
        await ask("leave", "--yes")
        assert not entry.exists() and not client.folder.path.exists()
    finally:
        client.stop()


@pytest.mark.long
async def test_setup_over_an_agent_that_noted_no_limits_says_which_it_loses(fleet):
    agent = await fleet.join("old", "--cellular-budget", "50MB")
    saved = "--discovery", "none", "--listen", "127.0.0.1:0", "--upload-cap", "1GB"
    assert (await fleet.run("settings", "old", *saved)).code == 0
    (agent.folder / "last-limits.json").unlink()  # As release 0.1.0 leaves its folder.
    try:
        done = await fleet.run("setup", "old", "--json")
        assert "`sidehop settings --cellular-budget 50.0MB`" in done.err and "upload-cap" not in done.err
    finally:
        await asyncio.to_thread(LocalClient(agent.folder, "agent").stop)


def test_a_mistake_sets_nothing_up(cli, tmp_path, home):
    for words, phrase in {
        ("--join", "nonsense"): "invite",
        ("--storage", "lots"): "not a size",
        ("--undo", "--unmetered"): "--undo",
        (): "--join",
    }.items():
        cli("setup", "--dir", tmp_path / "agent", "--discovery", "none", *words).assert_refused(phrase)
    assert not home.exists() and not (tmp_path / "agent" / "settings.toml").exists()


@pytest.mark.skipif(not shutil.which("gio"), reason="needs GLib's gio")
def test_a_desktop_runs_the_autostart_entry_with_its_paths_as_they_are(tmp_path, python):
    (entry := DesktopAutostart(tmp_path / ODD, python)).add()
    assert printed("gio", "launch", entry.path) == ["-P", "-m", background.__name__, str(tmp_path / ODD)]


@pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="needs systemd-analyze")
def test_systemd_finds_the_user_unit_sound(tmp_path, python):
    (text,) = UserUnit(tmp_path / ODD, python).contents().values()
    (unit := tmp_path / "sidehop-agent.service").write_text(text)
    done = subprocess.run(["systemd-analyze", "verify", unit], capture_output=True, text=True)
    assert (done.returncode, unit.name in done.stderr) == (0, False), done.stderr


def test_the_launch_agent_has_terminal_run_a_script_that_keeps_the_paths(tmp_path, python, home):
    (entry := LaunchAgent(tmp_path / ODD, python)).add()
    job = plistlib.loads(entry.path.read_bytes())
    assert entry.path == home / "Library" / "LaunchAgents" / f"{job['Label']}.plist" and job["RunAtLoad"]
    *opening, script = job["ProgramArguments"]
    assert opening[-2:] == ["-a", "Terminal"] and printed(script)[-1] == str(tmp_path / ODD)
    entry.remove()
    assert not entry.exists() and not any((tmp_path / ODD).iterdir())


def test_windows_gets_a_line_with_no_console_or_a_refusal():
    def line(folder):
        return next(iter(RunKey(Path(folder), r"C:\Jo Li\python.exe").contents().values()))

    assert line(r"C:\5% a") == rf'"C:\Jo Li\pythonw.exe" -P -m {background.__name__} "C:\5% a"'
    for folder in ("C:\\" + "a" * 250, r"C:\%HOME%"):
        with pytest.raises(BadInput):
            line(folder)


def test_the_log_of_an_agent_in_the_background_is_bounded(tmp_path, monkeypatch):
    monkeypatch.setattr(background, "MAX_LOG_BYTES", 100)
    for number in range(200):
        print(number, file=background.LogFile(tmp_path))
    assert sum(path.stat().st_size for path in tmp_path.iterdir()) < 210
    assert "199" in (tmp_path / "agent.log").read_text()


@pytest.mark.long
@pytest.mark.skipif(not shutil.which("bash"), reason="needs bash")
def test_bash_completes_commands_options_and_choices(cli, tmp_path):
    (script := tmp_path / "sidehop.bash").write_text(cli("completion", "bash").out)

    def completed(*words):
        press_tab = 'source "$0"; COMP_WORDS=(sidehop "$@"); COMP_CWORD=$#; _sidehop; echo "${COMPREPLY[*]}"'
        return set(printed("bash", "-c", press_tab, script, *words)[0].split())

    assert completed("set") == {"setup", "settings"}
    assert completed("setup", "--cell") == {"--cellular-budget"}
    assert completed("agent", "--direct", "") == {"none", "adhoc", "hotspot"}
    assert completed("service", "install", "coordinator", "--pat") == {"--patience"}
