"""Publishing and withdrawing, each as one change to the catalogue that is made whole or not at all."""

import asyncio
import logging
from collections.abc import AsyncGenerator, AsyncIterator, Iterable, Iterator, Mapping, Sequence
from contextlib import asynccontextmanager
from dataclasses import dataclass, field
from pathlib import Path
from random import Random

from coordinator.adapters.publishing.download import Download, name_in
from coordinator.adapters.publishing.listing import Listing, unreadable
from coordinator.adapters.publishing.patterns import Patterns
from coordinator.adapters.publishing.reading import Writers, draft_of_file, drafts_of_small
from coordinator.adapters.publishing.remarks import awkward_names, in_short
from coordinator.adapters.publishing.staging import Stage, Staging
from coordinator.admin import change_catalogue, names_to_withdraw
from coordinator.content import limits
from coordinator.content.catalogue import Draft
from coordinator.coordinator import Coordinator
from coordinator.record.status_types import Progress, Published, Remark
from coordinator.scheduling import BATCH, Steps, each, in_turns
from machine.segment_files import SegmentFiles
from protocol.errors import BadInput, JobFailed, SidehopError
from protocol.manifest import Digest
from protocol.names import clean_name, is_within
from protocol.units import show_count

log = logging.getLogger(__name__)

SMALL_BYTES = 1_000_000
"""Files up to this size are read together, until they add up to `BATCH_BYTES`."""
BATCH_BYTES = 4_000_000


@dataclass(eq=False)
class _Turn:
    name: str
    limit: asyncio.Timeout | None = None
    """What stops it, for as long as it can be stopped."""
    source: str | None = None
    stage: Stage | None = None
    ended: asyncio.Event = field(default_factory=asyncio.Event)


