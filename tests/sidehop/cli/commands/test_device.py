"""`doctor`, `peers` and `service`, and an agent on a machine with no radios."""

import json
import re
import shlex
import shutil
import subprocess
import sys
import time
from pathlib import Path

import pytest

from protocol.errors import BadInput
from sidehop.cli.local import state_folder
from sidehop.cli.main import build_app
from sidehop.cli.options.agent import DEFAULTS, AgentOptions
from sidehop.doctor.bluetooth import check_bluez_version, check_kernel, check_rfkill
from sidehop.doctor.device import check_clock, check_disk
from sidehop.startup.service import check_is_visible

linux_only = pytest.mark.skipif(
    sys.platform != "linux", reason="on other systems this would use the real radio"
)


@pytest.fixture(autouse=True)
def no_system_bus(monkeypatch, tmp_path):
    monkeypatch.setenv("DBUS_SYSTEM_BUS_ADDRESS", f"unix:path={tmp_path}/absent")


async def examine(fleet, name, *options):
    result = await fleet.run("doctor", name, "--json", *options)
    checks = {check["name"]: check for check in json.loads(result.out)["checks"]}
    assert all(bool(check["fix"]) != check["ok"] for check in checks.values())
    assert result.code == (not all(check["ok"] for check in checks.values()))
    return {name: check["found"] for name, check in checks.items() if not check["ok"]}


@linux_only
async def test_with_no_bluetooth_the_agent_says_so_once_and_carries_on(fleet):
    seed = await fleet.join("seed", "--unmetered")
    sub = await fleet.join("sub", "--discovery", "ble", "--peer", seed.address, "--storage", "0")
    await fleet.run("pin", "seed", "film")
    received = await fleet.run("get", "sub", "film", "-o", fleet.folder / "copy", "--json")
    assert received.json()["bytes"]["seed"] == 7_000_000
    await sub.until("it had tried several times", lambda status: status["radio"]["blind_s"] > 3.5)
    assert sub.log.read_text().count("bluetoothd is not running") == 1

    assert re.search(
        r"bluetooth +cannot hear others\ncould not hear for +\ds", (await fleet.run("status", "sub")).out
    )
    listing = (await fleet.run("peers", "sub")).out
    assert f"on the network  yes: {seed.address}\nnote: bluetoothd is not running" in listing
    (peer,) = (await fleet.run("peers", "sub", "--json")).json()["peers"]
    assert peer["id"] == (await seed.call("status"))["id"]
    assert await examine(fleet, "sub") == {"bluetooth adapter": "bluetoothd is not running"}


@linux_only
async def test_doctor_names_what_is_wrong(fleet):
    failed = await examine(
        fleet, "new", "--listen", fleet.coordinator.address, "--storage", "900TB", "--direct", "adhoc"
    )
    assert list(failed) == ["bluetooth adapter", "wifi modes", "port", "coordinator", "disk"]
    assert "already in use" in failed["port"] and "has not joined" in failed["coordinator"]
    assert not (fleet.folder / "new").exists()

    agent = await fleet.join("agent")
    assert await examine(fleet, "agent") == {}, "it does not use Bluetooth"
    await fleet.run("revoke", "coordinator", (await agent.call("status"))["id"])
    assert "revoked" in (await examine(fleet, "agent"))["coordinator"]
    fleet.coordinator.stop()
    assert "connection refused" in (await examine(fleet, "agent"))["coordinator"]


def test_known_bad_kernels_and_bluez():
    kernels = [
        "6.12.93+rpt-rpi-v8",
        "6.18.34-v8+",
        "6.18.36+rpt-rpi-2712",
        "6.12.93-amd64",
        "6.12.9+rpt-rpi-v8",
    ]
    assert [check_kernel(release).ok for release in kernels] == [False, False, True, True, True]
    versions = {minor: check_bluez_version(f"usb:v1D6Bp0246d05{minor:02X}").ok for minor in (50, 66, 87, 88)}
    assert versions == {50: False, 66: True, 87: False, 88: True}
    assert check_bluez_version("bluetooth:v004Cp0000d0557").ok


@pytest.mark.parametrize(
    ("switches", "fix"),
    [
        (["bluetooth 1 0"], "rfkill unblock bluetooth"),
        (["bluetooth 1 1"], "wireless switch"),
        (["bluetooth 1 0", "bluetooth 0 0"], None),
        (["wlan 1 1"], None),
    ],
)
def test_rfkill(switches, fix, tmp_path):
    for number, switch in enumerate(switches):
        (tmp_path / f"rfkill{number}").mkdir()
        for name, value in zip(("type", "soft", "hard"), switch.split(), strict=True):
            (tmp_path / f"rfkill{number}" / name).write_text(value + "\n")
    check = check_rfkill("rfkill", "bluetooth", tmp_path)
    assert (check.ok, check.fix) == (True, None) if fix is None else fix in check.fix


def test_the_clock_and_the_disk(monkeypatch, tmp_path):
    monkeypatch.setattr(time, "time", lambda: 1.8e9)
    assert check_clock(1.8e9 + 20).ok and check_clock(None).ok
    assert "3h behind" in check_clock(1.8e9 + 3 * 3600).found
    monkeypatch.setattr(time, "time", lambda: 86_400.0)
    assert "1970-01-02" in check_clock(None).found
    (tmp_path / "file").touch()
    assert "cannot write" in check_disk(tmp_path / "file" / "below", 0).found


