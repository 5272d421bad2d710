"""From a name to its manifests: by the coordinator, or while it is out of reach, by this device's peers."""

import asyncio
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey
from msgspec.structs import replace

from agent.journal_table import JournalTable
from agent.listings.page_fetcher import PageFetcher
from agent.listings.vouching import Vouching
from agent.ports import Ports
from agent.storage.seed import Seed
from agent.uplink.control_link import ControlLink
from protocol import wire
from protocol.errors import BadInput, JobFailed, ProtocolError, Unreachable
from protocol.identity import DeviceId
from protocol.listings.listing import FolderListing, SignedListing
from protocol.listings.page import Page
from protocol.manifest import Manifest, SignedManifest
from protocol.messages.control import Browse, Entry, Found, Listing, Lookup
from protocol.names import is_within

ASKED_AT_ONCE = 8
ASK_AROUND_S = 30.0
"""Someone is waiting at a prompt, and a peer that cannot be reached takes seconds to give up on."""


@dataclass(eq=False)
class Resolver:
    """Finds the signed manifests behind a name, and refuses versions that have been withdrawn."""

    _ports: Ports
    _control: ControlLink
    _seed: Seed
    _page_fetcher: PageFetcher
    _vouching: Vouching
    _delivered: Callable[[], Iterable[Manifest]]
    _fleet_key: Ed25519PublicKey

    def __post_init__(self) -> None:
        self._peers = self._ports.peers
        self._barred_table = JournalTable(self._ports.journal, "withdrawn", int)
        self._barred = self._barred_table.load()

    async def resolve(self, name: str, in_range: Iterable[DeviceId]) -> list[SignedManifest]:
        try:
            found = await self._look_up(Lookup, name)
        except Unreachable as error:
            if manifests := await self._ask_around(name, list(in_range)):
                return manifests
            raise Unreachable(
                f"{error}, and no peer in range knows {name!r}; try again when it is back"
            ) from error
        if not found.manifests:
            hint = f"did you mean {found.similar!r}? " if found.similar else ""
            raise BadInput(f"nothing is published as {name!r}; {hint}`sidehop catalogue` lists what is")
        # TLS has shown that the coordinator sent these manifests. Only those from peers need verifying.
        if not found.listing and not all(is_within(signed.read().name, name) for signed in found.manifests):
            raise ProtocolError(f"the coordinator sent a manifest that is no part of {name!r}")
        return found.manifests

    async def resolve_all(self, prefix: str) -> list[SignedManifest]:
        """Of every file under a prefix, by name."""
        try:
            return (await self._look_up(partial(Lookup, is_prefix=True), prefix, is_prefix=True)).manifests
        except Unreachable as error:
            raise Unreachable(f"{error}; try again when it is back") from error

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
            if isinstance(listing, Found) and listing.listing:
                files = await self._files(listing.listing.read())
                return [Entry.of(signed.read()) for signed in files.values()]
        except Unreachable as error:
            raise Unreachable(f"{error}; try again when it is back") from error
        if not isinstance(listing, Listing):
            raise ProtocolError("the coordinator answered another question")
        return listing.entries

    async def _look_up(
        self, kind: Callable[[int, str], Lookup], text: str, *, is_prefix: bool = False
    ) -> Found:
        found = await self._control.ask(kind, text)
        if not isinstance(found, Found):
            raise ProtocolError("the coordinator answered another question")
        if found.listing:
            files = await self._files(listing := found.listing.read())
            self._vouching.keep(listing.prefix, found.listing)
            found = replace(
                found, manifests=[files[name] for name in files if is_prefix or is_within(name, text)]
            )
        for manifest in (signed.read() for signed in found.manifests) if self._barred else ():
            if self.is_barred(manifest):  # The coordinator has been restored from before the withdrawal.
                self.bar({manifest.name: manifest.version - 1})
        return found

    async def _files(self, listing: FolderListing) -> dict[str, SignedManifest]:
        files = {signed.read().name: signed for signed in listing.unpaged}
        for page in await self._page_fetcher.fetch(listing.paged):
            files |= {
                page.manifests[at].name: page.files[at] for at in page.by_file(listing.paged[page.digest])
            }
        return dict(sorted(files.items()))

    async def _ask_around(self, name: str, peers: list[DeviceId]) -> list[SignedManifest]:
        """The newest version of a file, or the newest listing of a folder."""
        known, listings = [self._seed.manifest(name)], list(filter(None, [self._vouching.listing(name)]))
        turns = asyncio.Semaphore(ASKED_AT_ONCE)

        async def ask(peer: DeviceId) -> None:
            async with turns:
                with suppress(JobFailed):
                    if signed := await self._peers.manifest(peer, name):
                        signed.verify(self._fleet_key)
                        known.append(signed)
                    voucher = await self._peers.voucher(peer, name)  # An agent of release 0.1.0 refuses this.
                    if voucher.page:
                        known.extend(Page.verified(voucher.page, self._fleet_key).files)
                    if voucher.listing and (name + "/").startswith(
                        voucher.listing.verify(self._fleet_key).prefix
                    ):
                        listings.append(voucher.listing)

        with suppress(TimeoutError):
            async with asyncio.timeout(ASK_AROUND_S):
                await asyncio.gather(*map(ask, peers))
        listed = await self._listed(name, listings)
        # A peer's word may be older than this device's own files, which must not go back a version.
        for manifest in self._delivered():
            if (one := listed.get(manifest.name)) and one.read().version < manifest.version:
                listed[manifest.name] = SignedManifest(wire.encode(manifest), b"")
            if manifest.name == name and any(known):
                known.append(SignedManifest(wire.encode(manifest), b""))
        known = [one for one in (*known, listed.get(name)) if one and one.read().name == name]
        if versions := [one for one in known if one and not self.is_barred(one.read())]:
            return [max(versions, key=lambda signed: signed.read().version)]
        return [signed for signed in listed.values() if not self.is_barred(signed.read())]

    async def _listed(self, name: str, listings: list[SignedListing]) -> dict[str, SignedManifest]:
        """By the newest listing whose pages can be had."""
        read = {signed: listing for signed in listings if (listing := signed.read()).prefix.endswith("/")}
        for signed in sorted(read, key=lambda one: (read[one].serial, read[one].version), reverse=True):
            with suppress(Unreachable):
                files = await self._files(read[signed])
                self._vouching.keep(read[signed].prefix, signed)
                return {key: one for key, one in files.items() if is_within(key, name)}
        return {}
