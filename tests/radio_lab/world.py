"""A coordinator and some devices, with verbs for what happens to them."""

import os
from contextlib import contextmanager
from itertools import combinations
from pathlib import Path

from radio_lab.air import Air
from radio_lab.machines import LOGS, Device, Machine, Operator, say, sh, until

FILM_BYTES = 5_000_000
CONTROL_BYTES = 200_000
"""Far more than a story's control traffic, and far less than one segment."""
START_S = 600
"""On a busy host, three agents that start together take over four minutes."""
COORDINATOR = "198.51.100.1"
QUICK = ("--scan-for", "6s", "--scan-every", "10s", "--contact-gap", "30s")
"""More scanning than by default, and contacts that end sooner, which keeps the stories short."""

_ROUTER = """network={
    ssid="home"
    psk="home-passphrase"
    key_mgmt=WPA-PSK
    proto=RSN
    pairwise=CCMP
    group=CCMP
    mode=2
    frequency=2412
}"""


class World:
    def __init__(self, devices):
        self.devices = devices
        self.air = Air()
        self._options = {}
        self._reaches_home = True
        self.film = Path("/var/tmp/film")
        self.film.write_bytes(os.urandom(FILM_BYTES))
        self.operator = Operator("operator")
        self.operator.sh(f"ip address add {COORDINATOR}/32 dev lo")
        self.operator.start("--listen", f"{COORDINATOR}:7420")
        sh(f"modprobe hci_vhci; modprobe mac80211_hwsim radios={len(devices) + 1}")
        sh("mountpoint -q /sys/kernel/debug || mount -t debugfs debugfs /sys/kernel/debug")
        self._set_wifi_ranges()
        for device in devices:
            self.air.plug(device.name, f"00:BB:00:00:00:0{device.number + 1}")
            self._give_uplink(device)
            device.boot()
        until("the coordinator is ready", self.operator.status)
        self.operator.cli("publish", self.film)

    def invite(self):
        return self.operator.cli("invite")["token"]

    def start_agents(self, scans=QUICK, **options):
        devices = [device for device in self.devices if device.name in options]
        for device in devices:
            self._options[device.name] = *scans, *options[device.name]
            device.start("--join", self.invite(), *self._options[device.name])
        for device in devices:
            until(f"{device.name} advertises", lambda one=device: one.radio()["advertising"], START_S)

    def meet(self, one, other):
        self.air.in_range.add(frozenset((one.name, other.name)))
        self._set_wifi_ranges()
        until(f"{one.name} and {other.name} hear each other", lambda: one.hears(other) and other.hears(one))

    def part(self, one, other):
        self.air.in_range.remove(frozenset((one.name, other.name)))
        self._set_wifi_ranges()
        until(f"{one.name} and {other.name} have parted", lambda: not (one.hears(other) or other.hears(one)))

    def home_network(self, *devices, autoconnect="yes"):
        """An access point named home, with these devices on it."""
        router, radio = Machine("router"), len(self.devices)
        sh(f"iw phy phy{radio} set netns name router")
        Path("/run/router.conf").write_text(_ROUTER)
        router.spawn("wpa", "wpa_supplicant", "-i", f"wlan{radio}", "-c", "/run/router.conf")
        for device in devices:
            add = (
                f"nmcli connection add type wifi ifname {device.wlan} con-name home ssid home "
                f"autoconnect {autoconnect} wifi-sec.key-mgmt wpa-psk wifi-sec.psk home-passphrase "
                f"ipv4.method manual ipv4.addresses 192.0.2.{device.number + 10}/24 ipv6.method disabled"
            )
            until(f"{device.name} knows home", lambda device=device, add=add: device.sh(add))
        for device in devices:
            until(f"{device.name} is on home", lambda device=device: device.sh("nmcli connection up home"))

    def set_home_in_range(self, is_in_range):
        self._reaches_home = is_in_range
        self._set_wifi_ranges()

    def fetch(self, device, output="copy"):
        """Ask for the film. Returns a function that waits for it, and gives the bytes by source."""
        output = device.folder / output
        request = device.cli("get", "film", "-o", output, "--wait", "2h", "--background")["id"]

        def state():
            return next(found for found in device.call("requests") if found["id"] == request)

        def arrived():
            until(f"{device.name} has the film", lambda: state()["state"] == "done", 400)
            assert output.read_bytes() == self.film.read_bytes()
            assert device.received_bytes("wwan0") < CONTROL_BYTES
            return {source: size for source, size in state()["bytes"].items() if size}

        return arrived

    def cut_uplink(self, *devices):
        """For good. The agent is restarted, so that it need not wait for its connection to time out."""
        for device in devices:
            device.stop()
            device.sh("ip link delete wwan0")
            device.start(*self._options[device.name])
        for device in devices:
            until(f"{device.name} advertises again", lambda one=device: one.radio()["advertising"], START_S)

    def _give_uplink(self, device):
        """A link of its own, with no route but to the coordinator, which forwards nothing."""
        own = f"198.51.100.{device.number + 10}"
        device.sh(f"ip link add wwan0 type veth peer name to-{device.name} netns operator")
        self.operator.sh(f"ip link set to-{device.name} up; ip route add {own} dev to-{device.name}")
        device.sh(f"ip link set wwan0 up; ip address add {own} peer {COORDINATOR} dev wwan0")

    def _set_wifi_ranges(self):
        """Two radios hear each other if their groups share a bit. The router has one with each device."""
        groups = [0] * (len(self.devices) + 1)
        for bit, (one, other) in enumerate(combinations(range(len(groups)), 2)):
            names = frozenset(device.name for device in self.devices if device.number in (one, other))
            if (len(names) == 1 and self._reaches_home) or names in self.air.in_range:
                groups[one] |= 1 << bit
                groups[other] |= 1 << bit
        for radio, group in enumerate(groups):
            Path(f"/sys/kernel/debug/ieee80211/phy{radio}/hwsim/group").write_text(str(group))


@contextmanager
def world(*devices):
    """Each is a name, or a `Device`. The story has passed if it leaves this context with clean logs."""
    devices = [Device(one, number) if isinstance(one, str) else one for number, one in enumerate(devices)]
    try:
        lab = World(devices)
        yield lab, *devices
        for machine in (lab.operator, *devices):
            machine.stop()
            assert "Traceback" not in machine.log(), machine.log()
        (LOGS / "passed").touch()
    finally:
        sh(f"journalctl --quiet >{LOGS}/journal.log")
        say("the end")
