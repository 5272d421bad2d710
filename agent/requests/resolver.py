"""From a name to its manifests: by the coordinator, or while it is out of reach, by the bulletin."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey
from msgspec.structs import replace

from agent.bulletin.known_catalogue import KnownCatalogue
from agent.journal_table import JournalTable
from agent.listings.page_fetcher import PageFetcher
from agent.outputs.deliveries import Delivery
from agent.peers.ask_around import ask_around
from agent.ports import Ports
from agent.storage.seed import Seed
from agent.uplink.control_link import ControlLink
from protocol import wire
from protocol.errors import BadInput, NotKnownYet, ProtocolError, Unreachable
from protocol.identity import DeviceId
from protocol.listings.listing import FolderListing
from protocol.manifest import Digest, Manifest, SignedManifest
from protocol.messages.from_agent import Browse, Lookup
from protocol.messages.from_coordinator import Entry, Found, Listing
from protocol.names import is_within

MOST_SINGLES = 500
ASK_AROUND_S = 30.0
"""Someone is waiting at a prompt, and a peer that cannot be reached takes seconds to give up on."""


@dataclass(eq=False)
class Resolver:
    """Finds the signed manifests behind a name, and refuses versions that have been withdrawn."""

    _ports: Ports
    _control: ControlLink
    _seed: Seed
    _page_fetcher: PageFetcher
    _catalogue: KnownCatalogue
    _delivered: Mapping[str, Delivery]
    _fleet_key: Ed25519PublicKey

    def __post_init__(self) -> None:
        self._peers = self._ports.peers
        self._barred_table = JournalTable(self._ports.journal, "withdrawn", int)
        self._barred = self._barred_table.load()

    async def resolve(self, name: str, in_range: Iterable[DeviceId]) -> list[SignedManifest]:
        """Raises `NotKnownYet` if only the coordinator could tell."""
        try:
            found = await self._look_up(partial(Lookup, name=name), name)
        except Unreachable as error:
            if self._control.is_shut_out:
                raise
            names = [entry.name for entry in self._catalogue.lookup(name)]
            if manifests := await self._recall(names, error) or await self._ask_around(name, in_range):
                return manifests
            raise _not_known(error, f"this device has not heard of {name!r}") from error
        if not found.manifests:
            hint = f"did you mean {found.similar!r}? " if found.similar else ""
            raise BadInput(f"nothing is published as {name!r}; {hint}`sidehop catalogue` lists what is")
        # TLS has shown that the coordinator sent these manifests. Only those from peers need verifying.
        if not found.listing and not all(is_within(signed.read().name, name) for signed in found.manifests):
            raise ProtocolError(f"the coordinator sent a manifest that is no part of {name!r}")
        return found.manifests

    async def resolve_all(self, prefix: str, names: list[str]) -> list[SignedManifest]:
        """Of these files under a prefix, and perhaps of others. Offline, some may be left out."""
        try:
            return (await self._look_up(partial(Lookup, name=prefix, is_prefix=True), None)).manifests
        except Unreachable as error:
            return await self._recall(names, error, in_part=True)

    def by_publication(self, names: list[str]) -> list[list[str]]:
        """As far as the bulletin shows it: those of one page together, and a few that are in none singly."""
        by_page = defaultdict[tuple[Digest, ...], list[str]](list)
        for name in names:
            by_page[tuple(self._catalogue.pages([name]))].append(name)
        singles = by_page.pop(()) if 0 < len(by_page.get((), ())) <= MOST_SINGLES else []
        return [*by_page.values(), *([name] for name in singles)]

    async def resolve_or(self, name: str, known: SignedManifest) -> list[SignedManifest]:
        if self._control.is_online:
            with suppress(Unreachable):
                return await self.resolve(name, ())
        if self.is_barred(known.read()):
            raise BadInput(f"{name!r} has been withdrawn; `sidehop catalogue` lists what is published")
        return [known]

    async def earlier(self, name: str, version: int) -> Manifest | None:
        """None also while the coordinator is out of reach."""
        with suppress(Unreachable):
            found = await self._control.ask(partial(Lookup, name=name, version=version), Found)
            manifests = (signed.read() for signed in found.manifests)
            return next((one for one in manifests if (one.name, one.version) == (name, version)), None)
        return None

    def bar(self, versions: dict[str, int]) -> None:
        """A peer that has not heard of a withdrawal may still offer its manifest."""
        self._barred |= versions
        self._barred_table.note(versions)

    def is_barred(self, file: Manifest | Entry) -> bool:
        return file.version <= self._barred.get(file.name, 0)

    async def browse(self, prefix: str) -> list[Entry]:
        try:
            listing: Found | Listing = await self._control.ask(
                partial(Browse, prefix=prefix), (Found, Listing)
            )
            if isinstance(listing, Listing):
                return listing.entries
            files = await self._files(listing.listing.verify(self._fleet_key)) if listing.listing else {}
        except Unreachable as error:
            if self._control.is_shut_out:
                raise
            if not self._catalogue.is_known:
                raise _not_known(error, "this device has not learned the catalogue yet") from error
            return self._catalogue.starting_with(prefix)
        return [Entry.of(signed.read()) for signed in files.values()]

    async def _look_up(self, lookup: Callable[[int], Lookup], within: str | None) -> Found:
        found = await self._control.ask(lookup, Found)
        if found.listing:
            files = await self._files(found.listing.verify(self._fleet_key))
            found = replace(
                found, manifests=[files[name] for name in files if not within or is_within(name, within)]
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

    async def _recall(
        self, names: list[str], cause: Unreachable, *, in_part: bool = False
    ) -> list[SignedManifest]:
        """From the bulletin, without those that have been withdrawn since."""
        with suppress(Unreachable):
            await self._page_fetcher.fetch(self._catalogue.pages(names))
        manifests = []
        for name in filter(self._catalogue.entry, names):
            if signed := self._catalogue.manifest(name):
                manifests += self._newest(name, [signed])
            elif not in_part:
                raise _not_known(cause, f"no peer in range has any of {name!r}") from cause
        return manifests

    async def _ask_around(self, name: str, peers: Iterable[DeviceId]) -> list[SignedManifest]:
        """An agent of release 0.1.0 has no bulletin, and can vouch only for a file that it seeds."""
        known = list(filter(None, [self._seed.manifest(name)]))

        async def ask(peer: DeviceId) -> None:
            if (signed := await self._peers.manifest(peer, name)) and signed.verify(
                self._fleet_key
            ).name == name:
                known.append(signed)

        await ask_around(peers, ask, ASK_AROUND_S)
        return self._newest(name, known) if known else []

    def _newest(self, name: str, known: list[SignedManifest]) -> list[SignedManifest]:
        """The bulletin may be older than this device's own files, which must not go back a version."""
        if delivered := self._delivered.get(name):
            known = [*known, SignedManifest(wire.encode(delivered.manifest), b"")]
        newest = max(known, key=lambda signed: signed.read().version)
        return [] if self._barred and self.is_barred(newest.read()) else [newest]


def _not_known(cause: Unreachable, lack: str) -> NotKnownYet:
    return NotKnownYet(f"{cause}, and {lack}; try again when it is back, or near a peer with later news")
