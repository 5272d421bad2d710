"""`sidehop service install`, under real systemd, D-Bus policy and polkit, and the service's way back."""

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


def keep_password_in_keyring():
    """As far as NetworkManager can tell: it has none, and nmcli gives it one for this activation."""
    Path("/run/password").write_text("802-11-wireless-security.psk:home-passphrase\n")
    sh("nmcli connection modify home wifi-sec.psk-flags agent-owned")
    sh("nmcli connection up home passwd-file /run/password")


with world(Helper(), "seed") as (lab, helper, seed):
    lab.home_network(helper, autoconnect="no")
    keep_password_in_keyring()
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

    arrived = lab.fetch(helper, "/srv/sidehop/film")
    lab.meet(helper, seed)
    checks = json.loads(helper.sh("sidehop doctor --json", check=False))["checks"]
    (failed,) = [check for check in checks if not check["ok"]]
    assert "keyring" in failed["found"] and len(checks) > 10, checks
    assert "advert interval" in [check["name"] for check in checks], "this is Debian 12's bluetoothd"
    assert until("its advert is up", lambda: lab.air.dongles["helper"].advert_intervals_ms) == [1280]
    assert any("keyring" in problem for problem in helper.radio()["problems"]), helper.radio()
    assert helper.wifi() == "home" and "joining the hotspot" not in helper.log()

    sh("nmcli connection modify home wifi-sec.psk-flags none wifi-sec.psk home-passphrase")
    until("the helper is leaving home for a hotspot", lambda: "sidehop" in sh("nmcli connection"))
    lab.set_home_in_range(False)
    assert arrived() == {"seed": FILM_BYTES}
    until(
        "its first try at going back has failed",
        lambda: "failed for connection 'home'" in sh("journalctl --quiet -u NetworkManager"),
    )
    lab.set_home_in_range(True)
    until("the helper is back on home", lambda: helper.wifi() == "home")
    until("it has no problem left", lambda: not helper.radio()["problems"])

    identity, killed = helper.id, main_pid()
    os.kill(killed, signal.SIGKILL)
    until("systemd has restarted the agent", lambda: main_pid() not in (0, killed) and helper.id == identity)

    print(sh("sidehop service uninstall"))
    assert main_pid() == 0 and not Path("/etc/polkit-1/rules.d/49-sidehop.rules").exists()
    helper.sh("sidehop status", check=False)
    print(sh("sidehop service install --storage 0"))
    assert (helper.id, helper.status()["quota_bytes"]) == (identity, 0)
