"""Publishing and withdrawing, each as one change to the catalogue that is made whole or not at all."""

import asyncio
import logging
from collections.abc import AsyncGenerator, AsyncIterator, Iterable, Mapping, Sequence
from contextlib import asynccontextmanager
from dataclasses import dataclass, field
from pathlib import Path
from random import Random

from coordinator.adapters.publishing.download import Download, name_in
from coordinator.adapters.publishing.listing import Listing, unreadable
from coordinator.adapters.publishing.patterns import Patterns
from coordinator.adapters.publishing.reading import Writers, draft_of_file
from coordinator.adapters.publishing.remarks import awkward_names, in_short
from coordinator.adapters.publishing.staging import Stage, Staging
from coordinator.admin import spread_withdrawal, withdraw
from coordinator.content.catalogue import Draft
from coordinator.coordinator import Coordinator
from coordinator.record.status_types import Published, Remark
from machine.segment_files import SegmentFiles
from protocol.errors import BadInput, JobFailed, SidehopError
from protocol.manifest import Digest
from protocol.names import clean_name, is_within
from protocol.units import show_count

log = logging.getLogger(__name__)


@dataclass(eq=False)
class _Turn:
    name: str
    limit: asyncio.Timeout | None = None
    """What stops it, for as long as it can be stopped."""
    ended: asyncio.Event = field(default_factory=asyncio.Event)


