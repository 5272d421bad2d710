"""`sidehop setup` under a user's real systemd, in a fleet whose coordinator is a service."""

import json
import os
import signal
import subprocess
from pathlib import Path

from radio_lab.machines import LOGS, say, sh, until

from sidehop.cli.local.client import LocalClient

UID = 4321
FOLDER = Path("""/home/student/my "agent" 100%h $HOME 'x' \\ é""")
UNITS = Path("/home/student/.config/systemd/user")


def as_student(*words, check=True):
    identity = ["setpriv", f"--reuid={UID}", f"--regid={UID}", "--clear-groups"]
    environment = {"HOME": "/home/student", "XDG_RUNTIME_DIR": f"/run/user/{UID}", "PATH": os.environ["PATH"]}
    return subprocess.run(
        [*identity, *words], env=environment, stdout=subprocess.PIPE, text=True, check=check, cwd="/"
    ).stdout


def student(*words, check=True):
    answer = json.loads(as_student("sidehop", *words, "--dir", FOLDER, "--json", check=check))
    say(f"{words[0]}: {str(answer)[:300]}")
    return answer


def log_in():
    """What user@.service does, which would need logind."""
    sh(
        f"install -d -m 700 -o student /run/user/{UID}; "
        f"systemd-run --unit=student --uid=student --setenv=XDG_RUNTIME_DIR=/run/user/{UID} "
        "-p Type=notify -p Delegate=yes -p KillMode=mixed -p TimeoutSec=300 /lib/systemd/systemd --user"
    )


def status():
    return LocalClient(FOLDER, "agent").call("status", dict)


def main_pid(unit):
    return int(as_student("systemctl", "--user", "show", "--value", "-p", "MainPID", unit))


try:
    sh(f"ip link set lo up; useradd --create-home --uid {UID} student")
    print(sh("sidehop service install coordinator --listen 127.0.0.1:7420 --patience 3h"))
    assert sh("systemctl is-enabled sidehop-coordinator") == "enabled\n"
    print(sh("systemd-analyze security --threshold=20 sidehop-coordinator | tail -1"))
    Path("/var/tmp/film").write_bytes(os.urandom(100_000))
    print(sh("sidehop publish /var/tmp/film"))
    token = sh("sidehop invite").strip()
    log_in()

    options = "--discovery", "none", "--no-browser", "--cellular-budget", "5MB"
    done = student("setup", "--join", token, "--listen", "127.0.0.1:7421", *options)
    (unit,) = map(Path, done["files"])
    assert unit.parent == UNITS and token not in unit.read_text()

    killed = main_pid(unit.name)
    os.kill(killed, signal.SIGKILL)
    until("systemd has restarted the agent", lambda: main_pid(unit.name) not in (0, killed))
    sh("systemctl stop student")
    log_in()
    agent = until("a new login has started the agent", status)
    assert (agent["id"], agent["cellular"]["limit_bytes"], agent["problems"]) == (done["id"], 5e6, [])

    assert student("setup", "--undo")["removed"] == [str(unit)]
    assert main_pid(unit.name) == 0 and not list(UNITS.rglob("*.service"))
    print(sh("sidehop service uninstall coordinator"))
    assert "Traceback" not in sh("journalctl --quiet")
    (LOGS / "passed").touch()
finally:
    sh(f"journalctl --quiet >{LOGS}/journal.log")
    say("the end")
