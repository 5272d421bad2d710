"""Stories in which real agents and their radio logic run on the emulator's radios, with faults to order."""

from contextlib import contextmanager
from functools import partial

from agent.radio.ports import RadioPorts
from agent.radio.settings import RadioSettings
from agent.radio.status import radio_status, survey_peers
from emulator.world.radios.bluetooth import VirtualBluetooth
from emulator.world.radios.model import RadioModel
from emulator.world.radios.radio_world import RadioWorld
from emulator.world.radios.wifi import VirtualWifi
from tests.support.story import SLOW, Dictated, Story


class FaultyBluetooth(VirtualBluetooth):
    """A test sets its attributes to make things go wrong, and reads what was asked of it."""

    def __init__(self, loop, *rest):
        super().__init__(loop, *rest)
        self.scan_fault = self.advert_fault = None
        self.is_deaf = self.is_in_use = False
        self.reset_cures = True
        self.scans, self.resets, self.records = [], [], []

    def scanning(self, on_advert):
        if self.scan_fault:
            raise self.scan_fault
        self.scans.append(self._loop.now())
        return super().scanning(lambda *advert: self.is_deaf or on_advert(*advert))

    async def advertise(self, record):
        if fault := self.scan_fault or self.advert_fault:
            await self.withdraw()
            raise fault
        if record != self.record:
            self.records.append(record)
        await super().advertise(record)

    async def reset(self, *, even_if_in_use):
        if self.is_in_use and not even_if_in_use:
            return False
        self.resets.append(self._loop.now())
        if self.reset_cures:
            self.is_deaf, self.scan_fault = False, None
        return True


class FaultyWifi(VirtualWifi):
    def __init__(self, *args):
        super().__init__(*args)
        self.fault = None
        self.is_isolated = self.carries_uplink = False
        self.offered_modes = {"adhoc", "ap", "infrastructure"}
        self.links, self.calls = [], []

    async def modes(self):
        return self.offered_modes

    async def call(self, peer, address):
        self.calls.append((peer, address.host))
        await super().call(peer, address)

    def _answers(self, caller, address):
        return not (self.is_isolated and address.host == self.host) and super()._answers(caller, address)

    async def _come_up(self, network, mode):
        assert mode in self.offered_modes
        self.links.append((mode, network))
        await super()._come_up(network, mode)
        if self.fault:
            raise self.fault


class _FaultyWorld(RadioWorld):
    def __init__(self, *args, **options):
        super().__init__(*args, model=RadioModel(), **options)
        self.radio_settings, self.next_settings = {}, RadioSettings()

    def new_hardware(self, device, salt):
        wifi = FaultyWifi(self.air, self.model, self.usage, device, partial(self.follow_absence, device))
        return FaultyBluetooth(self.loop, self.model, salt), wifi

    def radios_of(self, device):
        """With no forecast, since a test may bring on a fault at any time."""
        wifi, settings = self.wifi[device], self.radio_settings.setdefault(device, self.next_settings)
        return settings, RadioPorts(self.bluetooth[device], wifi, wifi, wifi)

    def follow_absence(self, device, is_away):
        if self.wifi[device].carries_uplink:
            super().follow_absence(device, is_away)


class Site(Story):
    world_kind = _FaultyWorld

    def __init__(self, seed):
        super().__init__(Dictated(), SLOW)
        world = self.world
        world._seed = seed
        self.bluetooth, self.wifi, self.radios = world.bluetooth, world.wifi, world.stacks
        self.stranger = VirtualBluetooth(world.loop, world.model, 0)

    @property
    def now(self):
        return self.world.loop.now()

    def add(self, *devices, slots=10, lan=False, fill_budget_bytes=0, **settings):
        self.world.next_settings = RadioSettings(**settings)
        for device in devices:
            super().add(device, slots=slots, fill_budget_bytes=fill_budget_bytes)
            if lan:
                self.wifi[device].host = f"192.0.2.{len(self.wifi)}"
        self.wait(21)

    def near(self, a, *others, rssi_dbm=-60):
        for b in others:
            if b != "stranger":
                self.world.meet(a, b)
            self.bluetooth[a].meet(self.bluetooth.get(b, self.stranger), rssi_dbm)

    def apart(self, a, b):
        self.world.part(a, b)

    def restart(self, device, settings=None):
        self.world.stop_agent(device)
        self.world.start_agent(device, settings)
        self.wait(0)

    def hears(self, device):
        return list(self[device].encounters.in_range)

    def status(self, device):
        return radio_status(self.radios[device])

    def survey(self, device):
        found = self.do(survey_peers(self[device], self.wifi[device], self.radios[device]))
        return {peer.id: f"{peer.reachable}: {peer.how}" for peer in found}

    def modes_used(self, device):
        return [mode for mode, _ in self.wifi[device].links]


@contextmanager
def site(seed=0):
    told = Site(seed)
    with told.world.running():
        yield told


def with_film(s, *subscribers, segments=3, slots=10, **options):
    """A seed that has pinned `film`, and others that hold nothing."""
    s.add("seed", slots=max(slots, segments), **options)
    s.add(*subscribers, slots=0, **options)
    s.publish(film=segments)
    s.pin("seed", "film")
    s.wait(21)
