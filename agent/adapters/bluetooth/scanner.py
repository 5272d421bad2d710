"""Scanning with bleak."""

import asyncio
from collections.abc import AsyncIterator, Callable
from contextlib import AbstractAsyncContextManager, asynccontextmanager, suppress
from uuid import UUID

from bleak import BleakScanner
from bleak.args.bluez import BlueZScannerArgs
from bleak.backends.scanner import AdvertisementData
from bleak.exc import BleakBluetoothNotAvailableError, BleakDBusError, BleakError

from agent.radio.ports import AdvertListener, RadioFault
from protocol.beacon import COMPANY

LIMIT_S = 15.0

_ASSIGNED_UUID = "-0000-1000-8000-00805f9b34fb"
_UNKNOWN_RSSI_DBM = 127
_FIXES = {
    "NO_BLUETOOTH": "plug in an adapter that has Bluetooth LE",
    "NO_BLE_CENTRAL_ROLE": "plug in an adapter that has Bluetooth LE",
    "POWERED_OFF": "switch it on in the system's settings",
}


def records_in(advert: AdvertisementData) -> list[bytes]:
    records = [UUID(text).bytes for text in advert.service_uuids if not text.endswith(_ASSIGNED_UUID)]
    if COMPANY in advert.manufacturer_data:
        records.append(advert.manufacturer_data[COMPANY])
    return records


@asynccontextmanager
async def scanning(on_advert: AdvertListener, adapter: str | None = None) -> AsyncIterator[None]:
    """Unfiltered: the UUID keeps changing, and a UUID filter that matches crashes BlueZ 5.87."""

    def detected(_: object, advert: AdvertisementData) -> None:
        # Without a strength, this is a change to a remembered device, and not an advert.
        if abs(advert.rssi) != _UNKNOWN_RSSI_DBM:
            on_advert(records_in(advert), advert.rssi)

    # On an LE-only adapter, BlueZ 5.67 and later take bleak's default filter for no filter at all,
    # and then report only discoverable devices, which a broadcaster never is.
    bluez = BlueZScannerArgs(filters={"DuplicateData": True})
    if adapter:
        bluez["adapter"] = adapter
    async with _faults():
        scanner = BleakScanner(detected, bluez=bluez)
        await scanner.start()
    try:
        yield
    except BaseException:
        with suppress(RadioFault):
            async with _faults():
                await scanner.stop()
        raise
    async with _faults():
        await scanner.stop()


@asynccontextmanager
async def _faults() -> AsyncIterator[None]:
    try:
        async with asyncio.timeout(LIMIT_S):
            yield
    except BleakBluetoothNotAvailableError as error:
        fix = _FIXES.get(
            error.reason.name, "let this program use Bluetooth, in the system's privacy settings"
        )
        raise RadioFault(str(error.args[0]).rstrip("."), fix) from error
    except TimeoutError as error:
        fix = "if the system is asking whether this program may use Bluetooth, allow it"
        raise RadioFault("the scanner does not answer", fix, is_stuck=True) from error
    except (BleakError, OSError, EOFError) as error:
        is_stuck = isinstance(error, BleakDBusError) and error.dbus_error.startswith("org.bluez.Error.")
        fix = "if this lasts, switch Bluetooth off and on"
        if isinstance(error, BleakDBusError) and not is_stuck:
            raise RadioFault("bluetoothd or the adapter went away", fix) from error
        raise RadioFault(f"the scanner failed ({str(error).strip()})", fix, is_stuck=is_stuck) from error


class Unresettable:
    """The scanning half of the port, on systems that keep the adapter to themselves."""

    def scanning(self, on_advert: AdvertListener) -> AbstractAsyncContextManager[None]:
        return scanning(on_advert)

    async def reset(self, *, even_if_in_use: bool) -> bool:
        return False


async def comes_true(holds: Callable[[], object], limit_s: float = 5.0) -> bool:
    """For a state that the system changes on a thread of its own."""
    with suppress(TimeoutError):
        async with asyncio.timeout(limit_s):
            while not holds():
                await asyncio.sleep(0.05)
    return bool(holds())
