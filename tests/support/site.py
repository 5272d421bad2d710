"""Stories in which real agents and their radio logic run on made-up Bluetooth and Wi-Fi, in virtual time."""

import asyncio
from contextlib import asynccontextmanager, contextmanager
from dataclasses import replace
from functools import partial
from random import Random
from types import SimpleNamespace

from agent.agent import Agent
from agent.radio.ports import RadioFault, RadioPorts
from agent.radio.radio_stack import RadioStack
from agent.radio.settings import RadioSettings
from agent.radio.status import radio_status, survey_peers
from emulator.world.world import World
from protocol.direct_link import link_local
from protocol.errors import Unreachable
from tests.support.story import SLOW, Dictated, Story

PORT = 7421


class Hardware:
    """All of one device's radio ports. A test sets its attributes to make things go wrong."""

    def __init__(self, site, name, settings):
        self.site, self.name, self.settings = site, name, settings
        self.record = self.scan_fault = self.advert_fault = self.wifi_fault = None
        self.is_deaf = self.is_in_use = self.is_scanning = self.is_isolated = False
        self.reset_cures = True
        self.is_uplink_wifi = False
        self.scans, self.resets, self.links, self.calls, self.records = [], [], [], [], []
        self.host = self.network = self.mode = None
        self.wifi_modes = {"adhoc", "ap", "infrastructure"}
        self.connections = {}
        self._radio = site.world.air.radios[name]
        self.listen, self.notify = self._radio.listen, self._radio.notify
        self.ask, self.manifest, self.share = self._radio.ask, self._radio.manifest, self._radio.share
        self.page, self.news = self._radio.page, self._radio.news

    @asynccontextmanager
    async def scanning(self, on_advert):
        if self.scan_fault:
            raise self.scan_fault
        self.scans.append(self.site.now)
        self.is_scanning, listening = True, asyncio.ensure_future(self._listen(on_advert))
        try:
            yield
        finally:
            self.is_scanning = False
            listening.cancel()

    async def _listen(self, on_advert):
        while True:
            await asyncio.sleep(1)
            for sender, rssi_dbm in self.site.audible(self.name):
                if sender.record and not self.is_deaf:
                    on_advert([sender.record], rssi_dbm)

    async def advertise(self, record):
        assert not self.is_scanning, "some controllers cannot change their address mid-scan"
        if fault := self.scan_fault or self.advert_fault:
            self.record = None
            raise fault
        if record != self.record:
            self.records.append(record)
        self.record = record

    async def withdraw(self):
        self.record = None

    async def reset(self, *, even_if_in_use):
        if self.is_in_use and not even_if_in_use:
            return False
        self.resets.append(self.site.now)
        if self.reset_cures:
            self.is_deaf, self.scan_fault = False, None
        return True

    def own_host(self):
        return self.host

    def leads_to(self, host):
        return self.host is not None

    async def modes(self):
        return self.wifi_modes

    @asynccontextmanager
    async def linked(self, network, mode):
        world = self.site.world
        if cost := self.is_uplink_wifi and world.modems[self.name].cost:
            world.set_uplink(self.name, None)
        try:
            async with self._linked(network, mode) as link:
                yield link
        finally:
            if cost:
                world.loop.call_later(10, world.set_uplink, self.name, cost)

    @asynccontextmanager
    async def _linked(self, network, mode):
        assert self.network is None and mode in self.wifi_modes
        self.links.append((mode, network))
        await asyncio.sleep(5)
        if self.wifi_fault:
            raise self.wifi_fault
        others = [other for other, _ in self.site.audible(self.name)]
        if mode == "infrastructure" and not any((one.network, one.mode) == (network, "ap") for one in others):
            raise RadioFault("no such network", "try again")
        self.network, self.mode = network, mode
        try:
            yield SimpleNamespace(interface="wlan", dropped=asyncio.Event().wait)
        finally:
            self.network = self.mode = None
            for peer in self.peers_on("wlan"):
                self.cut(peer)

    def address_of(self, peer):
        return self.connections.get(peer)

    def peers_on(self, interface):
        return [peer for peer, address in self.connections.items() if address.host.endswith(f"%{interface}")]

    async def call(self, peer, address):
        self.calls.append((peer, address.host))
        await asyncio.sleep(0.1)
        other = self.site.hardware[peer]
        on_lan = address.host == other.host and not other.is_isolated
        on_link = (
            address.host == f"{link_local(peer)}%wlan" and self.network and self.network == other.network
        )
        if not (on_lan or on_link) or address.port != PORT:
            raise Unreachable(f"{address}: no answer in time")
        if peer not in self.connections:
            self.connections[peer] = other.connections[self.name] = address
            self.site.world.air.meet(self.name, peer)

    def hang_up(self, peer):
        self.cut(peer)

    def cut(self, peer):
        if self.connections.pop(peer, None):
            del self.site.hardware[peer].connections[self.name]
            self.site.world.air.part(self.name, peer)

    async def pull(self, peer, *rest):
        with self.site.radios[peer].activity.transfer(self.name):
            await self._radio.pull(peer, *rest)


