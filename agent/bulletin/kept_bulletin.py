"""The latest bulletin that this device has, and how old that is."""

from collections.abc import Iterable

from msgspec import Struct

from agent.journal_table import JournalTable
from agent.ports import Ports
from machine.signal import Signal
from protocol import wire
from protocol.identity import DeviceId
from protocol.listings.bulletin import Admission, Bulletin, SignedBulletin, part_digest
from protocol.manifest import Digest
from protocol.messages.from_coordinator import Roster, Withdrawn

PARTS_TABLE = "bulletin parts"


class _State(Struct):
    signed: SignedBulletin | None = None
    current_s: float | None = None
    """When that was last known to be the coordinator's latest, by this device's clock."""
    sheets: list[Digest] | None = None
    sheets_current_s: float | None = None


class KeptBulletin:
    """A later head replaces an earlier one at once. The catalogue follows when all its sheets have come.

    The parts are outside the storage quota.
    """

    def __init__(self, ports: Ports) -> None:
        self.changed: Signal[[]] = Signal()
        self.listed_anew: Signal[[]] = Signal()
        """The catalogue has changed."""
        self.admission_came: Signal[[Admission]] = Signal()
        """Before that part can be passed on."""
        self._clock = ports.clock
        self._state_table = JournalTable(ports.journal, "bulletin", _State)
        self._part_table = JournalTable(ports.journal, PARTS_TABLE, bytes)
        self._state = self._state_table.load().get("latest", _State())
        self.parts = {part_digest(part): part for part in self._part_table.load().values()}
        self.head: Bulletin | None = self._state.signed.read() if self._state.signed else None
        self.lacking = self._lacking()
        self._is_live = False
        if not self.parts.keys() >= set(self._state.sheets or ()):
            self._state.sheets = None
        if max(self._state.current_s or 0.0, self._state.sheets_current_s or 0.0) > self._clock.now():
            # The clock has been set back. An age of zero would be believed, and passed on.
            self._state.current_s = self._state.sheets_current_s = None
            self._save()

    @property
    def signed(self) -> SignedBulletin | None:
        return self._state.signed

    @property
    def serial(self) -> int:
        return self.head.serial if self.head else 0

    @property
    def sheets(self) -> list[Digest] | None:
        """Of the latest catalogue that is here whole."""
        return self._state.sheets

    @property
    def age_s(self) -> float | None:
        return 0.0 if self._is_live else self._since(self._state.current_s)

    @property
    def catalogue_age_s(self) -> float | None:
        """Since the catalogue was last known to be the latest. None if there is none, or that is unknown."""
        if self.head and self._state.sheets == self.head.sheets:
            return self.age_s
        return None if self._state.sheets is None else self._since(self._state.sheets_current_s)

    def adopt(self, signed: SignedBulletin, head: Bulletin) -> bool:
        """Returns whether it is later than the one here. The caller has verified it."""
        if head.serial <= self.serial:
            return False
        self.set_live(False)
        if self.head and self._state.sheets == self.head.sheets:
            self._state.sheets_current_s = self._state.current_s
        # It is at least as recent as the one that it replaces, so that one's age stands for now.
        self._state.signed, self.head = signed, head
        self.lacking = self._lacking()
        self._settle(must_save=True)
        return True

    def add(self, parts: Iterable[bytes]) -> bool:
        """Returns whether any was lacking. The head names them by digest, so they need no signature."""
        if not (new := {key: part for part in parts if (key := part_digest(part)) in self.lacking}):
            return False
        if self.head and self.head.admission in new:
            self.admission_came.emit(wire.inflate(new[self.head.admission], Admission))
        self._part_table.note({key.hex(): part for key, part in new.items()})
        self.parts |= new
        for key in new:
            del self.lacking[key]
        self._settle(must_save=False)
        return True

    def set_live(self, is_live: bool, ago_s: float = 0.0) -> None:
        """Whether the coordinator is connected, and calls this bulletin its latest."""
        if is_live or self._is_live:
            self._is_live, self._state.current_s = is_live, self._clock.now() - ago_s
            self._save()

    def note_age(self, age_s: float) -> None:
        """A peer's word, for the same bulletin."""
        if (own_s := self.age_s) is None or age_s < own_s - 1:
            self._state.current_s = self._clock.now() - age_s
            self._save()

    def admission(self) -> Admission | None:
        part = self.parts.get(self.head.admission) if self.head else None
        return wire.inflate(part, Admission) if part else None

    def roster(self) -> Roster | None:
        if not (self.head and self._has(self.head.roster) and (admission := self.admission())):
            return None
        lists = (wire.inflate(self.parts[key], list[DeviceId]) for key in self.head.roster)
        return Roster(admission.beacon_keys, 0, [device for some in lists for device in some])

    def withdrawals(self, after: int) -> list[Withdrawn]:
        """All of them, if they are here and the latest is after that serial."""
        if not (self.head and self.head.withdrawal > after and self._has(self.head.withdrawals)):
            return []
        return [wire.inflate(self.parts[key], Withdrawn) for key in self.head.withdrawals]

    def _has(self, parts: list[Digest]) -> bool:
        return self.lacking.keys().isdisjoint(parts)

    def _lacking(self) -> dict[Digest, None]:
        return dict.fromkeys(key for key in (self.head.parts if self.head else ()) if key not in self.parts)

    def _since(self, at_s: float | None) -> float | None:
        return None if at_s is None else max(0.0, self._clock.now() - at_s)

    def _settle(self, *, must_save: bool) -> None:
        assert self.head
        state = self._state
        if is_listed := state.sheets != self.head.sheets and self._has(self.head.sheets):
            state.sheets = self.head.sheets
        if must_save or is_listed:
            self._save()
            unused = self.parts.keys() - {*self.head.parts, *(state.sheets or ())}
            self._part_table.erase(sorted(key.hex() for key in unused))
            for key in unused:
                del self.parts[key]
        self.changed.emit()
        if is_listed:
            self.listed_anew.emit()

    def _save(self) -> None:
        self._state_table.note({"latest": self._state})
