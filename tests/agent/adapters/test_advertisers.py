"""The macOS and Windows advertisers, against stand-ins for their bindings. Neither has run on its system."""

import importlib
import sys
from enum import IntEnum
from types import SimpleNamespace as Namespace
from uuid import UUID

import pytest
from bleak.backends.scanner import AdvertisementData

from agent.adapters.bluetooth import scanner
from agent.adapters.bluetooth.scanner import records_in
from agent.radio.ports import RadioFault

ONE, OTHER = bytes(range(16)), bytes(range(100, 116))


def advert(uuids=(), maker=None):
    return AdvertisementData(None, maker or {}, {}, list(uuids), None, -50, ())


class Allocated:
    def __init_subclass__(cls, protocols=()):
        pass

    @classmethod
    def alloc(cls):
        return cls()

    def init(self):
        return self


class Mac(Allocated):
    """`CBPeripheralManager`, and the system behind it."""

    def __init__(self):
        self.on_air, self.is_off, self.refuses, self.starts = [], False, False, 0

    def modules(self):
        return {
            "objc": Namespace(protocolNamed=str),
            "Foundation": Namespace(NSObject=Allocated),
            "libdispatch": Namespace(
                DISPATCH_QUEUE_SERIAL=None, dispatch_queue_create=lambda name, kind: name
            ),
            "CoreBluetooth": Namespace(
                CBUUID=Namespace(UUIDWithString_=UUID),
                CBAdvertisementDataServiceUUIDsKey="uuids",
                CBManagerStatePoweredOn=5,
                CBPeripheralManager=Namespace(alloc=lambda: self),
            ),
        }

    def initWithDelegate_queue_(self, delegate, queue):
        self._delegate = delegate
        return self

    def state(self):
        return 4 if self.is_off else 5

    def isAdvertising(self):
        return bool(self.on_air)

    def startAdvertising_(self, data):
        self.starts += 1
        error = Namespace(localizedDescription=lambda: "not now") if self.refuses or self.on_air else None
        if not error:
            self.on_air = [advert(map(str, data["uuids"]))]
        self._delegate.peripheralManagerDidStartAdvertising_error_(self, error)

    def stopAdvertising(self):
        self.on_air = []

    sleep = stopAdvertising


class Buffer(bytearray):
    length = 0


class Windows:
    Status = IntEnum("Status", "CREATED WAITING STARTED STOPPING STOPPED ABORTED", start=0)

    def __init__(self):
        self.publishers, self.is_off, self.refuses = [], False, False

    def modules(self):
        return {
            "winrt.windows.storage.streams": Namespace(Buffer=Buffer),
            "winrt.windows.devices.bluetooth.advertisement": Namespace(
                BluetoothLEAdvertisementPublisher=self._publisher,
                BluetoothLEAdvertisementPublisherStatus=self.Status,
                BluetoothLEManufacturerData=lambda company, data: (company, bytes(data[: data.length])),
            ),
        }

    def _publisher(self):
        def start():
            if self.refuses:
                raise OSError("The data is invalid")
            publisher.status = self.Status.ABORTED if self.is_off else self.Status.STARTED

        def stop():
            publisher.status = self.Status.STOPPED

        publisher = Namespace(advertisement=Namespace(manufacturer_data=[]), status=0, start=start, stop=stop)
        self.publishers.append(publisher)
        return publisher

    @property
    def starts(self):
        return len(self.publishers)

    @property
    def on_air(self):
        started = [one for one in self.publishers if one.status == self.Status.STARTED]
        return [advert(maker=dict(one.advertisement.manufacturer_data)) for one in started]

    def sleep(self):
        self.publishers[-1].status = self.Status.ABORTED


@pytest.fixture(
    params=[(Mac, "macos", "MacBluetooth"), (Windows, "windows", "WindowsBluetooth")], ids=["mac", "windows"]
)
def system(request, monkeypatch):
    kind, module, name = request.param
    system, module = kind(), f"agent.adapters.bluetooth.{module}"
    for binding, stand_in in system.modules().items():
        monkeypatch.setitem(sys.modules, binding, stand_in)
    monkeypatch.setattr(scanner.comes_true, "__defaults__", (0.1,))
    system.bluetooth = getattr(importlib.import_module(module), name)()
    yield system
    del sys.modules[module]


async def test_a_scanner_reads_the_one_record_that_is_on_the_air(system):
    for record in (ONE, ONE, OTHER):
        await system.bluetooth.advertise(record)
        assert list(map(records_in, system.on_air)) == [[record]]
    assert system.starts == 2
    await system.bluetooth.withdraw()
    assert system.on_air == []


async def test_an_advert_that_the_system_dropped_is_sent_again(system):
    await system.bluetooth.advertise(ONE)
    system.sleep()
    await system.bluetooth.advertise(ONE)
    assert list(map(records_in, system.on_air)) == [[ONE]]


@pytest.mark.parametrize("trouble", ["is_off", "refuses"])
async def test_trouble_is_a_fault_with_a_fix_and_passes(system, trouble):
    setattr(system, trouble, True)
    with pytest.raises(RadioFault, match="; switch"):
        await system.bluetooth.advertise(ONE)
    setattr(system, trouble, False)
    await system.bluetooth.advertise(ONE)
    assert len(system.on_air) == 1


def test_ordinary_adverts_offer_nothing_to_decrypt():
    assert records_in(advert(["0000180f-0000-1000-8000-00805f9b34fb"], {0x004C: ONE})) == []