@pytest.mark.parametrize(
    "words",
    [
        "--discovery wifi|choose ble, mdns",
        "--discovery ble,none|choose ble, mdns",
        "--discovery mdns --direct hotspot|add ble",
        "--scan-for 1s|at least 2s",
        "--scan-for 30s|cannot scan for 30s in every 20s",
        "--scan-every 10m --contact-gap 1h|to 2m",
        "--scan-every 60s|--contact-gap at least 2m",
        "--rssi-floor 70|from -120 to 0",
        "--wifi-channel 52|choose 1 to 13",
        "--direct mesh|adhoc",
    ],
)
def test_bad_radio_options(cli, tmp_path, words):
    options, phrase = words.split("|")
    cli("agent", "--dir", tmp_path / "agent", *options.split()).assert_refused(phrase)
    cli("service", "install", "--dry-run", *options.split()).assert_refused(phrase)
    assert not (tmp_path / "agent").exists()


def service_files(cli, *options):
    files = cli("service", "install", *options, "--dry-run", "--json").json()["files"]
    return {Path(path).suffix: text for path, text in files.items()}


@linux_only
def test_the_unit_gives_the_agent_exactly_the_options_and_only_the_rights_that_they_need(cli, tmp_path):
    odd = "wl 'a\" $HOME %h ; \\"
    (tmp_path / "pi.toml").write_text('storage = "8GB"\npeer = ["[fe80::1%eth0]:1", "b:2"]\nrssi-floor = -70')
    files = service_files(
        cli, "--config", tmp_path / "pi.toml", "--direct", "adhoc", "--wifi-interface", odd, "--unmetered"
    )
    command = re.search("ExecStart=(.*)", files[".service"])[1]
    assert not set("%$") & set(command.replace("%%", "").replace("$$", ""))
    words = shlex.split(command.replace("%%", "%").replace("$$", "$"))
    assert build_app().parse_args(words[4:])[1].kwargs["options"] == AgentOptions(
        storage="8GB",
        peer=["[fe80::1%eth0]:1", "b:2"],
        rssi_floor=-70,
        direct="adhoc",
        wifi_interface=odd,
        unmetered=True,
    )
    at_default = service_files(cli, "--unmetered=false", "--battery-floor", DEFAULTS.battery_floor)
    words = shlex.split(re.search("ExecStart=(.*)", at_default[".service"])[1])
    given = build_app().parse_args(words[4:])[1].kwargs["options"].given
    assert given == {"unmetered": False, "battery_floor": DEFAULTS.battery_floor}, "they override saved ones"
    assert ".rules" in files and ".rules" not in service_files(cli)
    cli("service", "install", "--dry-run", "--wifi-interface", "a\nUser=root").assert_refused(
        "control characters"
    )


@pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="needs systemd-analyze")
@pytest.mark.parametrize("words", [(), ("coordinator", "--patience", "3h")])
def test_systemd_finds_the_unit_sound_and_hardened(cli, tmp_path, words):
    unit = tmp_path / "sidehop.service"
    unit.write_text(service_files(cli, *words)[".service"])
    for words in (["verify"], ["security", "--offline=true", "--threshold=20"]):
        done = subprocess.run(["systemd-analyze", *words, unit], capture_output=True, text=True)
        assert (done.returncode, "sidehop.service" in done.stderr) == (0, False), done.stdout + done.stderr


@linux_only
def test_an_installation_that_the_service_could_not_read_is_refused():
    check_is_visible(Path("/opt/sidehop"))
    with pytest.raises(BadInput, match="/opt/sidehop"):
        check_is_visible(Path("/usr"), Path("/home/pi/venv"))


async def test_commands_find_the_service_when_the_user_runs_no_agent(fleet, cli, monkeypatch):
    agent = await fleet.join("service")
    monkeypatch.setattr(state_folder, "SERVICE_FOLDER", agent.folder)
    monkeypatch.setattr(state_folder.platformdirs, "user_state_path", lambda *_, **__: fleet.folder / "own")
    monkeypatch.setattr(state_folder, "SERVICE_UNIT", fleet.folder / "unit")
    cli("status").assert_refused("own/agent", code=1)
    (fleet.folder / "unit").touch()
    assert cli("status", "--json").json()["listen"] == str(agent.address)


def test_nothing_that_only_unix_has_is_on_the_agents_path():
    """With no module of ours able to import one, every command that a laptop uses still loads."""
    probe = """
import builtins, importlib
real = builtins.__import__
def guarded(name, importer=None, *rest, **options):
    if (importer or {}).get("__name__", "").startswith(("agent.", "machine.", "protocol.", "sidehop.")):
        assert name.partition(".")[0] not in ("dbus_fast", "fcntl", "grp", "pwd", "resource", "termios"), name
    return real(name, importer, *rest, **options)
builtins.__import__ = guarded
for command in "agent doctor peers service settings setup".split():
    importlib.import_module(f"sidehop.cli.commands.device.{command}")
for command in "content.get content.pin fleet.status".split():
    importlib.import_module(f"sidehop.cli.commands.{command}")
"""
    done = subprocess.run([sys.executable, "-c", probe], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
