"""A shared network that blocks multicast, a seed that cannot advertise, and what `doctor` makes of them.

Its agents scan as they do by default.
"""

from radio_lab.machines import HAS_NEW_BLUEZ, sh, until
from radio_lab.world import FILM_BYTES, world

NO_MULTICAST = "add table inet lab; add chain inet lab in { type filter hook input priority 0; }; "
NO_MULTICAST += "add rule inet lab in meta pkttype multicast drop"
PLAIN_SCAN = "import asyncio, bleak; print(len(asyncio.run(bleak.BleakScanner.discover(8))))"

with world("seed", "subscriber", "mute") as (lab, seed, subscriber, mute):
    lab.home_network(*lab.devices)
    for device in lab.devices:
        device.sh(f"nft '{NO_MULTICAST}'")
    lab.air.dongles["mute"].refuses_adverts = True
    mute.start("--join", lab.invite(), "--storage", "10MB")
    lab.start_agents(scans=(), seed=[], subscriber=["--storage", "0"])
    seed.cli("pin", "film", "--wait", "0")
    assert subscriber.status()["peers"] == [], "mDNS must find nobody"

    lab.meet(seed, subscriber)
    assert ":7421" not in seed.sh("ss -Htn state established"), "nothing is wanted yet"
    assert lab.fetch(subscriber)() == {"seed": FILM_BYTES}
    (peer,) = subscriber.cli("peers")["peers"]
    assert (peer["rssi_dbm"], peer["reachable"], peer["how"]) == (-50, "yes", "192.0.2.10:7421")
    print(subscriber.sh(f"sidehop peers --dir {subscriber.folder}"))
    checks = subscriber.doctor()
    assert all(check["ok"] for check in checks.values()), checks
    assert (
        checks["bluez"]["found"].startswith("BlueZ 5.") and "host a hotspot" in checks["wifi modes"]["found"]
    )
    print(checks["bluez"]["found"])
    intervals_ms = until("the seed's advert is up", lambda: lab.air.dongles["seed"].advert_intervals_ms)
    assert (intervals_ms, "advert interval" in checks) == (
        ([100], False) if HAS_NEW_BLUEZ else ([1280], True)
    )
    lab.part(seed, subscriber)

    (subscriber.folder / "copy").unlink()  # Or else the next request is met from it.
    mute.cli("pin", "film", "--wait", "0")
    arrived = lab.fetch(subscriber, "again")
    lab.meet(mute, subscriber)
    assert arrived() == {"seed": FILM_BYTES}
    assert not mute.radio()["advertising"] and mute.log().count("only scans") == 1
    assert not mute.doctor()["bluetooth advertising"]["ok"]

    sh("rfkill block bluetooth")
    until("the seed is blind", lambda: not seed.radio()["scanning"])
    checks = seed.doctor()
    assert "rfkill unblock" in checks["bluetooth rfkill"]["fix"] and not checks["bluetooth power"]["ok"]
    sh("rfkill unblock bluetooth")
    until("the seed advertises again", lambda: seed.radio()["advertising"])

    if HAS_NEW_BLUEZ:
        lab.meet(seed, subscriber)
        subscriber.stop()
        assert subscriber.sh(f"python -c '{PLAIN_SCAN}'") == "0\n", "bleak's default filter hides the seed"
