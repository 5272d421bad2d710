"""From a name to its manifests: by the coordinator, or while it is out of reach, by this device's peers."""

import asyncio
from collections.abc import Iterable
from contextlib import suppress
from functools import partial

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey

from agent.journal_table import JournalTable
from agent.ports import Ports
from agent.storage.seed import Seed
from agent.uplink.control_link import ControlLink
from protocol.errors import BadInput, JobFailed, ProtocolError, Unreachable
from protocol.identity import DeviceId
from protocol.manifest import Manifest, SignedManifest
from protocol.messages.control import Browse, Entry, Found, Listing, Lookup
from protocol.names import is_within

ASKED_AT_ONCE = 8
ASK_AROUND_S = 30.0
"""Someone is waiting at a prompt, and a peer that cannot be reached takes seconds to give up on."""


class Resolver:
    """Finds the signed manifests behind a name, and refuses versions that have been withdrawn."""

    def __init__(self, ports: Ports, control: ControlLink, seed: Seed, fleet_key: Ed25519PublicKey) -> None:
        self._control = control
        self._peers = ports.peers
        self._barred_table = JournalTable(ports.journal, "withdrawn", int)
        self._barred = self._barred_table.load()
        self._seed = seed
        self._fleet_key = fleet_key

    async def resolve(self, name: str, in_range: Iterable[DeviceId]) -> list[SignedManifest]:
        try:
            found = await self._control.ask(Lookup, name)
        except Unreachable as error:
            if signed := await self._ask_around(name, list(in_range)):
                return [signed]
            raise Unreachable(
                f"{error}, and no peer in range knows a file named {name!r}; "
                "try again when it is back, or for a folder ask for each file by its name"
            ) from error
        if not isinstance(found, Found):
            raise ProtocolError("the coordinator answered another question")
        if not found.manifests:
            hint = f"did you mean {found.similar!r}? " if found.similar else ""
            raise BadInput(f"nothing is published as {name!r}; {hint}`sidehop catalogue` lists what is")
        # TLS has shown that the coordinator sent these manifests. Only those from peers need verifying.
        if not all(is_within(signed.read().name, name) for signed in found.manifests):
            raise ProtocolError(f"the coordinator sent a manifest that is no part of {name!r}")
        for manifest in (signed.read() for signed in found.manifests) if self._barred else ():
            if self.is_barred(manifest):  # The coordinator has been restored from before the withdrawal.
                self.bar({manifest.name: manifest.version - 1})
        return found.manifests

    async def resolve_all(self, prefix: str) -> list[SignedManifest]:
        """Of every file under a prefix, by name."""
        found = await self._control.ask(partial(Lookup, is_prefix=True), prefix)
        if not isinstance(found, Found):
            raise ProtocolError("the coordinator answered another question")
        return found.manifests

    async def resolve_or(self, name: str, known: SignedManifest) -> list[SignedManifest]:
        if self._control.is_online:
            with suppress(Unreachable):
                return await self.resolve(name, ())
        if self.is_barred(known.read()):
            raise BadInput(f"{name!r} has been withdrawn; `sidehop catalogue` lists what is published")
        return [known]

    async def earlier(self, name: str, version: int) -> Manifest | None:
        found = await self._control.ask(partial(Lookup, version=version), name)
        manifests = [signed.read() for signed in found.manifests] if isinstance(found, Found) else []
        return next((one for one in manifests if (one.name, one.version) == (name, version)), None)

    def bar(self, versions: dict[str, int]) -> None:
        """A peer that has not heard of a withdrawal may still offer its manifest."""
        self._barred |= versions
        self._barred_table.note(versions)

    def is_barred(self, manifest: Manifest) -> bool:
        return manifest.version <= self._barred.get(manifest.name, 0)

    async def browse(self, prefix: str) -> list[Entry]:
        try:
            listing = await self._control.ask(Browse, prefix)
        except Unreachable as error:
            raise Unreachable(f"{error}; try again when it is back") from error
        if not isinstance(listing, Listing):
            raise ProtocolError("the coordinator answered another question")
        return listing.entries

    async def _ask_around(self, name: str, peers: list[DeviceId]) -> SignedManifest | None:
        """The newest version of a file. Folders are left out: no peer can vouch that its list is whole."""
        known = [self._seed.manifest(name)]
        turns = asyncio.Semaphore(ASKED_AT_ONCE)

        async def ask(peer: DeviceId) -> None:
            with suppress(JobFailed):
                async with turns:
                    signed = await self._peers.manifest(peer, name)
                if signed and signed.verify(self._fleet_key).name == name:
                    known.append(signed)

        with suppress(TimeoutError):
            async with asyncio.timeout(ASK_AROUND_S):
                await asyncio.gather(*map(ask, peers))
        current = [signed for signed in known if signed and not self.is_barred(signed.read())]
        return max(current, key=lambda signed: signed.read().version, default=None)
