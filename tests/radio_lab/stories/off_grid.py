"""A folder reaches a device without an uplink, through a relay that has none either, by hotspots."""

import os
from pathlib import Path

from radio_lab.machines import until
from radio_lab.world import world

with world("town", "relay", "far") as (lab, town, relay, far):
    lab.start_agents(
        town=["--direct", "hotspot", "--fill-budget", "50MB"],
        relay=["--direct", "hotspot"],
        far=["--direct", "hotspot"],
    )
    lab.cut_uplink(relay, far)

    lessons = Path("/var/tmp/lessons")
    lessons.mkdir()
    for name in ("one", "two"):
        (lessons / name).write_bytes(os.urandom(300_000))
    lab.operator.cli("publish", lessons)

    def listed(device):
        return "lessons/two" in str(device.cli("catalogue", "lessons"))

    lab.meet(relay, far)
    lab.meet(relay, town)
    until("far lists the folder", lambda: listed(far), 500)

    copy = far.folder / "copy"
    far.cli("get", "lessons", "-o", copy, "--wait", "2h", "--background")
    until("town has the request", lambda: far.id in town.status()["carrying_for"], 400)
    until("far has the folder", lambda: far.call("requests")[0]["state"] == "done", 500)
    assert all((copy / file.name).read_bytes() == file.read_bytes() for file in lessons.iterdir())
    assert far.call("requests")[0]["bytes"]["origin"] == 0
    assert not (far.status()["online"] or relay.status()["online"] or far.hears(town))
    until("word of the delivery has reached the relay", lambda: not relay.status()["carrying_for"])
