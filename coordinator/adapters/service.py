"""A coordinator on a real folder and a real port."""

import secrets
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, closing
from dataclasses import dataclass
from pathlib import Path
from random import Random

from coordinator.adapters.authority import Authority, open_authority
from coordinator.adapters.publishing import Publisher
from coordinator.adapters.server import coordinator_app
from coordinator.hub import Coordinator
from coordinator.schema import open_state
from coordinator.settings import CoordinatorSettings
from machine.clock import SystemClock
from machine.network import own_hosts
from machine.segment_files import SegmentFiles
from machine.web import listening
from protocol.address import Address
from protocol.identity import fingerprint
from protocol.invite import Invite


@dataclass(frozen=True)
class Service:
    hub: Coordinator
    authority: Authority
    publisher: Publisher
    address: Address

    def invite(self, valid_s: float, address: Address | None = None) -> Invite:
        """An invite for one device, which will call `address`: by default, where the coordinator listens."""
        if address is None:
            host = next(iter(own_hosts()), "127.0.0.1") if self.address.is_wildcard else self.address.host
            address = Address(host, self.address.port)
        secret = secrets.token_bytes(16)
        self.hub.fleet.invite(secret, valid_s)
        return Invite(address, fingerprint(self.authority.key.public_key()), secret)


@asynccontextmanager
async def running_coordinator(
    folder: Path, settings: CoordinatorSettings, listen: Address
) -> AsyncIterator[Service]:
    authority = open_authority(folder)
    files = SegmentFiles(folder / "segments")
    files.scan()
    with closing(open_state(folder / "coordinator.db")) as database:
        hub = Coordinator(settings, database, SystemClock(), Random(), authority.key)
        context = authority.credentials.server_context(admit_strangers=True)
        try:
            async with listening(coordinator_app(hub, authority, files), listen, context) as address:
                try:
                    yield Service(hub, authority, Publisher(hub.catalogue, files, folder), address)
                finally:
                    hub.stop()  # Agents are hung up on, so that the server need not wait for them.
        finally:
            hub.stop()
