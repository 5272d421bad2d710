"""Giving each file a path of its own that its disk can hold."""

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
from protocol.names import folded, portable

SHORT_NAME_BYTES = 100
"""With a number or a mark added, this still fits the 143 that eCryptfs allows."""

_PLAIN = re.compile(r"[\w .()-]{1,100}", re.ASCII)


class Destination(NamedTuple):
    """Where a file is to go, and what is there now."""

    meant: str
    """The path that its name asks for."""
    path: PurePath
    state: FileState | None


class FileNames:
    """One round of choosing paths below a folder that exists. It changes nothing."""

    def __init__(self, disk: Disk, deliveries: Deliveries, base: PurePath) -> None:
        self._disk = disk
        self._deliveries = deliveries
        self._base = base
        self._folders: dict[tuple[PurePath, str], PurePath] = {}
        self._chosen: dict[str, dict[PurePath, bool]] = {}
        """By folded path: whether each is for a folder."""

    def holds(self, name: str) -> bool:
        if portable(name) != name:
            # Linux may let `CON` or `notes.` onto a stick, where Windows could then not open them.
            return self._is_lenient and self._disk.holds_name(self._base, name)
        return bool(_PLAIN.fullmatch(name)) or self._disk.holds_name(self._base, name)

    def unused(self, folder: PurePath, name: str, mark: str = "") -> PurePath:
        return next(path for path in self._candidates(folder, name, mark) if not self._disk.stat(path))

    def choose(self, root: PurePath, names: Sequence[str], sizes_bytes: Sequence[int]) -> list[Destination]:
        """A file keeps the path that it had, and one whose name fits goes before one that is renamed."""
        order = sorted(range(len(names)), key=lambda file: portable(names[file]) != names[file])
        chosen = {file: self._choose(root, names[file], sizes_bytes[file]) for file in order}
        return [chosen[file] for file in range(len(names))]

    @cached_property
    def _is_lenient(self) -> bool:
        return self._disk.holds_name(self._base, "a?")

    @cached_property
    def _ignores_case(self) -> bool:
        return self._disk.ignores_case(self._base)

    def _choose(self, root: PurePath, name: str, size_bytes: int) -> Destination:
        *folder_names, own_name = name.split("/")
        folder, meant = root, root / name
        for folder_name in folder_names:
            if (folder, folder_name) not in self._folders:
                self._folders[folder, folder_name] = self._choose_folder(root, folder, folder_name)
            folder = self._folders[folder, folder_name]
        earlier = self._deliveries.get(str(meant))
        if earlier and (path := PurePath(earlier.path)).parent == folder and not self._chosen_for(path):
            state = self._disk.stat(path)
            if state and state.kind == "file":
                return Destination(str(meant), self._take(path, is_folder=False), state)
        for path in self._candidates(folder, own_name):
            if self._chosen_for(path):
                continue
            state = self._disk.stat(path)
            # Under a changed name, a file of the same size may be this one, whose record a crash has lost.
            if not state or (
                state.kind == "file"
                and (path == meant or state.size_bytes == size_bytes)
                and not self._is_anothers(path, str(meant))
            ):
                break
        return Destination(str(meant), self._take(path, is_folder=False), state)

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
        return self._take(path, is_folder=True)

    def _candidates(self, folder: PurePath, name: str, mark: str = "") -> Iterator[PurePath]:
        for number in count():
            addition = " ".join(filter(None, [mark, str(number) * bool(number)]))
            spellings = (_marked(spelling, addition) for spelling in _spellings(name))
            yield folder / next(filter(self.holds, spellings), _marked("file", addition))

    def _chosen_for(self, path: PurePath) -> list[bool]:
        chosen = self._chosen.get(folded(str(path)), {})
        return [is_folder for other, is_folder in chosen.items() if other == path or self._ignores_case]

    def _take(self, path: PurePath, *, is_folder: bool) -> PurePath:
        self._chosen.setdefault(folded(str(path)), {})[path] = is_folder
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
