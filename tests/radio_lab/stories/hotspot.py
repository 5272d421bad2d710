"""Seed to relay to subscriber, by hotspots that are raised on demand."""

import re
import signal

from radio_lab.machines import until
from radio_lab.relaying import through_a_relay
from radio_lab.world import world

with world("seed", "relay", "subscriber") as (lab, seed, relay, subscriber):
    # NetworkManager would never go back to this network by itself.
    lab.home_network(relay, autoconnect="no")
    lab.start_agents(
        seed=["--direct", "hotspot"],
        relay=["--direct", "hotspot", "--relay-only"],
        subscriber=["--direct", "hotspot", "--storage", "0"],
    )

    def back_home():
        until("the relay is back on home", lambda: relay.wifi() == "home")
        until("the seed's hotspot is gone", lambda: "sidehop" not in seed.sh("nmcli connection"))
        assert "the hotspot" not in subscriber.log(), "it has met nobody with anything to offer"

    through_a_relay(lab, seed, relay, subscriber, after_pickup=back_home)
    until("the relay is back on home", lambda: relay.wifi() == "home")
    assert [device.log().count("hosting the hotspot") for device in lab.devices] == [1, 1, 0]
    # A guest tries the same hotspot again if its host took over 25 s to raise it, as on a busy machine.
    joined = [set(re.findall(r"joining the hotspot (\S+)", device.log())) for device in lab.devices]
    assert list(map(len, joined)) == [0, 1, 1]
    hosted = seed.log("nm")
    assert "'ieee80211w' value '0'" in hosted and " SAE" not in hosted, "a Pi could not host this"

    # It has kept its copy, and would need no link.
    for segment in (relay.folder / "segments").iterdir():
        segment.unlink()
    lab.fetch(relay)
    lab.meet(relay, seed)
    until("the relay is leaving home for a hotspot", lambda: "sidehop" in relay.sh("nmcli connection"))
    relay.signal("sidehop", signal.SIGKILL)
    until("the link has died with the agent", lambda: "sidehop" not in relay.sh("nmcli connection"))
    assert relay.wifi() == ""
    relay.start("--discovery", "none")
    until("the restarted agent has brought home back", lambda: relay.wifi() == "home")
