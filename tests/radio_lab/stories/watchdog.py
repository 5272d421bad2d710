"""Each way in which Bluetooth fails in the field, and discovery coming back by itself."""

import signal
import time

from radio_lab.machines import Device, until
from radio_lab.world import world

with world(Device("victim", 0, adapters="02"), "witness") as (lab, victim, witness):
    lab.start_agents(victim=[], witness=[])
    lab.meet(victim, witness)

    def heard_ago_s(device):
        return min((peer["heard_ago_s"] for peer in device.call("peers")), default=float("inf"))

    def recovers(what, cause=""):
        """Both are heard after this moment, and the victim has recorded one more scan outage."""
        began_s, outages = time.monotonic(), recovers.outages
        until(
            f"it has recovered from {what}",
            lambda: max(map(heard_ago_s, lab.devices)) < time.monotonic() - began_s - 3,
        )
        until("its blind time is recorded", lambda: len(victim.radio()["blind_spells"]) > outages)
        recovers.outages = len(victim.radio()["blind_spells"])
        assert cause in victim.radio()["blind_spells"][-1]["cause"], victim.radio()

    recovers.outages = 0
    for number in (signal.SIGTERM, signal.SIGKILL):
        until("it is scanning", victim.is_discovering)
        victim.signal("bluetoothd", number)
        until("it is blind", lambda: not victim.radio()["scanning"])
        victim.start_bluetoothd()
        recovers(f"{number.name} to bluetoothd")

    lab.air.unplug("victim")
    until("it is blind", lambda: not victim.radio()["scanning"])
    lab.air.use_up_a_number()
    lab.air.plug("victim", "00:BB:00:00:00:01")
    recovers("being re-plugged under another number")

    victim.signal("sidehop", signal.SIGSTOP)
    time.sleep(45)
    victim.signal("sidehop", signal.SIGCONT)
    recovers("sleep", "asleep")

    lab.air.dongles["victim"].is_deaf = True
    time.sleep(3)
    recovers("a deaf scanner", "deaf")
