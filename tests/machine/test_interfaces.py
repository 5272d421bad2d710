"""One rule says which interfaces are local. Run as a module, this file is what happens in a namespace."""

import asyncio
import json
import os
import socket
import sys
from pathlib import Path

import pytest
from aiohttp import ClientSession, web
from zeroconf.asyncio import AsyncServiceInfo, AsyncZeroconf

from agent.adapters.peers.mdns import SERVICE, Mdns
from agent.adapters.wifi.lan import SystemLan
from coordinator.adapters.run import _reachable
from machine.network.web import caller_host, listening
from machine.tasks import Tasks
from protocol.address import Address
from sidehop.doctor.wifi import check_wifi
from tests.support.namespace import enter, run_isolated, sh
from tests.support.real import eventually

NOT_LOCAL = {"docker0": "172.17.0.1", "wwan0": "10.64.0.1", "tailscale0": "100.64.0.1"}


def test_uplinks_tunnels_and_bridges_are_used_for_no_beacon_mdns_or_invite(tmp_path, monkeypatch):
    monkeypatch.setenv("DBUS_SYSTEM_BUS_ADDRESS", f"unix:path={tmp_path}/absent")
    if not os.access("/dev/net/tun", os.W_OK):
        pytest.skip("needs a tun device")
    inside = run_isolated("tests.machine.test_interfaces", tmp_path, limit_s=120)
    assert inside.returncode == 0, inside.stderr
    assert json.loads(inside.stdout) == {
        "no local network": {"beacon": None, "invite": ["127.0.0.1", "::1"], "doctor": False},
        "IPv6 only": {"beacon": None, "invite": ["127.0.0.1", "2001:db8::1"], "doctor": True},
        "IPv4 too": {"beacon": "192.0.2.1", "invite": ["192.0.2.1", "2001:db8::1"], "doctor": True},
        "on [::]": {"beacon": "192.0.2.1", "callers": ["192.0.2.1", "2001:db8::1"]},
        "multicast on": ["eth0"],
        "dialled": ["192.0.2.7"],
    }


async def choices():
    return {
        "beacon": SystemLan("0.0.0.0").own_host(),
        "invite": [_reachable(Address(host, 1)).host for host in ("0.0.0.0", "::")],
        "doctor": (await check_wifi("0.0.0.0", "none", None))[0].ok,
    }


async def listen_on_both_families():
    async def who(request):
        return web.Response(text=caller_host(request))

    app, callers = web.Application(), []
    app.router.add_get("/", who)
    async with listening(app, Address("::", 0)) as bound, ClientSession() as session:
        for host in ("192.0.2.1", "2001:db8::1"):
            async with session.get(f"http://{Address(host, bound.port)}/") as answer:
                callers.append(await answer.text())
    return {"beacon": SystemLan("::").own_host(), "callers": callers}


def multicast_interfaces():
    """Each has a line of its own, above its groups."""
    joined, interface = [], None
    for line in Path("/proc/net/igmp").read_text().splitlines()[1:]:
        if not line.startswith("\t"):
            interface = line.split()[1].rstrip(":")
        elif int(line.split()[0], 16).to_bytes(4, sys.byteorder) == socket.inet_aton("224.0.0.251"):
            joined.append(interface)
    return joined


class Dialled(list):
    def dial(self, address):
        self.append(address.host)

    def forget(self, address):
        pass


async def hear_a_peer_that_lists_every_address():
    tasks, dialled = Tasks(), Dialled()
    mdns = Mdns(dialled, Address("0.0.0.0", 7421), b"fleet")
    tasks.spawn(mdns.run())
    await eventually(multicast_interfaces)
    found = {"multicast on": multicast_interfaces()}
    hosts = ["10.8.0.7", "172.17.0.7", "10.64.0.7", "100.64.0.7", "192.0.2.7"]
    name = f"peer-{mdns._tag('peer')}.{SERVICE}"
    async with AsyncZeroconf(interfaces=["192.0.2.1"]) as peer:
        advert = AsyncServiceInfo(SERVICE, name, port=7421, parsed_addresses=hosts, server="peer.local.")
        await peer.async_register_service(advert, cooperating_responders=True)
        await eventually(lambda: dialled)
    await tasks.stop()
    return found | {"dialled": sorted(set(dialled))}


async def main():
    enter()
    # A VPN under a name of its owner's choosing.
    sh("ip tuntap add office mode tun; ip link set office up")
    sh("ip address add 10.8.0.1/24 dev office; ip address add fd00::1/64 dev office")
    for name in [*NOT_LOCAL, "eth0"]:
        sh(f"ip link add {name} up type veth peer name to-{name}; ip link set to-{name} up")
    for name, host in NOT_LOCAL.items():
        sh(f"ip address add {host}/24 dev {name}")
    found = {"no local network": await choices()}
    sh("ip address add 2001:db8::1/64 dev eth0 nodad")
    found["IPv6 only"] = await choices()
    sh("ip address add 192.0.2.1/24 dev eth0")
    found["IPv4 too"] = await choices()
    found["on [::]"] = await listen_on_both_families()
    print(json.dumps(found | await hear_a_peer_that_lists_every_address()))


if __name__ == "__main__":
    asyncio.run(main())
