"""`setup` with Windows's own registry and pythonw.exe."""

import subprocess
from urllib.request import urlopen

from sidehop.cli.local.client import LocalClient
from sidehop.demo.processes import Process
from sidehop.startup.launching import status_when_ready
from tests.support.real import sidehop
from tests.support.systems import needs_wine

pytestmark = needs_wine


def login_commands():
    import winreg

    with winreg.CreateKey(winreg.HKEY_CURRENT_USER, r"Software\Microsoft\Windows\CurrentVersion\Run") as key:
        return {winreg.EnumValue(key, index)[1] for index in range(winreg.QueryInfoKey(key)[1])}


async def test_setup_starts_the_agent_and_so_does_its_entry_at_the_next_login(tmp_path, cli):
    folder, before = tmp_path / "Zoë's 课 & more", login_commands()
    async with Process("coordinator", tmp_path / "coordinator") as coordinator:
        token = cli("invite", "--dir", coordinator.folder).out.strip()
        options = "--listen", "127.0.0.1:0", "--discovery", "none", "--storage", "30MB"
        try:
            done = sidehop("setup", "--dir", folder, "--join", token, *options, "--json").json()
            with urlopen(done["url"]) as page:
                assert b"<title>" in page.read()
            assert cli("settings", "--dir", folder, "--storage", "40MB").code == 0

            LocalClient(folder, "agent").stop()
            (command,) = login_commands() - before
            at_login = subprocess.Popen(command)
            status = status_when_ready(folder, "agent", lambda: at_login.poll() is not None)
            assert (status["id"], status["quota_bytes"]) == (done["id"], 40_000_000)
        finally:
            undone = cli("setup", "--dir", folder, "--undo", "--json")
    assert undone.json()["removed"] == done["files"]
    assert at_login.wait(60) == 0
    assert login_commands() == before
    assert "Traceback" not in (folder / "agent.log").read_text("utf-8")