class Publisher:
    """Adds content to the catalogue and withdraws it, keeping the segment files in step."""

    def __init__(self, coordinator: Coordinator, files: SegmentFiles, state_folder: Path) -> None:
        self._coordinator = coordinator
        self._catalogue = coordinator.catalogue
        self._state_folder = state_folder.resolve()
        self._staging = Staging(files, self._state_folder / "segments", self._catalogue)
        self._turns: list[_Turn] = []
        self._changing = asyncio.Lock()
        """Held over the steps of a change to the catalogue."""

    def progress(self, source: str) -> list[Progress]:
        """Of each publication from a path or URL that is under way."""
        waiting = Progress("waiting for an earlier change")
        return [one.stage.progress if one.stage else waiting for one in self._turns if one.source == source]

    async def publish_path(
        self,
        path: Path,
        name: str | None,
        hint: float | None = None,
        *,
        exclude: Sequence[str] = (),
        allow: Sequence[str] = (),
        mirror: bool = False,
        dry_run: bool = False,
    ) -> Published:
        name, patterns = clean_name(path.name if name is None else name), Patterns(exclude, allow)
        async with self._publishing(name, str(path), dry_run) as (turn, stage):
            try:
                listing = await asyncio.to_thread(Listing, path, name, patterns, self._state_folder)
                # Before the reading, which may take hours.
                await in_turns(self._check(name, listing, mirror))
                drafts = await _drafts_of(listing, stage)
            except OSError as error:
                raise BadInput(
                    f"cannot read {error.filename or path}: {error.strerror}; check the path"
                ) from error
            if not drafts:
                raise _nothing_in(path, listing.left_out)
            gone, warnings = await asyncio.to_thread(
                _absent, self._names_under(name), listing, drafts, mirror
            )
            if gone and all("/." in draft.name.removeprefix(name) for draft in drafts):
                # A mount point is often kept in place by a file such as .keep.
                raise BadInput(f"{path} holds only hidden files; mount its disk, or use `sidehop withdraw`")
            await asyncio.to_thread(listing.note_emptied, self._names_under(name), mirror)
            notes = [f"--exclude {pattern!r} matches nothing" for pattern in patterns.unused]
            published = Published(name, [], notes, dry_run, withdrawn=gone)
            published.left_out, published.warnings = listing.left_out, listing.warnings + warnings
            return await self._conclude(turn, stage, published, drafts, hint)

    async def publish_url(
        self,
        url: str,
        name: str | None,
        hint: float | None = None,
        *,
        copy: bool = False,
        dry_run: bool = False,
    ) -> Published:
        """The server stays the origin if devices can fetch from it. If not, the coordinator keeps a copy."""
        name = clean_name(name_in(url) if name is None else name)
        async with self._publishing(name, url, dry_run) as (turn, stage):
            await in_turns(self._catalogue.check_names([name]))
            draft, notes = await Download(url, name, stage).draft(copy=copy)
            return await self._conclude(turn, stage, Published(name, [], notes, dry_run), [draft], hint)

    async def publish_made_up(self, sizes_bytes: Mapping[str, int], hints: Iterable[float]) -> None:
        async with self._staging.stage() as stage:
            await in_turns(self._catalogue.check_names(sizes_bytes))
            for name, size_bytes in sizes_bytes.items():
                limits.check_file(name, size_bytes, stage.segment_bytes)
            drafts = [await stage.cut(name, self._make_up(name, size)) for name, size in sizes_bytes.items()]
            for draft in drafts:
                if (
                    old := self._catalogue.contents.get(draft.name)
                ) and old.manifest.digests != draft.digests:
                    raise BadInput(f"{draft.name!r} is published already; withdraw it, or rename the trial")
            drafts = [draft._replace(hint=hint) for draft, hint in zip(drafts, hints, strict=True)]
            async with self._changing:
                await in_turns(self._commit(stage, drafts, []))

    async def withdraw(self, name: str) -> list[str]:
        """It also stops what is being published under that name, which nothing else can."""
        name = clean_name(name)
        stopped = [turn.limit for turn in self._turns if turn.limit and is_within(turn.name, name)]
        for limit in stopped:
            if not limit.expired():
                limit.reschedule(0)
        async with self._turn(name):
            if stopped and not self._names_under(name):
                return []
            async with self._changing:
                names = names_to_withdraw(self._catalogue, name)
                withdrawn = await in_turns(change_catalogue(self._coordinator, (), names))
            await self._staging.delete((), withdrawn=withdrawn.digests)
        return list(withdrawn.versions)

    async def tidy(self) -> None:
        """Delete what is no longer served, and what was left by a publication that was cut short."""
        messages = self._coordinator.withdrawals.since(0)
        await self._staging.delete(withdrawn=(digest for message in messages for digest in message.digests))

    @asynccontextmanager
    async def _turn(
        self, name: str, limit: asyncio.Timeout | None = None, source: str | None = None
    ) -> AsyncIterator[_Turn]:
        """Changes to one name are made in the order asked. A slow one holds up no other name."""
        earlier = [one for one in self._turns if is_within(one.name, name) or is_within(name, one.name)]
        self._turns.append(turn := _Turn(name, limit, source))
        try:
            for one in earlier:
                await one.ended.wait()
            yield turn
        finally:
            self._turns.remove(turn)
            turn.ended.set()

    @asynccontextmanager
    async def _publishing(self, name: str, source: str, dry_run: bool) -> AsyncIterator[tuple[_Turn, Stage]]:
        """Its end is logged, because the command that asked for it may be gone by then."""
        try:
            async with (
                asyncio.timeout(None) as limit,
                self._turn(name, limit, source) as turn,
                self._staging.stage(dry_run=dry_run) as stage,
            ):
                turn.stage = stage
                try:
                    yield turn, stage
                finally:
                    _make_unstoppable(turn)
        except TimeoutError as error:
            raise JobFailed(f"{name!r} was withdrawn meanwhile; publish it again if you want it") from error
        except SidehopError as error:
            log.info("%r is not published: %s", name, error)
            raise

    def _names_under(self, name: str) -> list[str]:
        return [name] if name in self._catalogue.contents else self._catalogue.names(name + "/")

    def _check(self, name: str, listing: Listing, mirror: bool) -> Steps[None]:
        leaving: set[str] = set()
        for one in self._names_under(name) if mirror else ():
            if one not in listing.files:
                leaving.add(one)
            yield None
        yield from self._catalogue.check_names(listing.files, leaving)
        for one, size_bytes in listing.sizes_bytes.items():
            limits.check_file(one, size_bytes, self._catalogue.segment_bytes)
            yield None

    async def _conclude(
        self, turn: _Turn, stage: Stage, published: Published, drafts: list[Draft], hint: float | None
    ) -> Published:
        """Make the change, unless this is a dry run, and fill in the rest of `published`."""
        stage.progress.stage = "signing"
        others, gone = self._catalogue.names(""), published.withdrawn
        published.warnings += await asyncio.to_thread(
            lambda: awkward_names([one.name for one in drafts], set(others).difference(gone))
        )
        published.notes += await asyncio.to_thread(
            lambda: in_short(published.left_out, "left out ") + in_short(published.warnings)
        )
        _make_unstoppable(turn)
        async with self._changing:
            withdrawn = await in_turns(self._apply(stage, published, drafts, hint))
        if not published.dry_run:
            log.info("published %r: %s", published.name, show_count(len(drafts), "file"))
            await self._staging.delete((), withdrawn=withdrawn)
        return published

    def _apply(
        self, stage: Stage, published: Published, drafts: list[Draft], hint: float | None
    ) -> Steps[list[Digest]]:
        contents, before, withdrawn = self._catalogue.contents, {}, []
        for at, draft in enumerate(drafts):
            drafts[at] = draft._replace(hint=hint)
            if draft.name in contents:
                before[draft.name] = contents[draft.name].manifest.version
            yield None
        if published.dry_run:
            published.files = yield from self._catalogue.preview(drafts, set(published.withdrawn))
        else:
            withdrawn = yield from self._commit(stage, drafts, published.withdrawn)
            yield from each(drafts, lambda draft: published.files.append(contents[draft.name].entry()))
        for entry in published.files:
            known = published.unchanged if before.get(entry.name) == entry.version else published.changed
            (known if entry.name in before else published.new).append(entry.name)
            yield None
        return withdrawn

    def _commit(self, stage: Stage, drafts: list[Draft], gone: list[str]) -> Steps[list[Digest]]:
        """Returns the segments that are withdrawn with `gone`."""
        withdrawn = yield from change_catalogue(self._coordinator, drafts, gone)
        yield from stage.hand_over(drafts)
        return withdrawn.digests

    async def _make_up(self, name: str, size_bytes: int) -> AsyncGenerator[bytes, None]:
        random, step_bytes = Random(name), self._catalogue.segment_bytes
        for start in range(0, size_bytes, step_bytes):
            yield random.randbytes(min(step_bytes, size_bytes - start))


