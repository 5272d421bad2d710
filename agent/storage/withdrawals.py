"""Withdrawn content: it leaves the pins, the open requests and the store."""

import asyncio
from dataclasses import dataclass

from agent.journal_table import JournalTable
from agent.outputs.leftovers import Leftovers
from agent.peers.transfers import Transfers
from agent.ports import Ports
from agent.requests.resolver import Resolver
from agent.requests.subscriber import Subscriber
from agent.storage.seed import Seed
from agent.storage.store import Store
from machine.signal import Signal
from protocol.errors import DiskFault
from protocol.messages.from_coordinator import Withdrawn


@dataclass(eq=False)
class Withdrawals:
    """Carries out the organiser's withdrawals one at a time, and remembers how far it has come."""

    _ports: Ports
    _store: Store
    _leftovers: Leftovers
    _subscriber: Subscriber
    _seed: Seed
    _resolver: Resolver
    _transfers: Transfers

    def __post_init__(self) -> None:
        self.barred: Signal[[]] = Signal()
        """Some more versions have been, and their copies are about to go."""
        self._table = JournalTable(self._ports.journal, "withdrawals", int)
        self.serial = self._table.load().get("serial", 0)
        """Of the last withdrawal carried out. One that fails is sent again on the next connection."""
        self._has_failed = False
        self._lock = asyncio.Lock()

    def start_over(self) -> int:
        self._has_failed = False
        return self.serial

    async def carry_out(self, withdrawn: Withdrawn) -> bool:
        """Returns whether it is done."""
        async with self._lock:
            self._resolver.bar(withdrawn.versions)
            self.barred.emit()
            for assembly in list(self._subscriber.assemblies.values()):
                if names := [one.name for one in assembly.manifests if self._resolver.is_barred(one)]:
                    reason = f"{names[0]!r} has been withdrawn by the organiser"
                    await self._subscriber.fail(assembly, reason, keeps=len(names) < len(assembly.manifests))
            self._leftovers.drop(self._resolver.is_barred)
            try:
                self._seed.drop(self._resolver.is_barred)
            except DiskFault:
                self._has_failed = True
            for digest in withdrawn.digests:
                await self._transfers.seize(digest)
            self._has_failed |= not await self._store.purge(withdrawn.digests)
            self._transfers.drop_unwanted()
            if not self._has_failed:
                self.serial = max(self.serial, withdrawn.serial)
                self._table.note({"serial": self.serial})
            return not self._has_failed
