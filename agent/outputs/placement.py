"""Where a request's files go, and moving them there without losing anything that a person wrote."""

import errno
import logging
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import PurePath
from typing import Literal

from msgspec import Struct

from agent.outputs.deliveries import Delivery
from agent.outputs.file_names import Destination, FileNames
from agent.outputs.mounts import Blocked, InUse
from agent.outputs.outputs import Outputs
from agent.ports import FileState
from agent.requests.request import Request, below
from protocol.errors import BadInput
from protocol.manifest import Manifest

log = logging.getLogger(__name__)

KEPT_MARK = "your copy"
MAX_NOTES = 20
CHECKED_PER_FILE = 8
"""Records of deleted files are thus forgotten much faster than new ones are made."""

Verb = Literal["checking", "placing"]


class FileStep(Struct, frozen=True):
    """How far the work on a request's files has come, while no bytes are arriving."""

    verb: Verb
    done: int
    files: int


class Placement:
    """Only `find_whole` and `place` run on the agent's loop. The rest is work for `Disk.run`."""

    def __init__(self, outputs: Outputs, request: Request, manifests: list[Manifest]) -> None:
        self._outputs, self._disk = outputs, outputs.disk
        self._request, self._manifests = request, manifests
        folder = request.name if request.within is None else request.within
        self._names = [below(manifest.name, folder) for manifest in manifests]
        self._is_file = self._names == [""]
        self._root = self._asked_root = PurePath(request.target)
        self.destinations: list[Destination] = []
        self.whole: dict[int, Destination] = {}
        """The files that are at their destinations already."""
        self._replaceable: set[Destination] = set()
        self.kept_notes: list[str] = []
        self._is_root_absent = False
        self.is_done = False
        self.step: FileStep | None = None

    @contextmanager
    def showing(self, verb: Verb) -> Iterator[None]:
        """There is a `step` for this long."""
        self.step = FileStep(verb, 0, len(self._manifests))
        try:
            yield
        finally:
            self.step = None

    def choose_base(self, hidden: str) -> PurePath:
        """The folder that the hidden one lies in: the target if it can be, which may be a disk of its own."""
        target = PurePath(self._request.target)
        may_be_inside = (
            self._request.replace and not self._is_file and not self._disk.stat(target.parent / hidden)
        )
        return target if may_be_inside and self._kind(target) == "folder" else target.parent

    def plan(self, base: PurePath, *, is_again: bool = False) -> None:
        """Choose the destinations. Raises `BadInput` for a target that cannot take them."""
        request, target = self._request, PurePath(self._request.target)
        if (kind := self._kind(base)) != "folder":
            cause = "a file is in the way" if kind else os.strerror(errno.ENOENT)
            raise BadInput(f"cannot write {target}: {cause}; make the folder {base}, or choose another -o")
        names = FileNames(self._disk, self._outputs.deliveries, base)
        sizes_bytes = [one.size_bytes for one in self._manifests]
        if self._is_file and request.replace and not request.is_named:
            self.destinations = names.choose(target.parent, [target.name], sizes_bytes)
        else:
            root = self._checked(target, names) if request.replace else names.unused(base, target.name)
            state = self._disk.stat(root)
            # Nothing can have got in the way in a folder that is still to be made.
            is_as_planned = is_again and root == self._root and self._is_root_absent and not state
            if self._is_file:
                self.destinations = [Destination(str(root), root, state)]
            elif not is_as_planned:
                self.destinations = names.choose(root, self._names, sizes_bytes)
            self._root, self._is_root_absent = root, not state
        if request.is_named and request.named_state is None:
            request.named_state = _described(self.destinations[0].state)
        self._write_notes()

    async def find_whole(self) -> None:
        self.whole = {
            file: destination
            for file, destination in self._counting("checking")
            if await self._has(destination, self._manifests[file])
        }

    async def place(
        self, staging: PurePath, staged: Callable[[int], PurePath], save_request: Callable[[], None]
    ) -> None:
        """Move the staged files to their destinations. After `InUse` it can be called again."""
        outputs, request = self._outputs, self._request
        async with outputs.placing[request.mount]:
            await outputs.forget_deleted(CHECKED_PER_FILE * len(self.destinations), request.mount)
            await self._disk.run(partial(self._plan_again, staging.parent))
            if not request.replace and not self._is_file:
                # The folder is this request's from here on, also if its files are moved in several goes.
                request.target, request.replace = str(self._root), True
                save_request()
            for file, destination in self._counting("checking"):
                is_there = destination.state and file not in self.whole
                if is_there and await self._is_replaceable(destination, self._manifests[file]):
                    self._replaceable.add(destination)
            try:
                await self._disk.run(partial(self._move_all, staging, staged))
            finally:
                placed = list(self.whole.items())
                outputs.deliveries.record(
                    {
                        one.meant: Delivery(str(one.path), self._manifests[file], request.mount)
                        for file, one in placed
                    }
                )
                self._write_notes()
        for note in self._renaming_notes():
            log.warning("%s", note)
        self.is_done = True
        if self._is_file:
            request.target = str(self.destinations[0].path)

    def _counting(self, verb: Verb) -> Iterator[tuple[int, Destination]]:
        for file, destination in enumerate(self.destinations):
            self.step = FileStep(verb, file, len(self._manifests))
            yield file, destination

    def _kind(self, path: PurePath) -> str | None:
        state = self._disk.stat(self._disk.resolve(path))
        return state.kind if state else None

    def _checked(self, target: PurePath, names: FileNames) -> PurePath:
        """A target that the owner named is used as it is, or not at all."""
        if (kind := self._kind(target)) not in (None, "file" if self._is_file else "folder"):
            cause = "it is not a regular file" if self._is_file else "a file is in the way"
            raise BadInput(f"cannot write {target}: {cause}; choose another place with -o")
        if not kind and not names.holds(target.name):
            raise BadInput(f"cannot write {target}: its disk cannot hold that name; choose another with -o")
        return self._disk.resolve(target) if self._is_file else target

    def _plan_again(self, base: PurePath) -> None:
        with self._outputs.writing(self._request.target, self._request.mount):
            self.plan(base, is_again=True)
        for file, destination in self.whole.items():
            if self.destinations[file] != destination:
                raise Blocked(f"{destination.path} has changed meanwhile, and is looked at again")

    async def _has(self, destination: Destination, manifest: Manifest) -> bool:
        holdings = self._outputs.holdings
        return destination.has_size_of(manifest) and await holdings.is_whole(destination.path, manifest)

    async def _is_replaceable(self, destination: Destination, manifest: Manifest) -> bool:
        """Only its bytes tell that nobody has written to a file: times can be coarse, or be put back."""
        if destination in self._replaceable or self._is_as_named(destination.state):
            return True
        earlier = self._outputs.deliveries.alike(str(destination.path)).values()
        for known in (*(delivery.manifest for delivery in earlier), manifest):
            if await self._has(destination, known):
                return True
        return False

    def _is_as_named(self, state: FileState | None) -> bool:
        """Naming a file gives up what it held then, and not what is written to it during the wait."""
        return self._request.named_state == _described(state)

    def _move_all(self, staging: PurePath, staged: Callable[[int], PurePath]) -> None:
        with self._outputs.writing(self._request.target, self._request.mount):
            names = FileNames(self._disk, self._outputs.deliveries, staging.parent)
            # As text first, since making each file's parent would cost more than moving the file.
            by_folder = {str(one.path).rpartition(os.sep)[0]: one.path for one in self.destinations}
            folders = [path.parent for path in by_folder.values()]
            for folder in folders:
                self._disk.make_folder(folder)
            for file, destination in self._counting("placing"):
                state = self._stamp(file) if file in self.whole else self._move(file, staged(file), names)
                self.whole[file] = Destination(destination.meant, destination.path, state)
            above = {
                one for folder in folders for one in folder.parents if one.is_relative_to(staging.parent)
            }
            for folder in above.union(folders):
                self._disk.sync_folder(folder)

    def _stamp(self, file: int) -> FileState | None:
        """A mode or a time that the owner has given the file stays, until the publisher changes one."""
        destination, manifest = self.destinations[file], self._manifests[file]
        earlier = self._outputs.deliveries.get(destination.meant)
        before = (earlier.manifest.executable, earlier.manifest.modified_s) if earlier else (False, None)
        if before != (manifest.executable, manifest.modified_s):
            self._disk.stamp(destination.path, manifest.executable, manifest.modified_s)
        return self._disk.stat(destination.path)

    def _move(self, file: int, staged: PurePath, names: FileNames) -> FileState | None:
        destination, manifest = self.destinations[file], self._manifests[file]
        path = destination.path
        self._disk.stamp(staged, manifest.executable, manifest.modified_s)
        try:
            if (state := self._disk.stat(path)) and self._must_stay(destination, state):
                self._disk.move(path, aside := names.unused(path.parent, path.name, KEPT_MARK))
                self.kept_notes.append(
                    f"{path} was changed or is in use here, so it is kept as {aside.name!r}"
                )
                log.warning("%s", self.kept_notes[-1])
            self._disk.move(staged, path)
        except OSError as error:
            if error.errno == errno.EBUSY:
                raise InUse(f"waiting for another program to close {path}") from error
            raise
        return self._disk.stat(path)

    def _must_stay(self, destination: Destination, state: FileState) -> bool:
        is_replaceable = destination in self._replaceable and state == destination.state
        # What a program writes to a file that has been replaced goes nowhere.
        return not self._is_as_named(state) and (
            not is_replaceable or self._disk.has_writer(destination.path)
        )

    def _renaming_notes(self) -> list[str]:
        target = PurePath(self._request.target)
        asked = [str(target)] if self._is_file else [one.meant for one in self.destinations]
        pairs = [(meant, one.path) for meant, one in zip(asked, self.destinations, strict=True)]
        if not self._is_file:
            pairs.append((str(self._asked_root), self._root))
        return [
            f"{meant} is saved as {path}, since its name is taken or does not suit this disk"
            for meant, path in pairs
            if meant != str(path) and PurePath(meant) != path and not self._request.is_named
        ]

    def _write_notes(self) -> None:
        notes = self.kept_notes + self._renaming_notes()
        more = [f"and {len(notes) - MAX_NOTES:,} more, which the agent's log names"] * (
            len(notes) > MAX_NOTES
        )
        self._request.notes = notes[:MAX_NOTES] + more


def _described(state: FileState | None) -> str:
    return repr(state and (state.size_bytes, state.changed))
