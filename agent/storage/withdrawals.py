"""Withdrawn content: it leaves the pins, the open requests and the store."""

import asyncio

from agent.journal_table import JournalTable
from agent.peers.transfers import Transfers
from agent.peers.wants import Wants
from agent.ports import Ports
from agent.requests.resolver import Resolver
from agent.storage.seed import Seed
from machine.signal import Signal
from protocol.errors import DiskFault
from protocol.messages.control import Withdrawn


class Withdrawals:
    def __init__(
        self, ports: Ports, wants: Wants, seed: Seed, resolver: Resolver, transfers: Transfers
    ) -> None:
        self.done: Signal[[]] = Signal()
        self._wants = wants
        self._seed = seed
        self._resolver = resolver
        self._transfers = transfers
        self._table = JournalTable(ports.journal, "withdrawals", int)
        self.serial = self._table.load().get("serial", 0)
        """Of the last that is carried out. One that fails is sent again on the next connection."""
        self._has_failed = False
        self._lock = asyncio.Lock()

    def start_over(self) -> int:
        self._has_failed = False
        return self.serial

    async def carry_out(self, withdrawn: Withdrawn) -> None:
        async with self._lock:
            subscriber = self._wants.subscriber
            self._resolver.bar(withdrawn.versions)
            for assembly in list(subscriber.assemblies.values()):
                if names := [one.name for one in assembly.manifests if self._resolver.is_barred(one)]:
                    await subscriber.fail(assembly, f"{names[0]!r} has been withdrawn by the organiser")
            try:
                self._seed.drop(self._resolver.is_barred)
            except DiskFault:
                self._has_failed = True
            for digest in withdrawn.digests:
                await self._transfers.seize(digest)
            self._has_failed |= not await self._wants.store.purge(withdrawn.digests)
            self._transfers.drop_unwanted()
            if not self._has_failed:
                self.serial = max(self.serial, withdrawn.serial)
                self._table.note({"serial": self.serial})
                self.done.emit()
