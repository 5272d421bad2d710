"""The seed role: what the owner pinned, then what the plan assigned."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

from msgspec import Struct

from agent.journal_table import JournalTable
from agent.ports import Ports
from agent.settings import AgentSettings
from agent.storage.retention import Segments
from agent.storage.store import Store
from agent.uplink.control_link import ControlLink
from protocol.errors import BadInput
from protocol.manifest import Digest, Manifest, Segment, SignedManifest
from protocol.messages.control import Capacity, Seeding, SeedOrder
from protocol.messages.list_hashes import seeding_hash
from protocol.names import is_within
from protocol.units import show_size


@dataclass(eq=False)
class Seed:
    """Keeps the pins and the plan's seed orders, and sets the store's seed partition from them."""

    _ports: Ports
    _store: Store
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
        self._pin_table.commit(dict.fromkeys(names))
        for pinned in names:
            del self._pins[pinned]
        self._pins_did_change()
        return names

    def follow(self, seeding: Seeding) -> None:
        """Take up a change of plan."""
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

    def drop(self, is_barred: Callable[[Manifest], bool]) -> None:
        self.follow(
            Seeding(False, [], [name for name, file in self._orders.items() if is_barred(file.manifest)])
        )
        for manifest in filter(is_barred, self.pins):
            self.unpin(manifest.name)

    def is_pinned(self, digest: Digest) -> bool:
        return digest in self._pinned

    def overdue(self, at_s: float) -> Iterator[Segment]:
        """Pinned segments that peers have not supplied by the time that they were given."""
        for digest, segment in self._store.unfilled_seeds.items():
            if digest not in self._pinned:
                return  # Pins come first in the partition.
            if self._origin_at_s.get(digest, at_s) <= at_s:
                yield segment

    def manifest(self, name: str) -> SignedManifest | None:
        files = [file for file in (self._pins.get(name), self._orders.get(name)) if file]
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
        return seeding_hash(
            (name, file.manifest.version, file.indexes) for name, file in self._orders.items()
        )

    def _leave_to_peers(self, digests: Iterable[Digest], until_s: float) -> None:
        self._origin_at_s |= dict.fromkeys(digests, until_s)
        self._clock.call_at(until_s, self._on_overdue)

    def _pins_did_change(self) -> None:
        self._pinned = _segments(self._pins)
        self._origin_at_s = {key: at_s for key, at_s in self._origin_at_s.items() if key in self._pinned}
        self._repartition()
        self._control.send(self.capacity())

    def _repartition(self) -> None:
        planned = {} if self._settings.relay_only else _segments(self._orders)
        self._store.partition(self._pinned, planned.values())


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
