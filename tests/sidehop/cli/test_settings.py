"""Saved settings, on real agents."""

import asyncio
import json

import pytest

from sidehop.cli.settings.saved import read_saved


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

    pushed = tmp_path / 'a "b" \\ 100% é'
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
