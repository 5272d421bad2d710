"""The letters that a device holds: the latest of each kind from each sender, until its life is over."""

import hashlib
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

from agent.journal_table import JournalTable
from agent.ports import Ports
from machine.signal import Signal
from machine.tasks import Alarm
from protocol import wire
from protocol.identity import DeviceId
from protocol.letters.letter import AgedLetter, Kind, Letter, key_of
from protocol.messages.peer import MAX_LETTERS
from protocol.units import HOUR_S

MAX_BYTES = 4_000_000
SKIPPED_SERIALS = 2**20


class _Held(NamedTuple):
    letter: Letter
    signed_s: float
    """By the bag's own time."""


class Mailbag:
    """It keeps a time of its own, which goes on even if the device's clock starts anew at each boot.

    Its letters are outside the storage quota.
    """

    def __init__(self, ports: Ports) -> None:
        self.changed: Signal[[DeviceId, Kind]] = Signal()
        """With the sender and kind of a letter that has come or gone."""
        self.overtaken: Signal[[Kind]] = Signal()
        """Others hold a later letter of this device's than its journal knows of."""
        self.serials: dict[str, int] = {}
        """By key, also of letters that have gone, so that none is taken twice."""
        self.hash = 0
        self._clock, self._identity = ports.clock, ports.identity
        self._table = JournalTable(ports.journal, "letters", _Held)
        self._time_table = JournalTable(ports.journal, "letters' time", tuple[float, float])
        self._serial_table = JournalTable(ports.journal, "letter serial", int)
        self._own_serial = self._reserved = self._serial_table.load().get("reserved", 0)
        own_s, clock_s = self._time_table.load().get("last", (0.0, self._clock.now()))
        self._ahead_s = own_s - min(clock_s, self._clock.now())
        self._held: dict[Kind, dict[DeviceId, _Held]] = {"acks": {}, "requests": {}, "reports": {}}
        self._size_bytes = self._count = 0
        self._alarm = Alarm(self._clock, self._expire)
        for held in self._table.load().values():
            self._put(held)

    def get(self, sender: DeviceId, kind: Kind) -> AgedLetter | None:
        held = self._held[kind].get(sender)
        return AgedLetter(held.letter, max(0.0, self._now_s() - held.signed_s)) if held else None

    def senders(self, kind: Kind) -> list[DeviceId]:
        """Other than this device."""
        return [sender for sender in self._held[kind] if sender != self._identity.device]

    def newer_than(self, serials: Mapping[str, int]) -> Iterator[AgedLetter]:
        now_s = self._now_s()
        for kind, by_sender in self._held.items():
            for sender, held in by_sender.items():
                if held.letter.serial > serials.get(key_of(sender, kind), 0):
                    yield AgedLetter(held.letter, max(0.0, now_s - held.signed_s))

    def is_news(self, letter: Letter) -> bool:
        return letter.serial > self.serials.get(letter.key, 0)

    def take(self, aged: AgedLetter) -> None:
        """A letter that is news, and has been verified."""
        letter = aged.letter
        self._note_serial(letter)
        if letter.sender == self._identity.device:
            self._own_serial = max(self._own_serial, letter.serial)
            self.overtaken.emit(letter.kind)
        elif aged.age_s < letter.life_s:
            self._add(_Held(letter, self._now_s() - aged.age_s))
        else:
            self.drop(letter.sender, letter.kind)

    def write(self, kind: Kind, body: bytes, life_s: float) -> None:
        """This device's own. Raises `DiskFault`, since a power cut must not have a serial used twice."""
        if self._own_serial >= self._reserved:
            self._serial_table.commit({"reserved": self._own_serial + SKIPPED_SERIALS})
            self._reserved = self._own_serial + SKIPPED_SERIALS
        self._own_serial += 1
        device, key, certificate = self._identity
        self._add(
            _Held(
                Letter(device, kind, self._own_serial, life_s, body, certificate).signed(key), self._now_s()
            )
        )

    def drop(self, sender: DeviceId, kind: Kind) -> None:
        if self._remove(sender, kind):
            self._table.erase([key_of(sender, kind)])
            self.changed.emit(sender, kind)

    def drop_all(self, is_unwanted: Callable[[DeviceId], bool]) -> None:
        for kind in ("requests", "reports"):
            for sender in filter(is_unwanted, self.senders(kind)):
                self.drop(sender, kind)

    def _now_s(self) -> float:
        return self._clock.now() + self._ahead_s

    def _add(self, held: _Held) -> None:
        letter = held.letter
        if not self._count:
            self._note_time()
        self._remove(letter.sender, letter.kind)
        self._put(held)
        self._table.note({letter.key: held})
        while self._size_bytes > MAX_BYTES or self._count > MAX_LETTERS:
            kind: Kind = "reports" if self.senders("reports") else "requests"
            self.drop(self.senders(kind)[0], kind)
        self.changed.emit(letter.sender, letter.kind)

    def _put(self, held: _Held) -> None:
        letter = held.letter
        self._held[letter.kind][letter.sender] = held
        self._note_serial(letter)
        self._account(letter, 1)
        self._alarm.by(min(held.signed_s + letter.life_s - self._ahead_s, self._clock.now() + HOUR_S))

    def _remove(self, sender: DeviceId, kind: Kind) -> bool:
        if held := self._held[kind].pop(sender, None):
            self._account(held.letter, -1)
        return bool(held)

    def _account(self, letter: Letter, sign: int) -> None:
        self._count += sign
        self._size_bytes += sign * len(letter.body)
        self.hash ^= int.from_bytes(
            hashlib.blake2s(wire.encode((letter.key, letter.serial)), digest_size=7).digest()
        )

    def _note_serial(self, letter: Letter) -> None:
        self.serials.pop(letter.key, None)
        self.serials[letter.key] = letter.serial
        if len(self.serials) > 2 * MAX_LETTERS:
            held = {key_of(sender, kind) for kind, by_sender in self._held.items() for sender in by_sender}
            for key in [key for key in self.serials if key not in held][: MAX_LETTERS // 2]:
                del self.serials[key]

    def _note_time(self) -> None:
        self._time_table.note({"last": (self._now_s(), self._clock.now())})

    def _expire(self) -> None:
        self._note_time()
        now_s = self._clock.now()
        for held in [held for by_sender in self._held.values() for held in by_sender.values()]:
            if (end_s := held.signed_s + held.letter.life_s - self._ahead_s) <= now_s:
                self.drop(held.letter.sender, held.letter.kind)
            else:
                self._alarm.by(min(end_s, now_s + HOUR_S))
