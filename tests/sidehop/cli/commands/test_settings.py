"""Saved settings, on real agents."""

import asyncio
import json
import os
import subprocess
import sys

import pytest

from sidehop.cli.settings.saved import read_saved
from tests.support.systems import IS_WINDOWS


async def ask(fleet, command, *words):
    done = await fleet.run(command, "laptop", "--json", *words)
    return json.loads(done.out)


@pytest.mark.long
async def test_settings_apply_at_once_outlast_restarts_and_are_never_lost_in_silence(fleet, tmp_path):
    agent = await fleet.join("laptop", "--cellular-budget", "50MB", "--upload-cap", "1GB")
    assert (await fleet.run("pin", "laptop", "film")).code == 0
    assert "the pins here take" in (await ask(fleet, "settings", "--storage", "1MB"))["error"]
    changed = await ask(fleet, "settings", "--storage", "9MB", "--upload-cap", "2GB", "--relay-only")
    assert "cellular_budget" in changed["overridden"] and "upload_cap" not in changed["overridden"]
    assert changed["at_next_start"] == ["relay_only"]
    assert not (await ask(fleet, "settings", "--unmetered"))["values"]["detect_metered"]
    status = await ask(fleet, "status")
    assert (status["quota_bytes"], status["uploads"]["limit_bytes"]) == (9e6, 2e9) and not status["metered"]
    await agent.__aexit__(None, None, None)

    assert "the pins here take" in (await ask(fleet, "settings", "--storage", "1MB"))["error"]
    await fleet.start("agent", "laptop", "--storage", "1GB")
    status = await ask(fleet, "status")
    assert (status["quota_bytes"], status["uploads"]["limit_bytes"], status["cellular"]) == (1e9, 2e9, None)
    assert [(one["setting"], one["is_by_flag"]) for one in status["loosened_limits"]] == [
        ("cellular_budget", False),
        ("storage", True),
    ]
    assert "`sidehop settings --cellular-budget 50MB`" in status["problems"][0]
    assert "is still saved" in status["loosened_limits"][1]["fix"]
    checks = (await ask(fleet, "doctor"))["checks"]
    assert [check["ok"] for check in checks if check["name"] == "limits"] == [False, True]
    await ask(fleet, "settings", "--cellular-budget", "50MB")
    status = await ask(fleet, "status")
    assert not status["problems"] and status["cellular"]["spent_bytes"] == 7e6

    await asyncio.wait_for(ask(fleet, "leave", "--yes"), 30)
    assert not (tmp_path / "laptop").exists()


def test_settings_are_saved_and_cleared_with_no_agent_running(cli, tmp_path):
    def settings(*words):
        return cli("settings", "--dir", tmp_path / "agent", *words)

    pushed = tmp_path / ("a 'b' 100% é" if IS_WINDOWS else 'a "b" \\ 100% é')
    assert settings("--unmetered", "--battery-floor", 5, "--accept-pushes", pushed).code == 0
    assert settings("--detect-metered", "--peer", "127.0.0.1:9", "--clear", "battery-floor").code == 0
    saved = {"accept_pushes": str(pushed), "detect_metered": True, "peer": ["127.0.0.1:9"]}
    for mistake in ("--storage=lots", "--battery-floor=101", "--clear=storge", "--kind=access-point"):
        assert settings(mistake).code == 2
    assert read_saved(tmp_path / "agent") == saved

    (tmp_path / "agent" / "settings.toml").write_text('cellular-budget = "lots"')
    assert "settings.toml" in cli("agent", "--dir", tmp_path / "agent", "--discovery=none").err
    assert settings("--clear", "all").code == 0
    assert read_saved(tmp_path / "agent") == {}


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_that_notepad_has_saved_is_read_and_kept(cli, tmp_path, encoding):
    assert cli("settings", "--dir", tmp_path / "agent", "--no-early").code == 0
    text = '# école\r\nCellular_Budget = "1 GB"\r\nbattery-floor = 5\r\n'
    (tmp_path / "agent" / "settings.toml").write_bytes(text.encode(encoding))
    assert cli("settings", "--dir", tmp_path / "agent", "--storage", "1GB").code == 0
    assert read_saved(tmp_path / "agent") == {"cellular_budget": "1 GB", "battery_floor": 5, "storage": "1GB"}


@pytest.mark.long
@pytest.mark.skipif(sys.platform != "linux", reason="other systems' file names do not follow the locale")
def test_a_saved_folder_that_the_locale_cannot_spell_gets_one_line(cli, tmp_path):
    assert cli("settings", "--dir", tmp_path / "agent", "--accept-pushes", tmp_path / "école").code == 0
    command = sys.executable, "-m", "sidehop", "settings", "--dir", tmp_path / "agent"
    ascii_only = os.environ | {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    done = subprocess.run(command, env=ascii_only, capture_output=True)
    assert done.returncode == 2 and b"use a UTF-8 one" in done.stderr
