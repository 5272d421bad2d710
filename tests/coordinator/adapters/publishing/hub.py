"""A running coordinator with a folder to publish, and ways to change that folder meanwhile."""

import os
from pathlib import Path

from coordinator.adapters.publishing import publisher, staging
from coordinator.scheduling import finish

STEP = 1_000_000


class Hub:
    def __init__(self, service, root):
        self.service, self.folder, self._segments = service, root / "f", root / "hub/segments"
        self.contents = service.coordinator.catalogue.contents

    def write(self, *names):
        for name in names:
            (self.folder / name).parent.mkdir(parents=True, exist_ok=True)
            (self.folder / name).write_bytes(os.fsencode(name))

    async def publish(self, **options):
        return await self.service.publisher.publish_path(self.folder, None, **options)

    def stored(self):
        return {path.name for path in self._segments.iterdir()}

    def assert_no_strays(self):
        assert self.stored() == {one.hex() for one in finish(self.service.coordinator.catalogue.served())}

    def bytes_of(self, name):
        return b"".join(
            (self._segments / one.hex()).read_bytes() for one in self.contents[name].manifest.digests
        )


def meddle(monkeypatch, change, times=1):
    """Run `change` once a segment has been read, and before the next is."""
    keep, left = staging.Staging.keep, iter(range(times))

    async def keep_and_change(*arguments):
        await keep(*arguments)
        if (number := next(left, None)) is not None:
            change(number)

    monkeypatch.setattr(staging.Staging, "keep", keep_and_change)
    monkeypatch.setattr(publisher, "SMALL_BYTES", -1)  # Small files are read before any is kept.


def overwrite(path, fill=b"n"):
    before = path.stat()
    with path.open("r+b") as file:
        file.write(fill * before.st_size)
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))


def append(path):
    with path.open("ab") as file:
        file.write(b"more")


def left_out(published):
    return {Path(one.path).name: one.kind for one in published.left_out}
