"""The fleet and the catalogue at one renewal of the plan, in numbers. It goes on following the inventory."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from coordinator.content.catalogue import Catalogue, Unit
from coordinator.estimates.inventory import Inventory
from coordinator.fleet.devices import Device
from coordinator.orders.review_queue import FEW_SEGMENTS
from coordinator.policies.adaptive.coverage import Audience, Coverage
from coordinator.policies.adaptive.reach import Reach, missed
from coordinator.scheduling import Steps, aside, batched
from protocol.identity import DeviceId
from protocol.manifest import Digest

HORIZON = 4
"""In patiences: how far ahead a copy's worth is counted."""
SEED_BOOST = 1.2
"""Relays give a seed more ways to a subscriber than the two hops that are counted."""
SUREST = 0.99
MOST_GROUPS = 512
MOST_STEPS = 500_000_000
MOST_CELLS = 4_000_000


class Snapshot:
    """Numbers the devices and segments of one renewal, and holds their reach and coverage."""

    coverage: Coverage

    def __init__(self, devices: Sequence[Device], catalogue: Catalogue, reach: Reach) -> None:
        self.devices = devices
        self.reach = reach
        self.units: list[Unit] = []
        """By row. Bytes that several files share have one row, under the first of their names."""
        self.digests: list[Digest] = []
        self.sizes_bytes: list[int] = []
        self.row: dict[Digest, int] = {}
        self.access_points = [at for at, one in enumerate(devices) if one.capacity.kind == "access-point"]
        self.can_relay = np.array([device.can_relay for device in devices], dtype=bool)
        self.unfilled_bytes = np.zeros(len(devices), dtype=np.int64)
        """By device: what it should hold, by its pins and the plan, less all that it does hold."""
        self.held_bytes = [0] * len(devices)
        self._catalogue = catalogue
        self._counted = 0
        """The devices whose inventories are in the coverage."""

    def build(
        self, rates: Mapping[str, float], days: float, inventory: Inventory, *, by_contacts: bool
    ) -> Steps[None]:
        """`rates` are requests per day, by name, and `days` is one patience."""
        expected: list[float] = []
        for name, content in dict(self._catalogue.contents).items():
            for index, digest in enumerate((manifest := content.manifest).digests):
                if self.row.setdefault(digest, len(self.units)) == len(self.units):
                    self.units.append((name, index))
                    self.digests.append(digest)
                    self.sizes_bytes.append(manifest.segment(index).size_bytes)
                    expected.append(0.0)
                expected[self.row[digest]] += rates[name] * days
                if not index % 1024:
                    yield None
        yield from self.reach.survey()
        audience = yield from self._audience(by_contacts)
        self.coverage = yield from aside(
            lambda: Coverage(audience, HORIZON * np.array(expected, dtype=np.float64))
        )
        for at, device in enumerate(self.devices):
            held = list(self.digests if at in self.access_points else inventory.of(device.id))
            self._counted += (
                1  # First, since sums do not depend on their order, and changes may come meanwhile.
            )
            rows = yield from self.rows_in_steps(held)
            self._count_bytes(at, rows, 1)
            yield from self.coverage.add_in_steps(at, rows)
            yield None

    def rows(self, digests: Iterable[Digest]) -> list[int]:
        """Of those that are in the catalogue."""
        return [self.row[digest] for digest in digests if digest in self.row]

    def rows_in_steps(self, digests: Iterable[Digest]) -> Steps[list[int]]:
        rows = []
        for some in batched(digests):
            rows += self.rows(some)
            yield None
        return rows

    def is_in_bulk(self, digest: Digest) -> bool:
        """Whether it is part of a large file."""
        content = digest in self.row and self._catalogue.contents.get(self.units[self.row[digest]][0])
        return bool(content and len(content.manifest.digests) > FEW_SEGMENTS)

    def expect(self, name: str, requests: float) -> None:
        """So many more in each patience."""
        for row in self.rows(self._catalogue.contents[name].manifest.digests):
            self.coverage.requests[row] += HORIZON * requests

    def follow(self, device: DeviceId, gained: list[Digest], lost: list[Digest]) -> None:
        if (
            at := self.reach.index.get(device, self._counted)
        ) < self._counted and at not in self.access_points:
            for digests, copies in ((gained, 1), (lost, -1)):
                if rows := self.rows(digests):
                    self.coverage.add(at, rows, copies)
                    self._count_bytes(at, rows, copies)

    def _count_bytes(self, at: int, rows: list[int], copies: int) -> None:
        size_bytes = copies * sum(map(self.sizes_bytes.__getitem__, rows))
        self.unfilled_bytes[at] -= size_bytes
        self.held_bytes[at] += size_bytes

    def _audience(self, by_contacts: bool) -> Steps[Audience]:
        """Each person is a group alone, unless the work or the memory would be too much."""
        people = [at for at, one in enumerate(self.devices) if one.capacity.kind == "person"]
        rows = max(1, len(self.units))
        most = min(MOST_GROUPS, MOST_CELLS // rows, MOST_STEPS // (rows * max(1, len(self.devices))))
        groups = max(1, min(len(people), most if by_contacts else 1))
        arrives, shares = np.zeros((groups, len(self.devices))), np.zeros(groups)
        alone = np.zeros(len(self.devices))
        # Those who meet about as many others are served about as well, so they go together.
        for rank, person in enumerate(sorted(people, key=self.reach.activity.__getitem__)):
            about = self.reach.about(person)
            # Its meetings fall in the windows when it is about, though partly with the same few.
            chances = 1 - missed(self.reach.toward(person) * (SEED_BOOST / about**0.5))
            chances[person] = 1.0
            arrives[group := rank * groups // len(people)] += about * chances
            shares[group] += about
            alone[person] = 1 - about
            yield None
        arrives /= np.where(shares, shares, 1.0)[:, None]
        if not by_contacts and arrives.size:
            arrives[:] = arrives.mean()
        count = max(1, len(people))
        by_device = yield from aside(lambda: np.minimum(SUREST, arrives.T.copy()))
        return Audience(by_device, shares / count, alone / count)
