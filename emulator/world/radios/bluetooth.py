"""The virtual Bluetooth port: adverts reach those in range that are scanning, or are lost on the way."""

import math
from collections.abc import Callable, Collection
from contextlib import AbstractAsyncContextManager

from agent.radio.ports import AdvertListener
from emulator.world.loop import VirtualLoop
from emulator.world.radios.model import RadioModel
from machine.clock import Timer

RSSI_DBM = -60
_GOLDEN = 0x9E3779B97F4A7C15


class _Path:
    """From a sender to a listener, for as long as they are in range."""

    __slots__ = ("arrival", "heard", "rssi_dbm")

    def __init__(self, rssi_dbm: int) -> None:
        self.rssi_dbm = rssi_dbm
        self.heard: bytes | None = None
        self.arrival: Timer | None = None

    def drop_arrival(self) -> None:
        if self.arrival:
            self.arrival.cancel()
            self.arrival = None


class VirtualBluetooth:
    """One device's adapter. Like a controller that filters duplicates, it reports a record once in a scan.

    A new record comes with the first advert that is not lost. One that is known comes as the scan starts.
    """

    def __init__(self, loop: VirtualLoop, model: RadioModel, salt: int) -> None:
        self.record: bytes | None = None
        self.paths: dict[VirtualBluetooth, _Path] = {}
        """From each sender in range."""
        self._loop = loop
        self._model = model
        self._salt = salt
        self._on_advert: AdvertListener | None = None
        self._on_change: Callable[[], None] | None = None

    def meet(self, other: "VirtualBluetooth", rssi_dbm: int = RSSI_DBM) -> None:
        for listener, sender in ((self, other), (other, self)):
            listener.paths.setdefault(sender, _Path(rssi_dbm)).rssi_dbm = rssi_dbm
            listener._follow(sender)

    def part(self, other: "VirtualBluetooth") -> None:
        for listener, sender in ((self, other), (other, self)):
            listener._end_forecast()
            listener.paths.pop(sender).drop_arrival()

    def forecast(self, on_change: Callable[[], None]) -> Collection[bytes] | None:
        records = []
        for sender, path in self.paths.items():
            if sender.record:
                if sender.record != path.heard:
                    return None
                records.append(sender.record)
        self._on_change = on_change
        return records

    def scanning(self, on_advert: AdvertListener) -> AbstractAsyncContextManager[None]:
        self._on_advert = on_advert
        return self

    async def __aenter__(self) -> None:
        for sender, path in self.paths.items():
            if sender.record and sender.record == path.heard:
                self._report(sender, path)
            else:
                self._await_advert(sender, path)

    async def __aexit__(self, *_: object) -> None:
        self._on_advert = None
        for path in self.paths.values():
            path.drop_arrival()

    async def advertise(self, record: bytes) -> None:
        assert not self._on_advert, "some controllers cannot change their address mid-scan"
        self.send(record)

    async def withdraw(self) -> None:
        self.send(None)

    async def reset(self, *, even_if_in_use: bool) -> bool:
        """It never fails, so there is nothing to reset."""
        return False

    def send(self, record: bytes | None) -> None:
        if record != self.record:
            self.record = record
            for listener in self.paths:
                listener._follow(self)

    def _follow(self, sender: "VirtualBluetooth") -> None:
        self._end_forecast()
        self._await_advert(sender, self.paths[sender])

    def _end_forecast(self) -> None:
        if on_change := self._on_change:
            self._on_change = None
            on_change()

    def _await_advert(self, sender: "VirtualBluetooth", path: _Path) -> None:
        path.drop_arrival()
        if self._on_advert and sender.record:
            path.arrival = self._loop.call_later(self._delay_s(sender), self._report, sender, path)

    def _delay_s(self, sender: "VirtualBluetooth") -> float:
        """Drawn from the pair and the time, so that it does not depend on how many were drawn before."""
        model, bits = self._model, hash((self._salt, sender._salt, self._loop.now())) * _GOLDEN % 2**64
        luck, phase = ((bits >> 32) + 1) / 2**32, ((bits >> 16) % 2**16 + 1) / 2**16
        lost = math.floor(math.log(luck, model.advert_loss)) if model.advert_loss else 0
        return (lost + phase) * model.advert_every_s

    def _report(self, sender: "VirtualBluetooth", path: _Path) -> None:
        assert self._on_advert and sender.record
        path.heard, path.arrival = sender.record, None
        self._on_advert([sender.record], path.rssi_dbm)