def _make_unstoppable(turn: _Turn) -> None:
    if turn.limit and not turn.limit.expired():
        turn.limit.reschedule(None)
    turn.limit = None


def _absent(
    names: list[str], listing: Listing, drafts: list[Draft], mirror: bool
) -> tuple[list[str], list[Remark]]:
    """Of the published names that have no draft: what to withdraw, and what to warn of."""
    gone, warnings, drafted = [], [], {draft.name for draft in drafts}
    for one in (one for one in names if one not in drafted):
        if listing.may_hold(one):
            warnings.append(Remark("kept", one, "it is left out now, but stays published as it was"))
        elif mirror:
            gone.append(one)
        else:
            warnings.append(Remark("gone", one, "it is not in the folder, but stays published"))
    return gone, warnings


async def _drafts_of(listing: Listing, stage: Stage) -> list[Draft]:
    drafts, writers = [], Writers()
    stage.progress = Progress("reading", 0, sum(listing.sizes_bytes.values()), 0, len(listing.files))
    for files in _batches(listing):
        small = {name: path for name, path in files.items() if listing.sizes_bytes[name] <= SMALL_BYTES}
        read = await drafts_of_small(small, stage) if small else {}
        for name, path in files.items():
            try:
                drafts.append(read.get(name) or await draft_of_file(path, name, stage, writers))
            except OSError as error:
                if not listing.is_folder:
                    raise
                listing.leave_out(name, path, "unreadable", unreadable(error))
            stage.progress.done_files += 1
    listing.warnings += writers.unfinished.values()
    return drafts


def _batches(listing: Listing) -> Iterator[dict[str, Path]]:
    """It empties the listing as it goes, since freeing all its paths at once would hold up the fleet."""
    files, size_bytes = {}, 0
    for name in list(listing.files):
        files[name], size_bytes = listing.files.pop(name), size_bytes + listing.sizes_bytes[name]
        if len(files) >= BATCH or size_bytes >= BATCH_BYTES:
            yield files
            files, size_bytes = {}, 0
    yield files


def _nothing_in(path: Path, left_out: list[Remark]) -> BadInput:
    """A disk that is not mounted looks like this, so even `--mirror` withdraws nothing."""
    if not left_out:
        return BadInput(f"{path} holds no files; put some there first, or mount its disk")
    return BadInput(
        f"{path} holds no files but those left out, such as {left_out[0].path}: {left_out[0].cause}; "
        "check the folder, and that its disk is mounted"
    )