class Publisher:
    """Adds content to the catalogue and withdraws it, keeping the segment files in step."""

    def __init__(self, coordinator: Coordinator, files: SegmentFiles, state_folder: Path) -> None:
        self._coordinator = coordinator
        self._catalogue = coordinator.catalogue
        self._state_folder = state_folder.resolve()
        self._staging = Staging(files, self._state_folder / "segments", self._catalogue)
        self._turns: list[_Turn] = []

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
        async with self._publishing(name, dry_run) as (turn, stage):
            try:
                listing = await asyncio.to_thread(Listing, path, name, patterns, self._state_folder)
                # Before the reading, which may take hours.
                self._catalogue.check_names(listing.files, set(self._names_under(name) if mirror else ()))
                drafts = await _drafts_of(listing, stage)
            except OSError as error:
                raise BadInput(
                    f"cannot read {error.filename or path}: {error.strerror}; check the path"
                ) from error
            if not drafts:
                raise _nothing_in(path, listing.left_out)
            gone, warnings = self._absent(name, listing, drafts, mirror)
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
        async with self._publishing(name, dry_run) as (turn, stage):
            self._catalogue.check_names([name])
            draft, notes = await Download(url, name, stage).draft(copy=copy)
            return await self._conclude(turn, stage, Published(name, [], notes, dry_run), [draft], hint)

    async def publish_made_up(self, sizes_bytes: Mapping[str, int], hints: Iterable[float]) -> None:
        async with self._staging.stage() as stage:
            self._catalogue.check_names(sizes_bytes)
            drafts = [await stage.cut(name, self._make_up(name, size)) for name, size in sizes_bytes.items()]
            for draft in drafts:
                if (
                    old := self._catalogue.contents.get(draft.name)
                ) and old.manifest.digests != draft.digests:
                    raise BadInput(f"{draft.name!r} is published already; withdraw it, or rename the trial")
            self._catalogue.publish(
                [draft._replace(hint=hint) for draft, hint in zip(drafts, hints, strict=True)]
            )
            stage.hand_over(drafts)

    async def withdraw(self, name: str) -> list[str]:
        """It also stops what is being published under that name, which nothing else can."""
        name = clean_name(name)
        stopped = [turn.limit for turn in self._turns if turn.limit and is_within(turn.name, name)]
        for limit in stopped:
            if not limit.expired():
                limit.reschedule(0)
        async with self._turn(name):
            if stopped and not self._catalogue.lookup(name):
                return []
            withdrawn = withdraw(self._coordinator, name)
            await self._staging.delete((), withdrawn=withdrawn.digests)
        return list(withdrawn.versions)

    async def tidy(self) -> None:
        """Delete what is no longer served, and what was left by a publication that was cut short."""
        await self._staging.delete(withdrawn=self._coordinator.withdrawals.since(0).digests)

    @asynccontextmanager
    async def _turn(self, name: str, limit: asyncio.Timeout | None = None) -> AsyncIterator[_Turn]:
        """Changes to one name are made in the order asked. A slow one holds up no other name."""
        earlier = [one for one in self._turns if is_within(one.name, name) or is_within(name, one.name)]
        self._turns.append(turn := _Turn(name, limit))
        try:
            for one in earlier:
                await one.ended.wait()
            yield turn
        finally:
            self._turns.remove(turn)
            turn.ended.set()

    @asynccontextmanager
    async def _publishing(self, name: str, dry_run: bool) -> AsyncIterator[tuple[_Turn, Stage]]:
        """Its end is logged, because the command that asked for it may be gone by then."""
        try:
            async with (
                asyncio.timeout(None) as limit,
                self._turn(name, limit) as turn,
                self._staging.stage(dry_run=dry_run) as stage,
            ):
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
        return [content.manifest.name for content in self._catalogue.lookup(name)]

    def _absent(
        self, name: str, listing: Listing, drafts: list[Draft], mirror: bool
    ) -> tuple[list[str], list[Remark]]:
        """Of what is published under `name` and has no draft: what to withdraw, and what to warn of."""
        gone, warnings, drafted = [], [], {draft.name for draft in drafts}
        for one in (one for one in self._names_under(name) if one not in drafted):
            if listing.may_hold(one):
                warnings.append(Remark("kept", one, "it is left out now, but stays published as it was"))
            elif mirror:
                gone.append(one)
            else:
                warnings.append(Remark("gone", one, "it is not in the folder, but stays published"))
        return gone, warnings

    async def _conclude(
        self, turn: _Turn, stage: Stage, published: Published, drafts: list[Draft], hint: float | None
    ) -> Published:
        """Make the change, unless this is a dry run, and fill in the rest of `published`."""
        contents, gone = self._catalogue.contents, set(published.withdrawn)
        others = [name for name in contents if name not in gone]
        published.warnings += await asyncio.to_thread(awkward_names, [one.name for one in drafts], others)
        published.notes += in_short(published.left_out, "left out ") + in_short(published.warnings)
        _make_unstoppable(turn)
        drafts = [draft._replace(hint=hint) for draft in drafts]
        before = {one.name: contents[one.name].entry() for one in drafts if one.name in contents}
        if published.dry_run:
            published.files = self._catalogue.preview(drafts, gone)
        else:
            withdrawn = self._commit(drafts, published.withdrawn)
            stage.hand_over(drafts)
            published.files = [contents[draft.name].entry() for draft in drafts]
            log.info("published %r: %s", published.name, show_count(len(drafts), "file"))
            await self._staging.delete((), withdrawn=withdrawn)
        for entry in published.files:
            known = published.unchanged if before.get(entry.name) == entry else published.changed
            (known if entry.name in before else published.new).append(entry.name)
        return published

    def _commit(self, drafts: list[Draft], gone: list[str]) -> list[Digest]:
        """Returns the segments that are withdrawn with `gone`."""
        coordinator = self._coordinator
        if not gone:
            self._catalogue.publish(drafts)
            return []
        return spread_withdrawal(coordinator, coordinator.withdrawals.replace(gone, drafts)).digests

    async def _make_up(self, name: str, size_bytes: int) -> AsyncGenerator[bytes, None]:
        random, step_bytes = Random(name), self._catalogue.segment_bytes
        for start in range(0, size_bytes, step_bytes):
            yield random.randbytes(min(step_bytes, size_bytes - start))


def _make_unstoppable(turn: _Turn) -> None:
    if turn.limit and not turn.limit.expired():
        turn.limit.reschedule(None)
    turn.limit = None


async def _drafts_of(listing: Listing, stage: Stage) -> list[Draft]:
    drafts, writers = [], Writers()
    for name, path in listing.files.items():
        try:
            drafts.append(await draft_of_file(path, name, stage, writers))
        except OSError as error:
            if not listing.is_folder:
                raise
            listing.leave_out(name, path, "unreadable", unreadable(error))
    listing.warnings += writers.unfinished.values()
    return drafts


def _nothing_in(path: Path, left_out: list[Remark]) -> BadInput:
    """A disk that is not mounted looks like this, so even `--mirror` withdraws nothing."""
    if not left_out:
        return BadInput(f"{path} holds no files; put some there first, or mount its disk")
    return BadInput(
        f"{path} holds no files but those left out, such as {left_out[0].path}: {left_out[0].cause}; "
        "check the folder, and that its disk is mounted"
    )
