"""What the radios were used for, and what that cost."""

from collections import Counter
from dataclasses import dataclass

from msgspec import Struct

from emulator.world.loop import VirtualLoop
from emulator.world.radios.model import RadioKind, RadioModel
from protocol.direct_link import Mode
from protocol.identity import DeviceId
from protocol.units import DAY_S


class RadioFigures(Struct):
    """A run's `radios` in `sidehop emulate --json`. A share of time is of the time that agents ran."""

    kind: RadioKind
    contacts: int
    used_contacts: int
    """Those in which content passed."""
    promising_contacts: int
    """Those at whose start one held a segment that the other wanted."""
    caught_contacts: int
    """The promising ones that were used."""
    first_byte_s: float | None
    """The mean time from the start of a caught contact until content began to pass."""
    links: int
    """Hotspots that were hosted, or with the other radios, connections."""
    vain_links: int
    """Those over which no content passed."""
    no_uplink_share: float
    """The time for which a hotspot kept a device from its usual network."""
    scan_share: float
    direct_link_share: float
    energy_j_per_day: float
    """For each node, by the figures of `RadioModel`."""


@dataclass(slots=True)
class _Contact:
    start_s: float
    is_promising: bool
    is_used: bool = False


class _Stopwatch:
    """Adds up the time that devices spend in some state."""

    def __init__(self, loop: VirtualLoop) -> None:
        self._loop = loop
        self._devices: set[DeviceId] = set()
        self._total_s, self._since_s = 0.0, loop.now()

    def set(self, device: DeviceId, is_on: bool) -> None:
        self._total_s, self._since_s = self.total_s, self._loop.now()
        self._devices.add(device) if is_on else self._devices.discard(device)

    @property
    def total_s(self) -> float:
        return self._total_s + len(self._devices) * (self._loop.now() - self._since_s)

    def restart(self) -> None:
        self._total_s, self._since_s = 0.0, self._loop.now()


class Usage:
    """Counts contacts, links and time on the air, as the virtual radios tell of them."""

    def __init__(self, loop: VirtualLoop, model: RadioModel) -> None:
        self.running, self.away, self._linked = _Stopwatch(loop), _Stopwatch(loop), _Stopwatch(loop)
        self._loop = loop
        self._model = model
        self._counts = Counter[str]()
        self._first_bytes_s = 0.0
        self._contacts: dict[frozenset[DeviceId], _Contact] = {}
        self._unused_links: set[frozenset[DeviceId]] = set()
        """A connection goes by its two ends, and a hotspot by its host."""

    def restart(self) -> None:
        """Leave out all that began before now."""
        self._counts.clear()
        self._contacts.clear()
        self._unused_links.clear()
        self._first_bytes_s = 0.0
        for stopwatch in (self.running, self.away, self._linked):
            stopwatch.restart()

    def met(self, a: DeviceId, b: DeviceId, *, is_promising: bool) -> None:
        self._contacts[frozenset((a, b))] = _Contact(self._loop.now(), is_promising)
        self._counts["contacts"] += 1
        self._counts["promising"] += is_promising

    def parted(self, a: DeviceId, b: DeviceId) -> None:
        self._contacts.pop(frozenset((a, b)), None)

    def link_began(self, device: DeviceId, mode: Mode) -> None:
        self._linked.set(device, True)
        if mode == "ap":
            self._count_link(device)

    def link_ended(self, device: DeviceId) -> None:
        self._linked.set(device, False)
        self._unused_links.discard(frozenset((device,)))

    def connected(self, a: DeviceId, b: DeviceId) -> None:
        if self._model.kind != "hotspot":
            self._count_link(a, b)

    def transfer_began(self, a: DeviceId, b: DeviceId) -> None:
        pair = frozenset((a, b))
        if (contact := self._contacts.get(pair)) and not contact.is_used:
            contact.is_used = True
            self._counts["used"] += 1
            if contact.is_promising:
                self._counts["caught"] += 1
                self._first_bytes_s += self._loop.now() - contact.start_s
        used = self._unused_links & {pair, frozenset((a,)), frozenset((b,))}
        self._unused_links -= used
        self._counts["used links"] += len(used)

    def figures(self, scanned_s: float, carried_bytes: int) -> RadioFigures:
        counts, model, ran_s = self._counts, self._model, self.running.total_s or 1.0
        energy_j = (
            model.scan_w * scanned_s
            + model.advert_w * self.running.total_s
            + model.link_w * self._linked.total_s
            + model.transfer_j_per_byte * 2 * carried_bytes
        )
        return RadioFigures(
            kind=model.kind,
            contacts=counts["contacts"],
            used_contacts=counts["used"],
            promising_contacts=counts["promising"],
            caught_contacts=counts["caught"],
            first_byte_s=self._first_bytes_s / counts["caught"] if counts["caught"] else None,
            links=counts["links"],
            vain_links=counts["links"] - counts["used links"],
            no_uplink_share=self.away.total_s / ran_s,
            scan_share=scanned_s / ran_s,
            direct_link_share=self._linked.total_s / ran_s,
            energy_j_per_day=energy_j * DAY_S / ran_s,
        )

    def _count_link(self, *ends: DeviceId) -> None:
        self._unused_links.add(frozenset(ends))
        self._counts["links"] += 1
