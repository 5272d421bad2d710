"""What the outputs of all requests share."""

import asyncio
import errno
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import PurePath

from agent.outputs.deliveries import Deliveries
from agent.outputs.holdings import Holdings
from agent.outputs.leftovers import Leftovers
from agent.outputs.mounts import Mounts
from agent.ports import Ports
from protocol.errors import DiskFault, JobFailed

_REMEDIES = {
    errno.ENOSPC: "make room there",
    errno.EDQUOT: "make room there",
    errno.EFBIG: "choose a disk that takes larger files",
    errno.ENOENT: "make its folder, or choose another place with -o",
    errno.ENAMETOOLONG: "choose a shorter path with -o",
    errno.EIO: "check that disk",
}


class Outputs:
    """The owner's disks: what is on them, and the room that open requests count on."""

    def __init__(self, ports: Ports) -> None:
        self.disk, self.clock = ports.disk, ports.clock
        self.mounts = Mounts(ports)
        self.holdings = Holdings(ports)
        self.deliveries = Deliveries(ports.journal, self.holdings)
        self.leftovers = Leftovers(ports, self.holdings, self.mounts)
        self.reserved_bytes: Counter[str | None] = Counter()
        """By mount point."""
        self.placing: defaultdict[str | None, asyncio.Lock] = defaultdict(asyncio.Lock)
        """By mount point. Held from choosing a file's path to recording it, so that no two get the same."""

    @contextmanager
    def writing(self, target: str, mount: str | None) -> Iterator[None]:
        """Raises `Blocked` while the disk is away, and `DiskFault` in place of the system's errors."""
        with self.mounts.present(mount):
            try:
                yield
            except OSError as error:
                remedy = _REMEDIES.get(error.errno or 0, "check the permissions, or choose another -o")
                raise DiskFault(f"cannot write {target}: {error.strerror or error}; {remedy}") from error

    async def obstacle(self, folder: str, mount: str) -> str | None:
        """What is seen at once to keep files from a folder."""

        def look() -> None:
            with self.writing(folder, mount):
                nearest = PurePath(folder) if self.disk.stat(PurePath(folder)) else PurePath(folder).parent
                if not self.disk.can_write(nearest):
                    raise PermissionError(errno.EACCES, "permission denied")

        try:
            await self.disk.run(look)
        except JobFailed as error:
            return str(error)
        return None

    async def forget_deleted(self, most: int, mount: str | None) -> None:
        """Look at a few records, of a disk that is awake anyway."""
        checked = [key for key, one in self.deliveries.next_to_check(most).items() if one.mount == mount]
        self.deliveries.forget(await self.deleted(checked, mount))

    async def deleted(self, meant: Iterable[str], mount: str | None) -> set[str]:
        """Those of these files that are known not to be there."""
        paths = {one: delivery.path if (delivery := self.deliveries.get(one)) else one for one in meant}

        def look() -> set[str]:
            if not self.mounts.is_away(mount):
                with suppress(OSError):
                    return {one for one, path in paths.items() if not self.disk.stat(PurePath(path))}
            return set()

        return await self.disk.run(look)
