"""Advertising on macOS, where the record is a service UUID."""

from typing import Any
from uuid import UUID

import objc
from CoreBluetooth import (
    CBUUID,
    CBAdvertisementDataServiceUUIDsKey,
    CBManagerStatePoweredOn,
    CBPeripheralManager,
)
from Foundation import NSObject
from libdispatch import DISPATCH_QUEUE_SERIAL, dispatch_queue_create

from agent.adapters.bluetooth.scanner import Unresettable, comes_true
from agent.radio.ports import RadioFault


# Objective-C has one namespace for the classes of a whole process.
class SidehopPeripheralDelegate(NSObject, protocols=[objc.protocolNamed("CBPeripheralManagerDelegate")]):  # type: ignore[misc, call-arg]
    """Receives CoreBluetooth's callbacks, to keep its reason for refusing an advert."""

    refusal: str | None = None

    def peripheralManagerDidUpdateState_(self, manager: Any) -> None:
        """The protocol requires this. The state is read from the manager."""

    def peripheralManagerDidStartAdvertising_error_(self, manager: Any, error: Any) -> None:
        self.refusal = None if error is None else str(error.localizedDescription())


class MacBluetooth(Unresettable):
    """Sends the beacon through CoreBluetooth, and scans with bleak."""

    def __init__(self) -> None:
        # The manager's reference to its delegate is weak. Without a queue it would need the main run loop.
        self._delegate = SidehopPeripheralDelegate.alloc().init()
        queue = dispatch_queue_create(b"sidehop.beacon", DISPATCH_QUEUE_SERIAL)
        self._manager = CBPeripheralManager.alloc().initWithDelegate_queue_(self._delegate, queue)
        self._record: bytes | None = None

    async def advertise(self, record: bytes) -> None:
        manager = self._manager
        if not await comes_true(lambda: manager.state() == CBManagerStatePoweredOn):
            fix = "switch it on, and allow this program under Privacy & Security, Bluetooth"
            raise RadioFault("Bluetooth is off or not allowed", fix)
        if record == self._record and manager.isAdvertising():
            return
        await self.withdraw()
        self._delegate.refusal = None
        uuid = CBUUID.UUIDWithString_(str(UUID(bytes=record)))
        manager.startAdvertising_({CBAdvertisementDataServiceUUIDsKey: [uuid]})
        await comes_true(lambda: manager.isAdvertising() or self._delegate.refusal)
        if not manager.isAdvertising():
            cause = f"macOS refuses the advert ({self._delegate.refusal or 'no answer'})"
            raise RadioFault(cause, "switch Bluetooth off and on")
        self._record = record

    async def withdraw(self) -> None:
        self._record = None
        if self._manager.isAdvertising():
            self._manager.stopAdvertising()
            await comes_true(lambda: not self._manager.isAdvertising())
