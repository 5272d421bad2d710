"""The lab's machines: each has a network namespace, and a system bus with real daemons on it."""

import ctypes
import io
import json
import os
import signal
import subprocess
import time
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path

from protocol.errors import SidehopError
from sidehop.cli.local.client import LocalClient
from sidehop.cli.main import run

LOGS = Path("/run/lab")
SHIM = f"{os.environ['WORK']}/own_adapter.so"
HAS_NEW_BLUEZ = os.environ["BLUEZ"] == "new"
BLUETOOTHD = ["/usr/libexec/bluetooth/bluetoothd"]
if HAS_NEW_BLUEZ:
    _ROOT = f"{os.environ['WORK']}/debian-13"
    _LIBRARIES = f"{_ROOT}/usr/lib/x86_64-linux-gnu"
    BLUETOOTHD = [f"{_LIBRARIES}/ld-linux-x86-64.so.2", "--library-path", _LIBRARIES, _ROOT + BLUETOOTHD[0]]

# A read-only /sys tells NetworkManager not to wait for udev.
_NETWORK_MANAGER = """
for folder in /run/NetworkManager /var/lib/NetworkManager /etc/NetworkManager/system-connections; do
    mkdir -p $folder && mount -t tmpfs -o mode=700 tmpfs $folder
done
mount -o remount,ro,bind /sys
cat >/run/NetworkManager/lab.conf <<END
[main]
plugins=keyfile
auth-polkit=false
dns=none
[keyfile]
unmanaged-devices=interface-name:wwan0
END
exec NetworkManager --debug --config=/run/NetworkManager/lab.conf --config-dir=/nonexistent
"""

_running = set()


def say(text):
    print(f"{time.monotonic():5.0f} s  {text}")


def until(what, holds, limit_s=240):
    """The first true value of `holds()`."""
    began_s, last = time.monotonic(), None
    while time.monotonic() < began_s + limit_s:
        assert all(process.poll() is None for process in _running), [
            one.args for one in _running if one.poll()
        ]
        try:
            if last := holds():
                say(f"{what} (after {time.monotonic() - began_s:.0f} s)")
                return last
        except (SidehopError, subprocess.CalledProcessError) as error:
            last = error
        time.sleep(1)
    raise AssertionError(f"not in {limit_s} s: {what} ({last})")


def sh(command):
    return subprocess.run(["sh", "-ec", command], stdout=subprocess.PIPE, text=True, check=True).stdout


class Machine:
    role = "agent"

    def __init__(self, name):
        self.name = name
        self.folder = Path("/var/tmp", name)
        self.namespace = f"/run/netns/{name}"
        self.processes = {}
        self.inside = [
            "ip",
            "netns",
            "exec",
            name,
            "env",
            f"DBUS_SYSTEM_BUS_ADDRESS=unix:path=/run/{name}.bus",
        ]
        sh(f"ip netns add {name}; ip -n {name} link set lo up")

    def sh(self, command, check=True):
        done = subprocess.run([*self.inside, "sh", "-ec", command], capture_output=True, text=True)
        if check and done.returncode:
            raise subprocess.CalledProcessError(done.returncode, f"{command}: {done.stderr}")
        return done.stdout

    def spawn(self, what, *command, inside=None):
        with (LOGS / f"{self.name}-{what}.log").open("ab") as log:
            command = [*(self.inside if inside is None else inside), *command]
            self.processes[what] = subprocess.Popen(command, stdout=log, stderr=log)
        _running.add(self.processes[what])

    def signal(self, what, number):
        self.processes[what].send_signal(number)
        if number in (signal.SIGKILL, signal.SIGTERM):
            _running.remove(self.processes[what])
            return self.processes[what].wait(60)
        return None

    def log(self, what="sidehop"):
        return (LOGS / f"{self.name}-{what}.log").read_text()

    def start(self, *options):
        self.spawn("sidehop", "sidehop", self.role, "--dir", self.folder, *options)

    def stop(self):
        if self.processes.get("sidehop") in _running:
            assert self.signal("sidehop", signal.SIGTERM) == 0

    def cli(self, *words):
        """A command's JSON. It runs in this process, since each start of Python takes the guest 10 s."""
        with (
            self._in_namespace(),
            redirect_stdout(io.TextIOWrapper(io.BytesIO())) as out,
            redirect_stderr(io.StringIO()),
        ):
            code = run([*map(str, words), "--dir", str(self.folder), "--json"])
            document = json.loads(out.buffer.getvalue())
        assert code == 0, document
        return document

    def call(self, operation):
        with self._in_namespace():
            return LocalClient(self.folder, self.role).call(operation, object)

    def status(self):
        return self.call("status")

    def _in_namespace(self):
        return _Namespace(self.namespace)


class Operator(Machine):
    role = "coordinator"


class Device(Machine):
    def __init__(self, name, number, adapters=None):
        super().__init__(name)
        self.number = number
        self.wlan = f"wlan{number}"
        self.adapters = adapters or str(number)

    def boot(self):
        sh(f"iw phy phy{self.number} set netns name {self.name}")
        self.sh(
            'dbus-daemon --system --address="$DBUS_SYSTEM_BUS_ADDRESS" --fork --nopidfile >/dev/null 2>&1'
        )
        self.start_bluetoothd()
        self.spawn("wpa", "wpa_supplicant", "-u")
        self.spawn("nm", "sh", "-ec", _NETWORK_MANAGER)

    def start_bluetoothd(self):
        """Outside the namespace, because Bluetooth sockets exist only in the first one."""
        own = [f"LD_PRELOAD={SHIM}", f"OWN_ADAPTERS={self.adapters}"]
        self.spawn("bluetoothd", *BLUETOOTHD, "-n", inside=[*self.inside[4:], *own])

    @property
    def id(self):
        return self.status()["id"]

    def wifi(self):
        """The name of the connection that its Wi-Fi is up on, or ""."""
        state, name = self.sh(f"nmcli -g GENERAL.STATE,GENERAL.CONNECTION device show {self.wlan}").split(
            "\n"
        )[:2]
        return name if state.startswith("100") else ""

    def wifi_mode(self):
        return self.sh(f"iw dev {self.wlan} info").partition("\ttype ")[2].split()[0]

    def received_bytes(self, interface):
        return int(self.sh(f"cat /sys/class/net/{interface}/statistics/rx_bytes"))

    def is_discovering(self):
        return "Discovering: yes" in self.sh("bluetoothctl show")

    def radio(self):
        return self.status()["radio"]

    def hears(self, other):
        return other.id in self.status()["peers"]

    def doctor(self, options=""):
        checks = json.loads(self.sh(f"sidehop doctor --json --dir {self.folder} {options}", check=False))[
            "checks"
        ]
        return {check["name"]: check for check in checks}


class _Namespace:
    def __init__(self, path):
        self._path = path

    def __enter__(self):
        self._home = os.open("/proc/thread-self/ns/net", os.O_RDONLY)
        self._enter(os.open(self._path, os.O_RDONLY))

    def __exit__(self, *_):
        self._enter(self._home)

    @staticmethod
    def _enter(descriptor):
        assert ctypes.CDLL(None).setns(descriptor, 0) == 0
        os.close(descriptor)
