"""Giving each file a path of its own that its disk can hold."""

import os
import re
import unicodedata
from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import count
from pathlib import PurePath
from typing import NamedTuple

from agent.outputs.deliveries import Deliveries
from agent.ports import Disk, FileState
from protocol.errors import BadInput
from protocol.manifest import Manifest
from protocol.names import folded, portable, with_folders

SHORT_NAME_BYTES = 100
"""With a number or a mark added, this still fits the 143 that eCryptfs allows."""

_PLAIN = re.compile(r"[\w .()-]{1,100}", re.ASCII)


class Destination(NamedTuple):
    """Where a file is to go, and what is there now."""

    meant: str
    """The path that its name asks for."""
    path: PurePath
    state: FileState | None

    def has_size_of(self, manifest: Manifest) -> bool:
        state = self.state
        return state is not None and state.kind == "file" and state.size_bytes == manifest.size_bytes


class FileNames:
    """One round of choosing paths below a folder that exists. It changes nothing."""

    def __init__(self, disk: Disk, deliveries: Deliveries, base: PurePath) -> None:
        self._disk = disk
        self._deliveries = deliveries
        self._base = base
        self._folders: dict[tuple[PurePath, str], PurePath] = {}
        """By root, and published path below that."""
        self._absent: set[PurePath] = set()
        """Folders that are yet to be made, so that nothing in them needs looking at."""
        self._chosen: dict[str, dict[str, bool]] = {}
        """By folded path: whether each is for a folder."""
        self._held_letters: set[str] = set()
        self._held_bytes = 0
        """The longest name that the disk has taken."""

    def holds(self, name: str) -> bool:
        if portable(name) != name:
            # Linux may let `CON` or `notes.` onto a stick, where Windows could then not open them.
            return self._is_lenient and self._takes(name)
        return bool(_PLAIN.fullmatch(name)) or self._takes(name)

    def unused(self, folder: PurePath, name: str, mark: str = "") -> PurePath:
        return next(path for path in self._candidates(folder, name, mark) if not self._disk.stat(path))

    def choose(self, root: PurePath, names: Sequence[str], sizes_bytes: Sequence[int]) -> list[Destination]:
        """A file keeps the path that it had, and one whose name fits goes before one that is renamed."""
        if not self._disk.stat(root):
            self._absent.add(root)
        order = sorted(range(len(names)), key=lambda file: portable(names[file]) != names[file])
        chosen = {file: self._choose(root, names[file], sizes_bytes[file]) for file in order}
        return [chosen[file] for file in range(len(names))]

    @cached_property
    def _is_lenient(self) -> bool:
        return self._disk.holds_name(self._base, "a?")

    @cached_property
    def _ignores_case(self) -> bool:
        return self._disk.ignores_case(self._base)

    def _takes(self, name: str) -> bool:
        """The disk is tried only for a new letter or a new length, since each try makes a file."""
        size_bytes = len(name.encode(errors="replace"))
        if size_bytes > self._held_bytes or not self._held_letters.issuperset(name):
            if not self._disk.holds_name(self._base, name):
                return False
            self._held_letters.update(name)
            self._held_bytes = max(self._held_bytes, size_bytes)
        return True

    def _folder(self, root: PurePath, below: str) -> PurePath:
        if not (folder := self._folders.get((root, below))):
            folder = root
            for step in with_folders(below) if below else ():
                if (root, step) not in self._folders:
                    self._folders[root, step] = self._choose_folder(root, folder, step.rpartition("/")[2])
                folder = self._folders[root, step]
        return folder

    def _choose(self, root: PurePath, name: str, size_bytes: int) -> Destination:
        below, _, own_name = name.rpartition("/")
        folder = self._folder(root, below)
        meant = (f"{str(root).rstrip(os.sep)}{os.sep}" if root.parts else "") + name.replace("/", os.sep)
        earlier = self._deliveries.get(meant)
        if earlier and (path := PurePath(earlier.path)).parent == folder and not self._chosen_for(path):
            state = self._disk.stat(path)
            if state and state.kind == "file":
                return Destination(meant, self._take(path, is_folder=False), state)
        for path in self._candidates(folder, own_name):
            if self._chosen_for(path):
                continue
            state = None if folder in self._absent else self._disk.stat(path)
            # Under a changed name, a file of the same size may be this one, whose record a crash has lost.
            if not state or (
                state.kind == "file"
                and (str(path) == meant or state.size_bytes == size_bytes)
                and not self._is_anothers(path, meant)
            ):
                break
        return Destination(meant, self._take(path, is_folder=False), state)

    def _choose_folder(self, root: PurePath, parent: PurePath, name: str) -> PurePath:
        for path in self._candidates(parent, name):
            state = self._disk.stat(path)
            if state and state.kind == "other":
                if not (real := self._disk.resolve(path)).is_relative_to(self._disk.resolve(root)):
                    raise BadInput(f"{path} leads outside {root}; choose an empty folder with -o")
                state = self._disk.stat(real) or state
            if all(self._chosen_for(path)) and (not state or state.kind == "folder"):
                break
        if state and not self._disk.can_write(path):
            raise BadInput(f"cannot write in {path}: permission denied; choose another place with -o")
        if not state:
            self._absent.add(path)
        return self._take(path, is_folder=True)

    def _candidates(self, folder: PurePath, name: str, mark: str = "") -> Iterator[PurePath]:
        is_held = not mark and self.holds(name)
        if is_held:
            yield folder / name
        for number in count(int(is_held)):
            addition = " ".join(filter(None, [mark, str(number) * bool(number)]))
            spellings = (_marked(spelling, addition) for spelling in _spellings(name))
            yield folder / next(filter(self.holds, spellings), _marked("file", addition))

    def _chosen_for(self, path: PurePath) -> list[bool]:
        if not (chosen := self._chosen.get(folded(str(path)))):
            return []
        return [is_folder for other, is_folder in chosen.items() if other == str(path) or self._ignores_case]

    def _take(self, path: PurePath, *, is_folder: bool) -> PurePath:
        self._chosen.setdefault(folded(str(path)), {})[str(path)] = is_folder
        return path

    def _is_anothers(self, path: PurePath, meant: str) -> bool:
        return any(
            key != meant and (other.path == str(path) or self._ignores_case)
            for key, other in self._deliveries.alike(str(path)).items()
        )


def _spellings(name: str) -> Iterator[str]:
    """Each gives up more of the name than the last."""
    yield name
    yield (name := portable(name))
    yield _shortened(name)
    letters = (one for one in unicodedata.normalize("NFKD", name) if not unicodedata.combining(one))
    yield _shortened(portable(re.sub(r"[^\w .()-]", "_", "".join(letters), flags=re.ASCII)))


def _split(name: str) -> tuple[str, str]:
    ending = re.search(r"(?<=.)(\.tar)?\.\w{1,10}$", name)
    return (name[: ending.start()], ending[0]) if ending else (name, "")


def _shortened(name: str) -> str:
    stem, ending = _split(name)
    return portable(stem.encode()[: SHORT_NAME_BYTES - len(ending.encode())].decode(errors="ignore") + ending)


def _marked(name: str, addition: str) -> str:
    stem, ending = _split(name)
    return f"{stem} ({addition}){ending}" if addition else name
