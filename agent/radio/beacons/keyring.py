"""The fleet's beacon keys and roster, as the coordinator or its bulletin last gave them."""

from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

from agent.journal_table import JournalTable
from agent.ports import Journal
from protocol.beacon import NEWS_TAGS, SERIALS, UNTAGGED_SERIALS, Beacon, BeaconKey, NewsTag
from protocol.errors import DiskFault
from protocol.identity import DeviceId
from protocol.messages.from_agent import RosterRequest
from protocol.messages.from_coordinator import Roster
from protocol.messages.list_hashes import roster_hash

RECORDS_PER_WRITE = 32


class Resolved(NamedTuple):
    """A beacon that one of the fleet's keys has opened, and the member that sent it."""

    peer: DeviceId
    beacon: Beacon
    generation: int
    key: BeaconKey
    record: bytes


class Keyring:
    """Opens peers' beacons, and holds the key, number and serial that seal this device's own."""

    def __init__(self, journal: Journal, device: DeviceId, on_new_key: Callable[[], None]) -> None:
        self.number: int | None = None
        self._device = device
        self._on_new_key = on_new_key
        self._table = JournalTable(journal, "roster", Roster)
        self._roster = Roster([], 0, [])
        self._keys: dict[int, BeaconKey] = {}
        self._adopt(self._table.load().get("whole", self._roster))
        self._serial_table = JournalTable(journal, "beacon serial", int)
        self._serial = self._reserved = self._serial_table.load().get("reserved", 0)

    @property
    def key(self) -> BeaconKey:
        """The newest key. There is one once this device has a number."""
        return self._keys[max(self._keys)]

    def request(self) -> RosterRequest:
        return RosterRequest(len(self._roster.members), roster_hash(self._roster.members))

    def update(self, news: Roster) -> None:
        # News that skips members overtook the answer to our `RosterRequest`, which will fill the gap.
        if news.start <= len(self._roster.members):
            before = self._roster
            self._adopt(Roster(news.keys, 0, before.members[: news.start] + news.members))
            if self._roster != before:
                self._table.note({"whole": self._roster})
            if self._roster.keys != before.keys:
                self._on_new_key()

    def take_carried(self, whole: Roster) -> None:
        """A bulletin may be older than the coordinator's last word, so only what is later is taken."""
        is_later = max(dict(whole.keys), default=-1) > max(self._keys, default=-1)
        members = max(self._roster.members, whole.members, key=len)
        self.update(Roster(whole.keys if is_later else self._roster.keys, 0, members))

    def lists(self, number: int) -> bool:
        return number < len(self._roster.members)

    def open_unlisted(self, record: bytes) -> Beacon | None:
        """The beacon of a device that joined after this roster was made."""
        beacon = None if self.number is None else self.key.open(record)
        return beacon if beacon and not self.lists(beacon.number) else None

    def resolve(self, record: bytes) -> Resolved | None:
        members = self._roster.members
        for generation, key in self._keys.items():
            beacon = key.open(record)
            if beacon and self.lists(beacon.number) and beacon.number != self.number:
                return Resolved(members[beacon.number], beacon, generation, key, record)
        return None

    def next_serial(self, news: NewsTag) -> int:
        """Higher than any before, across restarts. Reserved in blocks, to spare an SD card."""
        self._serial += NEWS_TAGS - self._serial % NEWS_TAGS
        self._serial += max(0, UNTAGGED_SERIALS - self._serial % SERIALS)
        if self._serial + NEWS_TAGS > self._reserved:
            self._reserved = self._serial + RECORDS_PER_WRITE * NEWS_TAGS
            with suppress(DiskFault):
                self._serial_table.commit({"reserved": self._reserved})
        return self._serial % SERIALS + news.bits

    def _adopt(self, roster: Roster) -> None:
        self._roster = roster
        known = {key.secret: key for key in self._keys.values()}
        self._keys = {
            generation: known.get(secret) or BeaconKey(secret) for generation, secret in roster.keys
        }
        is_listed = roster.keys and self._device in roster.members
        self.number = roster.members.index(self._device) if is_listed else None
