"""The real adapters, as far as they go without radios. tests/radio_lab has the rest."""

import asyncio
import gc
from contextlib import asynccontextmanager, closing
from types import SimpleNamespace as Namespace
from unittest.mock import AsyncMock

import pytest

from agent.adapters.bluetooth import scanner
from agent.adapters.wifi import lan
from agent.radio.ports import RadioFault
from agent.radio.settings import RadioSettings
from machine.network import interfaces
from tests.support.real import agent_in, coordinator_in, eventually, fetched, made_up, pinned


class Ether:
    """Bluetooth for agents in one process: each hears what all have on the air."""

    def __init__(self):
        self.records = {}

    @asynccontextmanager
    async def bluetooth(self, name):
        async def advertise(record):
            self.records[name] = record

        async def withdraw():
            self.records.pop(name, None)

        yield Namespace(scanning=self._scanning, advertise=advertise, withdraw=withdraw)

    @asynccontextmanager
    async def _scanning(self, on_advert):
        for record in list(self.records.values()):
            on_advert([record], -40)
        yield


async def test_a_beacon_leads_over_real_sockets_to_a_file_and_the_connection_is_let_go(tmp_path, monkeypatch):
    monkeypatch.setattr("agent.adapters.run.system_bluetooth", Ether().bluetooth)
    monkeypatch.setattr("agent.radio.links.dialer.IDLE_S", 0.3)

    def device(name):
        return agent_in(tmp_path / name, coordinator, radio=RadioSettings(2, 2, adapter=name))

    async with (
        coordinator_in(tmp_path / "coordinator") as coordinator,
        device("seed") as seed,
        device("sub") as sub,
    ):
        await coordinator.publisher.publish_path(made_up(tmp_path / "film", 5_000_000), None)
        await pinned(seed, "film")
        served = []
        monkeypatch.setattr(seed.running.radios.scan_cycle, "follow_activity", lambda: served.append(True))
        request = await fetched(sub, "film", tmp_path / "copy", 3600)
        assert request.bytes.seed == 5_000_000 and served
        await eventually(lambda: not seed.running.connections.address_of(sub.membership.device))
        assert list(sub.encounters.in_range) == [seed.membership.device], "it is still heard"


def adapter(name, *hosts):
    return Namespace(name=name, nice_name=name, ips=[Namespace(ip=host) for host in hosts])


@pytest.mark.parametrize(
    "adapters",
    [
        ["lo", "wwan0", "docker0", "tailscale0", "eth0", "wlp2s0"],
        ["lo0", "pdp_ip0", "utun3", "vmnet8", "en5", "wl0"],
        [
            "Software Loopback Interface 1",
            "Generic Mobile Broadband Adapter",
            "Hyper-V Virtual Ethernet Adapter",
            "Microsoft Wi-Fi Direct Virtual Adapter",
            "Realtek PCIe GbE Family Controller",
            "Intel(R) Wi-Fi 6 AX201 160MHz",
        ],
    ],
)
def test_the_beacon_names_the_wifi_address_and_never_an_uplink_or_a_bridge(adapters, monkeypatch):
    found = [
        adapter(name, f"192.0.2.{at}" if at else "127.0.0.1", ("fe80::1", 0, 1))
        for at, name in enumerate(adapters)
    ]
    monkeypatch.setattr(interfaces.ifaddr, "get_adapters", lambda: [adapter("wlan9", "169.254.1.1"), *found])
    monkeypatch.setattr(interfaces.psutil, "net_if_addrs", dict)
    assert interfaces.local_hosts() == ["192.0.2.5", "192.0.2.4", "169.254.1.1"]


def test_a_peer_is_dialled_only_through_a_local_network(monkeypatch):
    monkeypatch.setattr(lan, "local_hosts", lambda: ["192.0.2.5"])
    assert lan.SystemLan("127.0.0.1").leads_to("127.0.0.1")
    assert not lan.SystemLan("0.0.0.0").leads_to("127.0.0.1")
    assert not lan.SystemLan("127.0.0.1").leads_to("224.0.0.1")

    monkeypatch.setattr(lan, "_source_for", lambda _: "18.1.2.3")
    hosts = ["10.9.9.9", "100.64.0.1", "18.1.200.1", "19.1.2.3"]
    assert list(map(lan.SystemLan("18.1.2.3").leads_to, hosts)) == [True, True, True, False]


async def test_a_scan_asks_bluez_for_a_filter_that_lets_broadcasts_through(monkeypatch):
    asked = []

    def new_scanner(callback, bluez):
        asked.append(bluez)
        return AsyncMock()

    monkeypatch.setattr(scanner, "BleakScanner", new_scanner)
    async with scanner.scanning(print, "hci1"):
        assert asked == [{"adapter": "hci1", "filters": {"DuplicateData": True}}]


async def test_missing_daemons_and_a_dying_bus_are_named_and_leave_no_traceback(bus, caplog):
    from agent.adapters.bluetooth.bluez import Bluez
    from agent.adapters.wifi.network_manager import NetworkManagerWifi

    with closing(Bluez(None)) as bluez:
        for _ in range(2):
            with pytest.raises(RadioFault, match="bluetoothd is not running; install"):
                await bluez.advertise(bytes(16))
            with pytest.raises(RadioFault, match="NetworkManager is not running; install"):
                await NetworkManagerWifi(None, 6, None, None).modes()
            bus.kill()
            await asyncio.sleep(0.2)
    gc.collect()
    assert not caplog.records
