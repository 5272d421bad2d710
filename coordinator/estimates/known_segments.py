"""Every segment that the fleet has published, in any version. No honest device speaks of others."""

import sqlite3
from collections.abc import Iterable

from protocol import wire
from protocol.manifest import Digest, Manifest

_FILE_OVERHEAD_BYTES = 16
_INDEX_BYTES = 5


class KnownSegments:
    """Tells published digests from invented ones, and how long a list of the whole catalogue is."""

    def __init__(self, database: sqlite3.Connection) -> None:
        self.digests: set[Digest] = set()
        self.listing_bytes = 0
        """The most that a message takes to name every file, and each of its segments by index."""
        self._listed: dict[str, int] = {}
        self.add(wire.decode(body, Manifest) for (body,) in database.execute("SELECT manifest FROM editions"))

    def add(self, manifests: Iterable[Manifest]) -> None:
        for manifest in manifests:
            self.digests.update(manifest.digests)
            size_bytes = (
                len(manifest.name.encode()) + _FILE_OVERHEAD_BYTES + _INDEX_BYTES * len(manifest.digests)
            )
            if (growth_bytes := size_bytes - self._listed.get(manifest.name, 0)) > 0:
                self._listed[manifest.name] = size_bytes
                self.listing_bytes += growth_bytes