class _RadioWorld(World):
    def start_agent(self, device, settings=None):
        site, (enrolled_with, ports) = self.site, self._devices[device]
        hardware = site.hardware.setdefault(device, Hardware(site, device, site.next_settings))
        radio_ports = RadioPorts(hardware, hardware, hardware, hardware)
        random = Random(f"radio {device} {site.now} {site.seed}")
        ports = replace(ports, peers=hardware, random=random)
        make_agent = partial(Agent, settings or enrolled_with, fleet_key=self._key.public_key())
        radios = RadioStack(hardware.settings, radio_ports, ports, make_agent, device, b"fleet")
        site.radios[device] = radios
        agent = self.agents[device] = radios.agent
        self.air.radios[device].attach(agent.serving)
        agent.start()
        radios.start(PORT)
        return agent

    def stop_agent(self, device, *, crash=False):
        self.loop.complete(self.site.radios[device].stop())
        for peer in list(self.site.hardware[device].connections):
            self.site.hardware[device].cut(peer)
        super().stop_agent(device, crash=crash)


class Site(Story):
    world_kind = _RadioWorld

    def __init__(self, seed):
        super().__init__(Dictated(), SLOW)
        self.world.site, self.seed = self, seed
        self.hardware, self.radios, self._strengths = {}, {}, {}
        self.stranger = SimpleNamespace(record=None, network=None, mode=None)

    @property
    def now(self):
        return self.world.loop.now()

    def add(self, *devices, slots=10, lan=False, fill_budget_bytes=0, **settings):
        self.next_settings = RadioSettings(**settings)
        for device in devices:
            super().add(device, slots=slots, fill_budget_bytes=fill_budget_bytes)
            if lan:
                self.hardware[device].host = f"192.0.2.{len(self.hardware)}"
        self.wait(21)

    def audible(self, name):
        senders = self.hardware | {"stranger": self.stranger}
        return [(senders[other], rssi) for (one, other), rssi in self._strengths.items() if one == name]

    def near(self, a, *others, rssi_dbm=-60):
        for b in others:
            self._strengths[a, b] = self._strengths[b, a] = rssi_dbm

    def apart(self, a, b):
        del self._strengths[a, b], self._strengths[b, a]
        self.hardware[a].cut(b)

    def hears(self, device):
        return list(self[device].encounters.in_range)

    def status(self, device):
        return radio_status(self.radios[device])

    def survey(self, device):
        found = self.do(survey_peers(self[device], self.hardware[device], self.radios[device]))
        return {peer.id: f"{peer.reachable}: {peer.how}" for peer in found}

    def modes_used(self, device):
        return [mode for mode, _ in self.hardware[device].links]


@contextmanager
def site(seed=0):
    told = Site(seed)
    with told.world.running():
        yield told


def with_film(s, *subscribers, segments=3, **options):
    """A seed that has pinned `film`, and others that hold nothing."""
    s.add("seed", slots=max(10, segments), **options)
    s.add(*subscribers, slots=0, **options)
    s.publish(film=segments)
    s.pin("seed", "film")
    s.wait(21)
