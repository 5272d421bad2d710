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
from protocol.units import HOUR_S, MINUTE_S

MAX_BYTES = 4_000_000
SKIPPED_SERIALS = 2**20
LAST_S = MINUTE_S
"""A letter with less life left is not taken, or two devices could hand it back and forth as it expires."""


class _Held(NamedTuple):
    letter: Letter
    signed_s: float
    """By the bag's own time."""


class Mailbag:
    """It keeps a time of its own, which goes on even if the device's clock starts anew at each boot.

    A carrier may misstate a letter's age. So one that expires may be taken again from a carrier that calls it
    younger, until its whole life has passed since it first came. The letters are outside the storage quota.
    """

    def __init__(self, ports: Ports) -> None:
        self.changed: Signal[[DeviceId, Kind]] = Signal()
        """With the sender and kind of a letter that has come or gone."""
        self.overtaken: Signal[[Kind]] = Signal()
        """Others hold a later letter of this device's than its journal knows of."""
        self.serials: dict[str, int] = {}
        """By key, also of letters that have gone, so that none is taken twice."""
        self.hash = 0
        self.reopened = 0
        """How often a letter that had been taken has become news again."""
        self._first_s: dict[str, tuple[int, float]] = {}
        """By key, the latest serial that has been held, and when that first came."""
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
        self._started_s = self._clock.now()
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

    def take(self, aged: AgedLetter) -> bool:
        """A letter that is news, and has been verified. Returns whether it is news no more."""
        letter = aged.letter
        if letter.sender == self._identity.device:
            self._note_serial(letter.key, letter.serial)
            self._own_serial = max(self._own_serial, letter.serial)
            self.overtaken.emit(letter.kind)
        elif (signed_s := min(self._now_s() - aged.age_s, self._came_s(letter))) > self._too_early_s(letter):
            self._add(_Held(letter, signed_s))
        else:
            self._retire(letter)
        return not self.is_news(letter)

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

    def _came_s(self, letter: Letter) -> float:
        serial, first_s = self._first_s.get(letter.key, (0, 0.0))
        return first_s if serial == letter.serial else self._now_s()

    def _too_early_s(self, letter: Letter) -> float:
        return self._now_s() - letter.life_s + LAST_S

    def _retire(self, letter: Letter) -> None:
        """Earlier letters of that sender's stay refused. The coordinator's serials may go back, though."""
        may_return = letter.sender != self._identity.device and self._came_s(letter) > self._too_early_s(
            letter
        )
        serial = 0 if letter.kind == "acks" else letter.serial - may_return
        self.reopened += serial < self.serials.get(letter.key, 0)
        self._note_serial(letter.key, serial)
        self.drop(letter.sender, letter.kind)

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
        self._first_s[letter.key] = letter.serial, self._came_s(letter)
        self._note_serial(letter.key, letter.serial)
        self._account(letter, 1)
        self._look_again_by(held.signed_s + letter.life_s - self._ahead_s)

    def _look_again_by(self, end_s: float) -> None:
        """The time is noted more often at first, so that short runs add up too."""
        now_s = self._clock.now()
        self._alarm.by(min(end_s, now_s + min(HOUR_S, MINUTE_S + now_s - self._started_s)))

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

    def _note_serial(self, letter_key: str, serial: int) -> None:
        self.serials.pop(letter_key, None)
        self.serials[letter_key] = serial
        if len(self.serials) > 2 * MAX_LETTERS:
            held = {key_of(sender, kind) for kind, by_sender in self._held.items() for sender in by_sender}
            for key in [key for key in self.serials if key not in held][: MAX_LETTERS // 2]:
                del self.serials[key]
                self._first_s.pop(key, None)

    def _note_time(self) -> None:
        self._time_table.note({"last": (self._now_s(), self._clock.now())})

    def _expire(self) -> None:
        self._note_time()
        now_s = self._clock.now()
        for held in [held for by_sender in self._held.values() for held in by_sender.values()]:
            if (end_s := held.signed_s + held.letter.life_s - self._ahead_s) <= now_s:
                self._retire(held.letter)
            else:
                self._look_again_by(end_s)
