"""One request's files. They grow in a hidden staging folder, and get their names when all are whole."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, nullcontext, suppress
from functools import partial
from pathlib import PurePath
from typing import NamedTuple

from agent.journal_table import JournalTable
from agent.outputs.leftovers import KEPT_S, Leftover
from agent.outputs.mounts import Blocked
from agent.outputs.outputs import Outputs
from agent.outputs.placement import MAX_NOTES, FileStep, Placement
from agent.ports import SCRATCH, Journal, Payload, Room
from agent.requests.request import Request
from protocol.errors import BadInput, DiskFault, JobFailed
from protocol.manifest import Digest, Manifest, Segment
from protocol.units import show_duration, show_size


class Spot(NamedTuple):
    """Where a segment lies in a request's files."""

    file: int
    start_bytes: int


class Output:
    """Each step on the disk raises `Blocked` if it has to wait, and `DiskFault` if it cannot go on."""

    def __init__(self, outputs: Outputs, request: Request, manifests: list[Manifest]) -> None:
        self._outputs, self._disk, self._holdings = outputs, outputs.disk, outputs.holdings
        self._request, self._manifests = request, manifests
        self.segments: dict[Digest, Segment] = {}
        self.spots: dict[Digest, list[Spot]] = {}
        """Files may hold the same segment many times. It travels once."""
        for file, manifest in enumerate(manifests):
            for position, segment in enumerate(manifest.segments()):
                self.segments.setdefault(segment.digest, segment)
                self.spots.setdefault(segment.digest, []).append(
                    Spot(file, position * manifest.segment_bytes)
                )
        self.is_scratch = request.target.startswith(SCRATCH)
        self._place = request.place
        self._key = request.resumes or request.id
        self._hidden = _hidden_name(request)
        self._staging = self._disk.scratch / self._hidden if self.is_scratch else None
        self._placement = Placement(outputs, request, manifests)
        self._staged_bytes: dict[int, int] = {}
        """The least size of each staged file. One that has shrunk would end up with a hole."""
        self._allocated_bytes: dict[int, int] = {}
        self._renumbered: dict[int, int] = {}
        """The staged files of a leftover, if the folder has gained or lost files since."""
        self._staged_paths: dict[int, PurePath] = {}
        self._checked_room: Room | None = None
        """From `check`, whose look serves the survey that follows it."""
        self._reserved_bytes = 0

    @property
    def replaces_files(self) -> bool:
        return any(destination.state for destination in self._placement.destinations)

    @property
    def step(self) -> FileStep | None:
        return self._placement.step

    def claim(self) -> None:
        """The request has been accepted, so a staging folder that it resumes is no longer a leftover."""
        if leftover := self._outputs.leftovers.take(self._key):
            numbers = {manifest.name: file for file, manifest in enumerate(self._manifests)}
            before = enumerate(numbers.get(signed.read().name) for signed in leftover.manifests)
            self._renumbered = {old: new for old, new in before if new is not None and new != old}

    async def check(self) -> None:
        """Refuse what cannot succeed, as far as can be told without reading any file."""
        if self.is_scratch:
            return
        with suppress(Blocked):
            try:
                with self._trying():
                    room = await self._look(is_trial=True)
            except DiskFault as fault:
                raise BadInput(str(fault)) from fault
            if self._request.resumes:
                self._check_room(room, ())  # Only the survey can tell what a leftover is worth.
                return
            self._checked_room = room
            pairs = zip(self._manifests, self._placement.destinations, strict=True)
            self._check_room(room, (one.size_bytes for one, there in pairs if not there.has_size_of(one)))

    def _trying(self) -> AbstractContextManager[None]:
        if self._request.resumes:
            return nullcontext()  # Its folder is on record as a leftover already.
        folders, now_s = list(map(str, _possible_staging(self._request))), self._outputs.clock.now()
        return self._outputs.leftovers.trying(self._key, Leftover(folders, None, self._place, [], now_s))

    async def survey(self) -> set[Digest]:
        """The segments that need no writing. Staged files were never synced, so they are verified anew."""
        with self._placement.showing("checking"):
            return await self._survey()

    async def _survey(self) -> set[Digest]:
        room, self._checked_room = self._checked_room or await self._look(is_trial=False), None
        await self._placement.find_whole()
        lacking, lacking_bytes = set[Digest](), Counter[int]()
        for digest, segment in self.segments.items():
            for file, start_bytes in self._to_write(digest):
                is_long_enough = start_bytes + segment.size_bytes <= self._staged_bytes.get(file, 0)
                if is_long_enough and await self._holdings.read_at(self._staged(file), start_bytes, segment):
                    self._holdings.add(digest, str(self._staged(file)), start_bytes)
                else:
                    lacking.add(digest)
                    lacking_bytes[file] += segment.size_bytes
        growths_bytes = (
            min(size_bytes, self._manifests[file].size_bytes - self._allocated_bytes.get(file, 0))
            for file, size_bytes in lacking_bytes.items()
        )
        self._reserve(self._check_room(room, growths_bytes))
        return self.segments.keys() - lacking

    async def read_old(self, segment: Segment) -> Payload | None:
        """From the file that this one is to replace, whoever put that there."""
        for file, start_bytes in self.spots[segment.digest] if self._placement.destinations else ():
            path = self._placement.destinations[file].path
            if (payload := await self._holdings.read_at(path, start_bytes, segment)) is not None:
                return payload
        return None

    async def write(self, payloads: Mapping[Digest, Payload]) -> None:
        pieces = [(digest, spot) for digest in payloads for spot in self._to_write(digest)]
        try:
            await self._disk.run(partial(self._write, pieces, payloads))
        except JobFailed:
            self._holdings.add_unwritten(payloads)
            raise
        for digest, (file, start_bytes) in pieces:
            self._holdings.add(digest, str(self._staged(file)), start_bytes)
        self._reserve(-min(self._reserved_bytes, sum(len(payloads[digest]) for digest, _ in pieces)))

    async def finish(self, save_request: Callable[[], None]) -> None:
        if self._staging and not self.is_scratch:
            with self._placement.showing("placing"):
                await self._disk.run(self._seal)
                await self._placement.place(self._staging, self._staged, save_request)
            self._outputs.leftovers.drop_at(self._place)

    def release_room(self) -> None:
        self._reserve(-self._reserved_bytes)

    def close(self, *, keeps: bool) -> None:
        """Delete the staging folder, or keep it for a while."""
        outputs, request = self._outputs, self._request
        for file in self._staged_bytes:
            self._holdings.remove(str(self._staged(file)), self._manifests[file].digests)
        folders = [self._staging] if self._staging else _possible_staging(request)
        keeps = keeps and not self.is_scratch and (not self._staging or self._has_staged(self._staging))
        if keeps or outputs.mounts.is_away(request.mount):
            until_s = outputs.clock.now() + KEPT_S * keeps
            leftover = Leftover(
                list(map(str, folders)), request.mount, self._place, request.manifests, until_s
            )
            outputs.leftovers.keep(self._key, leftover)
        else:
            for folder in folders:
                self._disk.remove(folder)
        if not self._placement.is_done:
            request.notes = self._placement.kept_notes[:MAX_NOTES]
        if keeps and self._staged_bytes:
            request.notes.append(
                f"what has come is kept for {show_duration(KEPT_S)}, and asking again resumes from there"
            )

    def _has_staged(self, staging: PurePath) -> bool:
        with suppress(OSError):
            if not self._outputs.mounts.is_away(self._request.mount) and not self._disk.stat(staging):
                return False
        return bool(self._staged_bytes)

    def _renumber(self, staging: PurePath) -> None:
        """In two passes, since one file's new number may be another's old one."""
        moved = {old: new for old, new in self._renumbered.items() if self._disk.stat(self._staged(old))}
        self._renumbered = {}
        for old in moved:
            self._disk.move(self._staged(old), staging / f"was {old}")
        for old, new in moved.items():
            self._disk.move(staging / f"was {old}", self._staged(new))

    def _writing(self) -> AbstractContextManager[None]:
        return self._outputs.writing(self._request.target, self._request.mount)

    def _staged(self, file: int) -> PurePath:
        assert self._staging
        if not (path := self._staged_paths.get(file)):
            path = self._staged_paths[file] = self._staging / str(file)
        return path

    def _to_write(self, digest: Digest) -> list[Spot]:
        spots, whole = self.spots[digest], self._placement.whole
        return [spot for spot in spots if spot.file not in whole] if whole else spots

    async def _look(self, *, is_trial: bool) -> Room | None:
        if self._request.mount is None and not self.is_scratch:
            self._request.mount = await self._outputs.mounts.locate(self._request.target)

        def look() -> Room | None:
            with self._writing():
                if not (self._staging and self.is_scratch):
                    self._staging = self._placement.choose_base(self._hidden) / self._hidden
                    self._staged_paths = {}
                self._renumber(self._staging)
                states = {
                    file: state
                    for file in (range(len(self._manifests)) if self._disk.stat(self._staging) else ())
                    if (state := self._disk.stat(self._staged(file)))
                }
                self._staged_bytes = {file: state.size_bytes for file, state in states.items()}
                self._allocated_bytes = {file: state.allocated_bytes for file, state in states.items()}
                if self.is_scratch:
                    return None  # A stream may never write most of its file.
                self._placement.plan(self._staging.parent)
                if is_trial and not self._disk.stat(self._staging):
                    # It is not left there, since a crash before the request is saved would strand it.
                    self._disk.make_folder(self._staging)
                    self._disk.remove(self._staging)
                return self._disk.room(self._staging.parent)

        return await self._disk.run(look)

    def _check_room(self, room: Room | None, sizes_bytes: Iterable[int]) -> int:
        """Returns the room that these take."""
        if room is None:
            return 0
        target, largest = self._request.target, max(self._manifests, key=lambda one: one.size_bytes)
        if largest.size_bytes > room.largest_file_bytes:
            raise DiskFault(
                f"{largest.name!r} is larger than the {show_size(room.largest_file_bytes)} that a file can "
                f"have at {target}; choose another disk with -o"
            )
        needed_bytes = sum(max(size_bytes, room.block_bytes) for size_bytes in sizes_bytes if size_bytes > 0)
        reserved_bytes = self._outputs.reserved_bytes[self._request.mount]
        if needed_bytes > max(0, room.free_bytes - reserved_bytes):
            others = f", and other requests need {show_size(reserved_bytes)}" * bool(reserved_bytes)
            raise DiskFault(
                f"no room for {self._request.name!r} at {target}: it needs {show_size(needed_bytes)}, that "
                f"disk has {show_size(room.free_bytes)} free{others}; make room, or choose another -o"
            )
        return needed_bytes

    def _reserve(self, more_bytes: int) -> None:
        self._reserved_bytes += more_bytes
        self._outputs.reserved_bytes[self._request.mount] += more_bytes

    def _begin(self, file: int) -> PurePath:
        staged = self._staged(file)
        if file not in self._staged_bytes:
            self._disk.create(staged)
            self._staged_bytes[file] = 0
        elif not (state := self._disk.stat(staged)) or state.size_bytes < self._staged_bytes[file]:
            raise DiskFault(
                f"cannot write {self._request.target}: its unfinished file is gone; ask for it again"
            )
        return staged

    def _write(self, pieces: list[tuple[Digest, Spot]], payloads: Mapping[Digest, Payload]) -> None:
        with self._writing():
            for digest, (file, start_bytes) in pieces:
                self._disk.write(self._begin(file), start_bytes, payload := payloads[digest])
                self._staged_bytes[file] = max(self._staged_bytes[file], start_bytes + len(payload))

    def _seal(self) -> None:
        with self._writing():
            files = [file for file in range(len(self._manifests)) if file not in self._placement.whole]
            for file in files:
                if self._staged_bytes.get(file, 0) > (size_bytes := self._manifests[file].size_bytes):
                    self._disk.truncate(self._staged(file), size_bytes)  # It was begun as a longer version.
                    self._staged_bytes[file] = size_bytes
            self._disk.sync_files([self._begin(file) for file in files])


def staging_folders(journal: Journal) -> Iterator[PurePath]:
    """Wherever an agent that is not running may have left unfinished files."""
    for request in JournalTable(journal, "requests", Request).load().values():
        if request.is_open and not request.target.startswith(SCRATCH):
            yield from _possible_staging(request)
    for leftover in JournalTable(journal, "leftovers", Leftover).load().values():
        yield from map(PurePath, leftover.folders)


def _hidden_name(request: Request) -> str:
    return f".sidehop-{request.resumes or request.id}.part"


def _possible_staging(request: Request) -> list[PurePath]:
    target, hidden = PurePath(request.target), _hidden_name(request)
    return [target / hidden, target.parent / hidden]
