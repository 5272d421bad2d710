"""Advertising on Windows, where the record is manufacturer data.

Its publisher may not send UUIDs, and a GATT service that did would reveal the PC's name.
"""

from contextlib import suppress

from winrt.windows.devices.bluetooth.advertisement import (
    BluetoothLEAdvertisementPublisher,
    BluetoothLEManufacturerData,
)
from winrt.windows.devices.bluetooth.advertisement import BluetoothLEAdvertisementPublisherStatus as Status
from winrt.windows.storage.streams import Buffer

from agent.adapters.bluetooth.scanner import Unresettable, comes_true
from agent.radio.ports import RadioFault
from protocol.beacon import COMPANY

_FIX = "switch Bluetooth on, close other programs that advertise, or plug in another adapter"


class WindowsBluetooth(Unresettable):
    """Sends the beacon through WinRT's advertisement publisher, and scans with bleak."""

    def __init__(self) -> None:
        self._publisher: BluetoothLEAdvertisementPublisher | None = None
        self._record = b""

    async def advertise(self, record: bytes) -> None:
        if self._publisher and record == self._record and self._publisher.status == Status.STARTED:
            return
        await self.withdraw()
        try:
            publisher = self._publisher = BluetoothLEAdvertisementPublisher()
            publisher.advertisement.manufacturer_data.append(_manufacturer_data(record))
            publisher.start()
        except OSError as error:
            raise RadioFault(f"Windows refuses the advert ({error})", _FIX) from error
        await comes_true(lambda: publisher.status in (Status.STARTED, Status.ABORTED))
        if publisher.status != Status.STARTED:
            raise RadioFault(f"Windows has the advert as {Status(publisher.status).name.lower()}", _FIX)
        self._record = record

    async def withdraw(self) -> None:
        publisher, self._publisher = self._publisher, None
        if publisher:
            with suppress(OSError):
                publisher.stop()


def _manufacturer_data(record: bytes) -> BluetoothLEManufacturerData:
    # winrt 3 takes no plain bytes here.
    buffer = Buffer(len(record))
    buffer.length = len(record)
    with memoryview(buffer) as view:
        view[:] = record
    return BluetoothLEManufacturerData(COMPANY, buffer)
