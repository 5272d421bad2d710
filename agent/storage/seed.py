"""The seed role: what the owner pinned, then what the plan assigned."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import starmap

from msgspec import Struct

from agent.journal_table import JournalTable
from agent.listings.pages import Pages
from agent.ports import Journal, Ports
from agent.settings import AgentSettings
from agent.storage.retention import Segments
from agent.storage.store import Store
from agent.uplink.control_link import ControlLink
from protocol.errors import BadInput
from protocol.listings.page import Page, Runs
from protocol.manifest import Digest, Manifest, Segment, SignedManifest
from protocol.messages.from_agent import Capacity
from protocol.messages.from_coordinator import Seeding, SeedOrder
from protocol.messages.in_ranges import SeedingIn
from protocol.messages.list_hashes import paged_order, seeding_hash
from protocol.names import is_within
from protocol.units import show_size


@dataclass(eq=False)
class Seed:
    """Keeps the pins and the plan's seed orders, and sets the store's seed partition from them."""

    _ports: Ports
    _store: Store
    _pages: Pages
    _control: ControlLink
    _settings: AgentSettings
    _on_overdue: Callable[[], None]

    def __post_init__(self) -> None:
        self._clock = self._ports.clock
        self._origin = self._ports.origin
        self._pin_table = JournalTable(self._ports.journal, "pins", _Pin)
        self._order_table = JournalTable(self._ports.journal, "seeding", SeedOrder)
        pins = self._pin_table.load()
        self._pins = {name: _File.whole(pin.manifest) for name, pin in pins.items()}
        self._orders = {name: _File.ordered(order) for name, order in self._order_table.load().items()}
        self._paged_table = JournalTable(self._ports.journal, "seeding by page", Runs)
        self._paged = {bytes.fromhex(key): runs for key, runs in self._paged_table.load().items()}
        self._paged_orders: dict[Digest, dict[str, _File]] = {}
        """Of the pages that are here."""
        self.awaited_pages: list[Digest] = []
        self._hurried: set[Digest] = set()
        self._read_pages()
        self._pinned = _segments(self._pins)
        self._origin_at_s: dict[Digest, float] = {}
        for name, pin in pins.items():
            # The clock may have been set back since.
            at_s = min(pin.origin_at_s, self._clock.now() + pin.wait_s)
            if at_s > self._clock.now():
                self._leave_to_peers(self._pins[name].manifest.digests, at_s)
        if (needed_bytes := _size_bytes(self._pinned)) > self._store.quota_bytes:
            raise BadInput(
                f"the pins here take {show_size(needed_bytes)}, more than --storage "
                f"{show_size(self._store.quota_bytes)}; start with more, and `sidehop unpin` some first"
            )
        self._repartition()

    @property
    def pins(self) -> list[Manifest]:
        return [file.manifest for file in self._pins.values()]

    @property
    def planned(self) -> list[Manifest]:
        return [file.manifest for file in self._orders.values()]

    @property
    def urgent_pages(self) -> list[Digest]:
        """Those for which waiting for a peer would keep seeds from filling."""
        may_fill = self._settings.fill_budget_bytes or not self._origin.metered
        return [page for page in self.awaited_pages if may_fill or page in self._hurried]

    @property
    def pinned_bytes(self) -> int:
        return _size_bytes(self._pinned)

    def change_settings(self, settings: AgentSettings) -> None:
        self._settings = settings
        if settings.quota_bytes != self._store.quota_bytes:
            self._store.resize(settings.quota_bytes, self._pinned, self._planned_segments())

    def hurry_pages(self, pages: Iterable[Digest]) -> None:
        self._hurried = (self._hurried | set(pages)) & self._paged.keys()

    def is_ordered_by(self, page: Page) -> bool:
        return page.digest in self._paged

    def pin(self, manifests: list[SignedManifest], wait_s: float) -> Segments:
        """Seed these whatever the plan. Peers get `wait_s` to supply them, before the origin does."""
        added = {file.manifest.name: file for file in map(_File.whole, manifests)}
        needed_bytes = _size_bytes(_segments(self._pins | added))
        if needed_bytes > self._store.quota_bytes:
            raise BadInput(
                f"the pins would take {show_size(needed_bytes)}, and this agent's storage is "
                f"{show_size(self._store.quota_bytes)}; raise --storage, or unpin something"
            )
        at_s = self._clock.now() + wait_s
        self._pin_table.commit({name: _Pin(file.signed, at_s, wait_s) for name, file in added.items()})
        self._pins |= added
        segments = _segments(added)
        self._leave_to_peers(segments, at_s)
        self._pins_did_change()
        return segments

    def unpin(self, name: str) -> list[str]:
        names = [pinned for pinned in self._pins if is_within(pinned, name)]
        if not names:
            raise BadInput(f"{name!r} is not pinned here; `sidehop status` lists the pins")
        self._unpin(names)
        return names

    def follow(self, message: Seeding | SeedingIn) -> None:
        """Take up a change of plan."""
        seeding = message.seeding if isinstance(message, SeedingIn) else message
        paged: dict[Digest, Runs] = {page: [] for page in self._paged if seeding.replace}
        if isinstance(message, SeedingIn):
            paged |= message.paged
        if paged:
            self._paged = {page: runs for page, runs in (self._paged | paged).items() if runs}
            self._paged_orders = {page: one for page, one in self._paged_orders.items() if page not in paged}
            self._paged_table.note({page.hex(): runs or None for page, runs in paged.items()})
            self._read_pages()
            self.hurry_pages(message.at_once if isinstance(message, SeedingIn) else ())
        dropped = list(self._orders) if seeding.replace else seeding.dropped
        changes: dict[str, SeedOrder | None] = dict.fromkeys(dropped)
        for name in dropped:
            self._orders.pop(name, None)
        for order in seeding.orders:
            file = _File.ordered(order)
            self._orders[file.manifest.name] = file
            changes[file.manifest.name] = order
        self._order_table.note(changes)
        self._repartition()

    def follow_pages(self) -> None:
        """Some have come."""
        if any(map(self._pages.get, self.awaited_pages)):
            self._read_pages()
            self._repartition()

    def drop(self, is_barred: Callable[[Manifest], bool]) -> None:
        for page, files in self._paged_orders.items():
            self._paged_orders[page] = {
                name: file for name, file in files.items() if not is_barred(file.manifest)
            }
        self.follow(
            Seeding(False, [], [name for name, file in self._orders.items() if is_barred(file.manifest)])
        )
        if names := [manifest.name for manifest in self.pins if is_barred(manifest)]:
            self._unpin(names)

    def is_pinned(self, digest: Digest) -> bool:
        return digest in self._pinned

    def is_overdue(self, digest: Digest, at_s: float) -> bool:
        return digest in self._pinned and self._origin_at_s.get(digest, at_s) <= at_s

    def overdue(self, at_s: float) -> Iterator[Segment]:
        """Pinned segments that peers have not supplied by the time that they were given."""
        for digest, segment in self._store.unfilled_seeds.items():
            if digest not in self._pinned:
                return  # Pins come first in the partition.
            if self.is_overdue(digest, at_s):
                yield segment

    def manifest(self, name: str) -> SignedManifest | None:
        files = [file for file in (self._pins.get(name), self._orders.get(name)) if file]
        files += (orders[name] for orders in self._paged_orders.values() if name in orders)
        return max(files, key=lambda file: file.manifest.version).signed if files else None

    def capacity(self) -> Capacity:
        pins = [(manifest.name, manifest.version) for manifest in self.pins]
        free_bytes, settings = self._store.quota_bytes - _size_bytes(self._pinned), self._settings
        fills = bool(settings.fill_budget_bytes) or not self._origin.metered
        return Capacity(
            free_bytes,
            settings.relay_only,
            pins,
            settings.kind,
            settings.friends,
            fills,
            not self._origin.metered,
            settings.allows_early,
        )

    def list_hash(self) -> bytes:
        orders = [(name, file.manifest.version, file.indexes) for name, file in self._orders.items()]
        return seeding_hash([*orders, *starmap(paged_order, self._paged.items())])

    def _unpin(self, names: list[str]) -> None:
        self._pin_table.commit(dict.fromkeys(names))
        for name in names:
            del self._pins[name]
        self._pins_did_change()

    def _read_pages(self) -> None:
        for digest, runs in self._paged.items():
            if digest not in self._paged_orders and (page := self._pages.get(digest)):
                self._paged_orders[digest] = {
                    page.manifests[file].name: _File(page.files[file], page.manifests[file], indexes)
                    for file, indexes in page.by_file(runs).items()
                }
        self.awaited_pages = [page for page in self._paged if page not in self._paged_orders]

    def _leave_to_peers(self, digests: Iterable[Digest], until_s: float) -> None:
        self._origin_at_s |= dict.fromkeys(digests, until_s)
        self._clock.call_at(until_s, self._on_overdue)

    def _pins_did_change(self) -> None:
        self._pinned = _segments(self._pins)
        self._origin_at_s = {key: at_s for key, at_s in self._origin_at_s.items() if key in self._pinned}
        self._repartition()
        self._control.send(self.capacity())

    def _repartition(self) -> None:
        self._store.partition(self._pinned, self._planned_segments())

    def _planned_segments(self) -> Iterable[Segment]:
        planned: Segments = {}
        for files in () if self._settings.relay_only else (self._orders, *self._paged_orders.values()):
            planned |= _segments(files)
        return planned.values()


def saved_pins_bytes(journal: Journal) -> int:
    """What the pins of an agent that is not running take."""
    pins = JournalTable(journal, "pins", _Pin).load()
    return _size_bytes(_segments({name: _File.whole(pin.manifest) for name, pin in pins.items()}))


def check_holds_pins(quota_bytes: int, pinned_bytes: int) -> None:
    if pinned_bytes > quota_bytes:
        raise BadInput(
            f"the pins here take {show_size(pinned_bytes)}, more than a storage of "
            f"{show_size(quota_bytes)}; choose more, or `sidehop unpin` some first"
        )


class _Pin(Struct, frozen=True):
    manifest: SignedManifest
    origin_at_s: float
    wait_s: float


class _File(Struct, frozen=True):
    signed: SignedManifest
    manifest: Manifest
    indexes: list[int]

    @classmethod
    def whole(cls, signed: SignedManifest) -> "_File":
        manifest = signed.read()
        return cls(signed, manifest, list(range(len(manifest.digests))))

    @classmethod
    def ordered(cls, order: SeedOrder) -> "_File":
        manifest = order.manifest.read()
        return cls(
            order.manifest, manifest, [index for index in order.indexes if index < len(manifest.digests)]
        )


def _segments(files: dict[str, _File]) -> Segments:
    return {
        file.manifest.digests[index]: file.manifest.segment(index)
        for file in files.values()
        for index in file.indexes
    }


def _size_bytes(segments: Segments) -> int:
    return sum(segment.size_bytes for segment in segments.values())
