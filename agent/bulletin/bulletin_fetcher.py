"""Keeping the bulletin up to date from the coordinator, without spending much of a metered link on it."""

from dataclasses import dataclass
from functools import partial
from itertools import filterfalse, islice

from agent.bulletin.kept_bulletin import KeptBulletin
from agent.limits.news_allowance import NewsAllowance
from agent.uplink.control_link import ControlLink
from machine.tasks import Chore, Tasks
from protocol.listings.bulletin import SignedBulletin
from protocol.listings.page import key_of
from protocol.manifest import Digest
from protocol.messages.off_grid import MAX_PARTS_ASKED, BulletinData, BulletinRequest


@dataclass(eq=False)
class BulletinFetcher:
    """A device that is online is told of withdrawals anyway, so it pays for those parts only for a peer."""

    _tasks: Tasks
    _control: ControlLink
    _bulletin: KeptBulletin
    _allowance: NewsAllowance

    def __post_init__(self) -> None:
        self.announced = 0
        """The serial that the coordinator last called its latest. Zero until it has done so."""
        self._is_for_peer = self._is_for_owner = False
        self._chore = Chore(self._tasks, self._fetch)
        self._allowance.renewed.connect(self.refresh)

    @property
    def is_behind(self) -> bool:
        if (head := self._bulletin.head) is None:
            return self.announced > 0
        return self.announced > head.serial or head.sheets != self._bulletin.sheets

    def hear(self, serial: int) -> None:
        self.announced = serial
        self._bulletin.set_live(serial == self._bulletin.serial)
        self.refresh()

    def refresh(self, *, for_peer: bool = False, for_owner: bool = False) -> None:
        """An owner who is looking at the catalogue gets it whatever the allowance."""
        is_due = self.announced != self._bulletin.serial or self._bulletin.lacking
        if is_due and self.announced and self._control.is_online:
            self._is_for_peer |= for_peer
            self._is_for_owner |= for_owner
            self._chore.begin()

    async def _fetch(self) -> None:
        bulletin, for_peer, self._is_for_peer = self._bulletin, self._is_for_peer, False
        for_owner, self._is_for_owner = self._is_for_owner, False

        def has_room() -> bool:
            return for_owner or self._allowance.has_room(for_peer=for_peer)

        if self.announced != bulletin.serial and has_room():
            later = bulletin.signed if bulletin.serial > self.announced else None
            if signed := (await self._ask([], later)).head:
                bulletin.adopt(signed, signed.read())
        bulletin.set_live(self._control.is_online and self.announced == bulletin.serial)
        most = MAX_PARTS_ASKED
        while (parts := self._parts(most, for_peer=for_peer)) and has_room():
            bulletin.add(came := (await self._ask(parts)).parts)
            if self._parts(most, for_peer=for_peer) == parts:
                return  # A later bulletin is about to be announced.
            most = min(MAX_PARTS_ASKED, 2 * len(came) + 8)  # What an answer has no room for is named in vain.

    def _parts(self, most: int, *, for_peer: bool) -> list[Digest]:
        head, takes_all = self._bulletin.head, for_peer or self._allowance.is_free
        left_out = set(head.withdrawals if head and not takes_all else ())
        return list(islice(filterfalse(left_out.__contains__, self._bulletin.lacking), most))

    async def _ask(self, parts: list[Digest], later: SignedBulletin | None = None) -> BulletinData:
        keys = list(map(key_of, parts))
        data = await self._control.ask(partial(BulletinRequest, parts=keys, later=later), BulletinData)
        self._allowance.spend(
            8 * len(keys) + sum(map(len, data.parts)) + len(data.head.body if data.head else b"")
        )
        return data
