"""The story that each kind of direct link must carry."""

import signal

from radio_lab.machines import until
from radio_lab.world import CONTROL_BYTES, FILM_BYTES


def through_a_relay(lab, seed, relay, subscriber, after_pickup=lambda: None):
    """The subscriber never hears the seed, and the relay's bluetoothd is killed on the way."""
    seed.cli("pin", "film", "--wait", "0")
    lab.meet(relay, subscriber)
    lab.part(relay, subscriber)
    arrived = lab.fetch(subscriber)
    until("the coordinator picks the relay", lambda: relay.status()["relay"]["watching"] == 3)

    lab.meet(relay, seed)
    until("the relay carries the film", lambda: relay.status()["relay"]["filled"] == 3, 400)
    assert relay.received_bytes("wwan0") < CONTROL_BYTES
    after_pickup()
    lab.part(relay, seed)

    until("the relay is scanning", relay.is_discovering)
    relay.signal("bluetoothd", signal.SIGKILL)
    until("the relay knows that it is blind", lambda: not relay.radio()["scanning"])
    relay.start_bluetoothd()

    lab.meet(relay, subscriber)
    assert arrived() == {"relay": FILM_BYTES}
    assert subscriber.received_bytes(subscriber.wlan) > FILM_BYTES
    assert relay.radio()["blind_s"] > 0
