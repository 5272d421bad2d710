"""Cutting a file, a folder or a URL into segments."""

import asyncio
import hashlib
import os
from collections.abc import AsyncGenerator, Iterable, Mapping
from contextlib import aclosing
from pathlib import Path
from random import Random
from urllib.parse import unquote, urlsplit

import aiohttp

from coordinator.admin import withdraw
from coordinator.content.catalogue import Draft
from coordinator.coordinator import Coordinator
from coordinator.record.status_types import Published
from machine.network.client import LINK_ERRORS, link_fault
from machine.segment_files import SegmentFiles
from protocol.errors import BadInput, Unreachable
from protocol.manifest import Digest
from protocol.names import clean_name


class Publisher:
    """Adds content to the catalogue and withdraws it, keeping the segment files in step."""

    def __init__(self, coordinator: Coordinator, files: SegmentFiles, state_folder: Path) -> None:
        self._coordinator = coordinator
        self._catalogue = coordinator.catalogue
        self._files = files
        self._state_folder = state_folder.resolve()
        self._turn = asyncio.Lock()
        """Held from the first segment to the publication, so that no withdrawal deletes one in between."""

    async def publish_path(self, path: Path, name: str | None, hint: float | None = None) -> Published:
        async with self._turn:
            return await self._publish_path(path, clean_name(path.name if name is None else name), hint)

    async def publish_url(self, url: str, name: str | None, hint: float | None = None) -> Published:
        """The server stays the origin if it honours Range. Otherwise the coordinator keeps a copy."""
        async with self._turn:
            return await self._publish_url(url, name, hint)

    async def publish_made_up(self, sizes_bytes: Mapping[str, int], hints: Iterable[float]) -> None:
        async with self._turn:
            self._catalogue.check_names(sizes_bytes)
            drafts = [
                await self._draft(name, self._make_up(name, size), None) for name, size in sizes_bytes.items()
            ]
            for draft in drafts:
                if (
                    old := self._catalogue.contents.get(draft.name)
                ) and old.manifest.digests != draft.digests:
                    raise BadInput(f"{draft.name!r} is published already; withdraw it, or rename the trial")
            self._catalogue.publish(
                [draft._replace(hint=hint) for draft, hint in zip(drafts, hints, strict=True)]
            )

    async def withdraw(self, name: str) -> list[str]:
        async with self._turn:
            withdrawn = withdraw(self._coordinator, clean_name(name))
            await self._delete(withdrawn.digests)
        return list(withdrawn.versions)

    async def tidy(self) -> None:
        """Delete what is no longer served, and what was left by a publication that was cut short."""
        async with self._turn:
            stored = await asyncio.to_thread(self._files.scan)
            await self._delete(
                [*stored.keys() - self._catalogue.served(), *self._coordinator.withdrawals.since(0).digests]
            )

    async def _delete(self, digests: list[Digest]) -> None:
        await asyncio.to_thread(lambda: list(map(self._files.delete, digests)))

    async def _publish_path(self, path: Path, name: str, hint: float | None) -> Published:
        try:
            paths, notes = await asyncio.to_thread(self._list, path, name)
            self._catalogue.check_names(paths)
            drafts = [await self._draft(file, self._read(source), None) for file, source in paths.items()]
        except OSError as error:
            raise BadInput(
                f"cannot read {error.filename or path}: {error.strerror}; check the path"
            ) from error
        return Published(
            name, self._catalogue.publish([draft._replace(hint=hint) for draft in drafts]), notes
        )

    async def _publish_url(self, url: str, name: str | None, hint: float | None) -> Published:
        try:
            parts = urlsplit(url)
            if name is None and not (name := unquote(parts.path.rpartition("/")[2])):
                raise BadInput(f"{url} does not end in a file name; give one with --name")
            name = clean_name(name)
            self._catalogue.check_names([name])
            async with aiohttp.ClientSession(
                headers={"Accept-Encoding": "identity"},
                auto_decompress=False,
                timeout=aiohttp.ClientTimeout(connect=15, sock_read=60),
            ) as session:
                async with session.get(url, headers={"Range": "bytes=0-0"}) as probe:
                    # A password in the URL would reach every device in the manifest.
                    stays = probe.status == 206 and parts.username is None
                async with session.get(url) as response:
                    if response.status != 200:
                        raise BadInput(f"{url} answers {response.status}; check the address")
                    draft = await self._draft(name, self._download(response), url if stays else None)
        except ValueError as error:
            if isinstance(error, OSError):  # A refused certificate is both.
                raise _unreachable(url, error) from error
            raise BadInput(f"{url!r} is not a URL that can be fetched; check the address") from error
        except LINK_ERRORS as error:
            raise _unreachable(url, error) from error
        notes = (
            []
            if stays
            else ["devices cannot fetch parts of that URL, so the coordinator serves its own copy"]
        )
        return Published(name, self._catalogue.publish([draft._replace(hint=hint)]), notes)

    def _list(self, path: Path, name: str) -> tuple[dict[str, Path], list[str]]:
        if path.resolve().is_relative_to(self._state_folder):
            raise BadInput(f"{path} is inside the coordinator's own folder; move it elsewhere first")
        if not path.is_dir():
            path.stat()
            if not path.is_file():
                raise BadInput(f"{path} is not a regular file; save its content to one first")
            return {name: path}, []
        paths: dict[str, Path] = {}
        notes = []
        folders = [path]
        while folders:
            children = sorted((folder := folders.pop()).iterdir())
            if not children:
                notes.append(_left_out(folder, "an empty folder"))
            for child in children:
                if child.is_symlink() or not (child.is_dir() or child.is_file()):
                    notes.append(_left_out(child, "not a regular file"))
                elif child.is_file():
                    file = clean_name(f"{name}/{child.relative_to(path).as_posix()}")
                    if paths.setdefault(file, child) != child:
                        raise BadInput(f"two files would both be named {file!r}; rename one")
                elif child.resolve() == self._state_folder:
                    notes.append(_left_out(child, "it holds the fleet's keys"))
                else:
                    folders.append(child)
        if not paths:
            raise BadInput(f"{path} holds no files; put some there first")
        return dict(sorted(paths.items())), notes

    async def _read(self, path: Path) -> AsyncGenerator[bytes, None]:
        with path.open("rb") as stream:
            while data := await asyncio.to_thread(stream.read, self._catalogue.segment_bytes):
                yield data

    async def _make_up(self, name: str, size_bytes: int) -> AsyncGenerator[bytes, None]:
        random, step_bytes = Random(name), self._catalogue.segment_bytes
        for start in range(0, size_bytes, step_bytes):
            yield random.randbytes(min(step_bytes, size_bytes - start))

    async def _download(self, response: aiohttp.ClientResponse) -> AsyncGenerator[bytes, None]:
        try:
            while True:
                yield await response.content.readexactly(self._catalogue.segment_bytes)
        except asyncio.IncompleteReadError as end:
            if end.partial:
                yield end.partial

    async def _draft(self, name: str, segments: AsyncGenerator[bytes, None], url: str | None) -> Draft:
        digests, size_bytes = [], 0
        async with aclosing(segments):
            async for data in segments:
                digests.append(await asyncio.to_thread(self._take, data, keep=url is None))
                size_bytes += len(data)
        return Draft(name, size_bytes, tuple(digests), url)

    def _take(self, data: bytes, *, keep: bool) -> Digest:
        digest = hashlib.sha256(data).digest()
        if keep and self._files.read(digest) is None:
            self._files.write(digest, data)
        return digest


def _left_out(path: Path, cause: str) -> str:
    return f"left out {os.fsencode(path).decode(errors='replace')}: {cause}"


def _unreachable(url: str, error: BaseException) -> Unreachable:
    return Unreachable(f"cannot fetch {url}: {link_fault(error)}; check the address and try again")
