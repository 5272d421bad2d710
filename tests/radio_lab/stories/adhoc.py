"""Seed to relay to subscriber, in an ad-hoc cell."""

import signal

from radio_lab.machines import until
from radio_lab.relaying import through_a_relay
from radio_lab.world import world

with world("seed", "relay", "subscriber") as (lab, seed, relay, subscriber):
    lab.home_network(subscriber)
    lab.start_agents(
        seed=["--direct", "adhoc"],
        relay=["--direct", "adhoc", "--relay-only"],
        subscriber=["--direct", "adhoc", "--storage", "0"],
    )
    until(
        "all are in the cell",
        lambda: all("in the ad-hoc cell on" in one.radio()["direct"] for one in lab.devices),
    )
    assert {device.wifi_mode() for device in lab.devices} == {"IBSS"}

    through_a_relay(lab, seed, relay, subscriber)
    (peer,) = subscriber.cli("peers")["peers"]
    assert (peer["id"], peer["reachable"], peer["how"][:7]) == (relay.id, "yes", "[fe80::")

    subscriber.signal("sidehop", signal.SIGKILL)
    until("the subscriber is back on home, with its agent dead", lambda: subscriber.wifi() == "home")
    seed.stop()
    until("the seed has left the cell", lambda: "sidehop" not in seed.sh("nmcli connection"))
