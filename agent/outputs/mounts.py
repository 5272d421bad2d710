"""Which disk an output belongs on, so that nothing lands under its mount point while it is away."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import PurePath

from agent.journal_table import JournalTable
from agent.ports import Ports
from protocol.errors import JobFailed

MAX_REMEMBERED = 100


class Blocked(JobFailed):
    """An output cannot be written for now. Its request waits, and fetches nothing meanwhile."""


class InUse(Blocked):
    """Another program holds a file that is to be replaced. All else is as it was."""


class Mounts:
    """Remembers where outputs have had disks."""

    def __init__(self, ports: Ports) -> None:
        self._disk = ports.disk
        self._table = JournalTable(ports.journal, "mount points", list[str])
        self._seen = self._table.load().get("seen", [])

    async def locate(self, target: str) -> str:
        """The mount point of the disk that a target is meant for, whether or not that is there now."""
        mount = str(await self._disk.run(lambda: self._locate(PurePath(target))))
        if mount not in self._seen:
            self._seen = [*self._seen, mount][-MAX_REMEMBERED:]
            self._table.note({"seen": self._seen})
        return mount

    def is_away(self, mount: str | None) -> bool:
        return mount is not None and self._disk.mount_point(PurePath(mount)) != PurePath(mount)

    @contextmanager
    def present(self, mount: str | None) -> Iterator[None]:
        """Raises `Blocked` if the disk is away, or in place of an error that came of its going."""
        self._check(mount)
        try:
            yield
        except (OSError, JobFailed):
            self._check(mount)
            raise

    def _check(self, mount: str | None) -> None:
        if self.is_away(mount):
            raise Blocked(f"waiting for the disk at {mount} to be mounted")

    def _locate(self, target: PurePath) -> PurePath:
        state = None
        with suppress(OSError):  # Whoever writes there reports it.
            state = self._disk.stat(target)
        mounted = self._disk.mount_point(target if state and state.kind == "folder" else target.parent)
        # A former mount point that has been given files is in use as a plain folder.
        vacant = [
            folder
            for folder in (*map(PurePath, self._seen), *self._disk.usual_mount_points())
            if target.is_relative_to(folder) and mounted in folder.parents and self._disk.is_vacant(folder)
        ]
        return max(vacant, key=lambda folder: len(folder.parts), default=mounted)
