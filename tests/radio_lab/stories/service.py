"""`sidehop service install`, under real systemd, D-Bus policy and polkit."""

import json
import os
import signal
from pathlib import Path

from radio_lab.machines import SHIM, Device, sh, until
from radio_lab.world import FILM_BYTES, QUICK, world


class Helper(Device):
    """The guest itself, with the distribution's own units."""

    def __init__(self):
        sh("ip link set lo up")
        self.name, self.number, self.wlan, self.inside = "helper", 0, "wlan0", []
        self.processes = {}
        self.folder, self.namespace = Path("/var/lib/sidehop"), "/proc/1/ns/net"

    def boot(self):
        for path, text in {
            "/run/systemd/system/bluetooth.service.d/lab.conf": (
                f"[Service]\nEnvironment=LD_PRELOAD={SHIM} OWN_ADAPTERS=0\n"
            ),
            "/run/systemd/system/NetworkManager.service.d/lab.conf": "[Service]\nReadOnlyPaths=/sys\n",
            "/etc/NetworkManager/conf.d/lab.conf": "[keyfile]\nunmanaged-devices=interface-name:wwan0\n",
        }.items():
            Path(path).parent.mkdir(parents=True, exist_ok=True)
            Path(path).write_text(text)
        # As on systems that keep BlueZ for root and one group, so that the installed policy is needed.
        policy = Path("/etc/dbus-1/system.d/bluetooth.conf")
        assert 'context="default"' in policy.read_text()
        policy.write_text(policy.read_text().replace('context="default"', 'user="root"'))
        sh("systemctl daemon-reload; systemctl start --no-block bluetooth NetworkManager")

    def log(self):
        return sh("journalctl --quiet -u sidehop")


def main_pid():
    return int(sh("systemctl show --value -p MainPID sidehop"))


with world(Helper(), "seed") as (lab, helper, seed):
    lab.home_network(helper, autoconnect="no")
    lab.start_agents(seed=["--direct", "hotspot"])
    seed.cli("pin", "film", "--wait", "0")

    token = lab.invite()
    print(sh(f"sidehop service install --join {token} --storage 50MB --direct hotspot {' '.join(QUICK)}"))
    assert sh("systemctl is-enabled sidehop") == "enabled\n"
    assert token not in sh("systemctl cat sidehop")
    process = Path(f"/proc/{main_pid()}/status").read_text()
    assert (
        "Uid:\t0\t" not in process and "CapBnd:\t0000000000000000" in process and "NoNewPrivs:\t1" in process
    )
    print(sh("systemd-analyze security --threshold=20 sidehop | tail -1"))
    until("the service advertises", lambda: helper.radio()["advertising"])
    checks = json.loads(helper.sh("sidehop doctor --json", check=False))["checks"]
    assert all(check["ok"] for check in checks) and len(checks) > 10, checks

    arrived = lab.fetch(helper, "/srv/sidehop/film")
    lab.meet(helper, seed)
    assert arrived() == {"seed": FILM_BYTES}
    until("the helper is back on home", lambda: helper.wifi() == "home")

    identity, killed = helper.id, main_pid()
    os.kill(killed, signal.SIGKILL)
    until("systemd has restarted the agent", lambda: main_pid() not in (0, killed) and helper.id == identity)

    print(sh("sidehop service uninstall"))
    assert main_pid() == 0 and not Path("/etc/polkit-1/rules.d/49-sidehop.rules").exists()
    helper.sh("sidehop status", check=False)
    print(sh("sidehop service install --storage 0"))
    assert (helper.id, helper.status()["quota_bytes"]) == (identity, 0)
