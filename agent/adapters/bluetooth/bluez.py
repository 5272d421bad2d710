"""The Bluetooth port on Linux: choosing an adapter, advertising on it, and resetting it."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass
from typing import Annotated, Any
from uuid import UUID

from dbus_fast import PropertyAccess, Variant, unpack_variants
from dbus_fast.annotations import DBusSignature, DBusStr, DBusUInt32
from dbus_fast.service import ServiceInterface, dbus_method, dbus_property

from agent.adapters.bluetooth.scanner import scanning
from agent.adapters.system_bus import BusError, Service
from agent.radio.ports import AdvertListener, RadioFault

_ADAPTER = "org.bluez.Adapter1"
_ADVERTISING = "org.bluez.LEAdvertisingManager1"
_DEVICE = "org.bluez.Device1"
_ADVERT_PATH = "/org/sidehop/beacon"
ADVERT_INTERVAL_MS = (100, 150)
"""What Linux picks for this type of advert on older controllers. On newer ones its default is 1.28 s."""


@dataclass(frozen=True)
class Adapter:
    """One Bluetooth controller, as BlueZ described it at the last look-up."""

    daemon: str
    """The bus name of this run of bluetoothd. A killed one says no goodbye, but its successor has another."""
    path: str
    properties: dict[str, Any]
    advertising: dict[str, Any] | None
    is_in_use: bool

    @property
    def name(self) -> str:
        return self.path.rpartition("/")[2]

    @property
    def advertises_slowly(self) -> bool:
        """The controller has extended advertising, and this bluetoothd ignores an advert's interval.

        Intervals are experimental until BlueZ 5.77, and `SupportedCapabilities` is shown along with them.
        """
        offers = self.advertising or {}
        return "SupportedSecondaryChannels" in offers and "SupportedCapabilities" not in offers


class _Advert(ServiceInterface):
    def __init__(self, record: bytes, adapter: Adapter) -> None:
        super().__init__("org.bluez.LEAdvertisement1")
        self.record = record
        self.adapter = adapter
        self.is_released = False

    @dbus_property(PropertyAccess.READ, name="Type")
    def kind(self) -> DBusStr:
        # This type gets a new random address with each record. `peripheral` shows the fixed one.
        return "broadcast"

    @dbus_property(PropertyAccess.READ, name="ServiceUUIDs")
    def uuids(self) -> Annotated[list[str], DBusSignature("as")]:
        return [str(UUID(bytes=self.record))]

    @dbus_property(PropertyAccess.READ, name="MinInterval")
    def shortest_interval_ms(self) -> DBusUInt32:
        return ADVERT_INTERVAL_MS[0]

    @dbus_property(PropertyAccess.READ, name="MaxInterval")
    def longest_interval_ms(self) -> DBusUInt32:
        return ADVERT_INTERVAL_MS[1]

    @dbus_method(name="Release")
    def release(self) -> None:
        self.is_released = True

    def is_on_air(self, adapter: Adapter) -> bool:
        is_same = (adapter.daemon, adapter.path) == (self.adapter.daemon, self.adapter.path)
        return is_same and not self.is_released and bool((adapter.advertising or {}).get("ActiveInstances"))


class Bluez:
    """Sends the beacon and resets the adapter over D-Bus, and scans with bleak."""

    def __init__(self, choice: str | None) -> None:
        self._choice = choice
        self._bluez = Service("org.bluez")
        self._advert: _Advert | None = None
        self._switched_off: str | None = None
        """The adapter that a reset has yet to switch on again."""

    async def adapter(self) -> Adapter:
        """The chosen one, or else the first that is on. Looked up anew, as re-plugging renames it."""
        async with _faults("cannot list the Bluetooth adapters"):
            reply = await self._bluez.reply("/", "org.freedesktop.DBus.ObjectManager", "GetManagedObjects")
        objects = unpack_variants(reply.body[0])
        in_use = {
            found[_DEVICE]["Adapter"] for found in objects.values() if found.get(_DEVICE, {}).get("Connected")
        }
        adapters = [
            Adapter(reply.sender or "", path, found[_ADAPTER], found.get(_ADVERTISING), path in in_use)
            for path, found in sorted(objects.items())
            if _ADAPTER in found and "central" in found[_ADAPTER].get("Roles", ["central"])
        ]
        if not adapters:
            raise RadioFault("there is no Bluetooth LE adapter", "plug one in, or use --discovery mdns")
        choice = (self._choice or "").lower()
        chosen = [one for one in adapters if choice in ("", one.name, one.properties["Address"].lower())]
        if not chosen:
            names = ", ".join(f"{one.name} ({one.properties['Address']})" for one in adapters)
            raise RadioFault(
                f"there is no Bluetooth adapter {self._choice!r}", f"plug it in, or choose from {names}"
            )
        return max(chosen, key=lambda one: one.properties["Powered"])

    async def powered_adapter(self) -> Adapter:
        adapter = await self.adapter()
        if self._advert and not adapter.properties["Powered"]:
            # BlueZ goes on listing it, though the controller has lost it.
            self._advert.is_released = True
        if not adapter.properties["Powered"] and adapter.path == self._switched_off:
            await self._power(adapter, on=True)
        elif not adapter.properties["Powered"]:
            fix = "run `sudo rfkill unblock bluetooth` and `bluetoothctl power on`"
            raise RadioFault(f"the Bluetooth adapter {adapter.name} is off", fix)
        self._switched_off = None
        return adapter

    @asynccontextmanager
    async def scanning(self, on_advert: AdvertListener) -> AsyncIterator[None]:
        async with scanning(on_advert, (await self.powered_adapter()).name):
            yield

    async def advertise(self, record: bytes) -> None:
        adapter = await self.powered_adapter()
        if self._advert and self._advert.record == record and self._advert.is_on_air(adapter):
            return
        await self.withdraw()
        if not (adapter.advertising or {}).get("SupportedInstances"):
            fix = "stop another program that advertises, or plug in another adapter"
            raise RadioFault(f"{adapter.name} has no free advertising slot", fix)
        self._advert = _Advert(record, adapter)
        try:
            async with _faults("BlueZ refuses the advert"):
                (await self._bluez.connection()).export(_ADVERT_PATH, self._advert)
                await self._bluez.call(
                    adapter.path, _ADVERTISING, "RegisterAdvertisement", "oa{sv}", _ADVERT_PATH, {}
                )
        except RadioFault:
            await self.withdraw()
            raise

    async def withdraw(self) -> None:
        advert, self._advert = self._advert, None
        if advert:
            with suppress(BusError):
                await self._bluez.call(
                    advert.adapter.path, _ADVERTISING, "UnregisterAdvertisement", "o", _ADVERT_PATH
                )
            with suppress(BusError):
                (await self._bluez.connection()).unexport(_ADVERT_PATH)

    async def reset(self, *, even_if_in_use: bool) -> bool:
        adapter = await self.powered_adapter()
        if adapter.is_in_use and not even_if_in_use:
            return False
        await self.withdraw()
        self._switched_off = adapter.path
        try:
            await self._power(adapter, on=False)
            await asyncio.sleep(1)
        finally:
            await self._power(adapter, on=True)
        self._switched_off = None
        return True

    def close(self) -> None:
        self._bluez.close()

    async def _power(self, adapter: Adapter, *, on: bool) -> None:
        async with _faults(f"cannot switch {adapter.name} {'on' if on else 'off'}"):
            await self._bluez.set(adapter.path, _ADAPTER, "Powered", Variant("b", on))


@asynccontextmanager
async def _faults(what: str) -> AsyncIterator[None]:
    try:
        yield
    except BusError as error:
        if error.is_absent:
            fix = "install bluez, and run `sudo systemctl enable --now bluetooth`"
            raise RadioFault("bluetoothd is not running", fix) from error
        if error.is_denied:
            fix = "add this user to the bluetooth group, or use `sidehop service install`"
            raise RadioFault("this user may not use Bluetooth", fix) from error
        fix = "run `sudo systemctl restart bluetooth`; `sidehop doctor` knows of some bad kernels"
        raise RadioFault(f"{what} ({error})", fix) from error
