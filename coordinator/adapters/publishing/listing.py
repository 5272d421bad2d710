"""Finding a folder's files, and accounting for all that is left out."""

import os
import stat
import unicodedata
from collections import Counter
from collections.abc import Iterable
from pathlib import Path

from coordinator.adapters.publishing.patterns import Patterns
from coordinator.adapters.publishing.private_keys import Secret, secret_in
from coordinator.content import limits
from coordinator.record.status_types import Remark, RemarkKind
from machine.mount_points import usual_mount_points
from protocol.errors import BadInput
from protocol.names import name_fault, with_folders
from protocol.units import show_count


class Listing:
    """What a path holds, by the names that it would be published under. Making one blocks."""

    def __init__(self, path: Path, name: str, patterns: Patterns, state_folder: Path) -> None:
        self.files: dict[str, Path] = {}
        self.sizes_bytes: dict[str, int] = {}
        self.left_out: list[Remark] = []
        self.warnings: list[Remark] = []
        self._empty: dict[str, Remark] = {}
        self._passed_over: set[str] = set()
        self._is_folder: dict[str, bool] = {}
        self._name, self._patterns, self._state_folder = name, patterns, state_folder
        status = path.stat()
        self.is_folder = stat.S_ISDIR(mode := status.st_mode)
        if path.resolve().is_relative_to(state_folder):
            raise BadInput(f"{path} is inside the coordinator's own folder; move it elsewhere first")
        if self.is_folder:
            self._walk(path)
            self._pass_over_absent_disks(path.resolve())
        elif stat.S_ISREG(mode):
            self._warn_of(name, self._secret_in(path.resolve(), path.name))
            self.files[name], self.sizes_bytes[name] = path.resolve(), status.st_size
        else:
            raise BadInput(f"{path} is not a regular file; save its content to one first")

    def leave_out(self, name: str, path: Path, kind: RemarkKind, cause: str) -> None:
        self._passed_over.add(name)
        self.left_out.append(Remark(kind, _shown(path), cause))

    def may_hold(self, name: str) -> bool:
        """Whether this name was left out, or lies in a folder that was. It is then not known to have gone."""
        return not self._passed_over.isdisjoint(with_folders(name))

    def note_emptied(self, published: Iterable[str], mirror: bool) -> None:
        """An empty folder that has published files is not left out. It was emptied, or its disk is away."""
        folders = (folder for name in published if not self.may_hold(name) for folder in with_folders(name))
        counts = Counter(filter(self._empty.__contains__, folders) if self._empty else ())
        for folder, count in counts.items():
            held = f"it is empty now, and had {show_count(count, 'published file')}"
            self.warnings.append(Remark("emptied", folder, held + ", which --mirror withdraws" * mirror))
        self.left_out += [
            remark for name, remark in self._empty.items() if name not in counts and not self.may_hold(name)
        ]

    def _pass_over_absent_disks(self, root: Path) -> None:
        """A mount point that has been given files, other than the likes of `.keep`, is a plain folder."""
        for point in map(Path, usual_mount_points()):
            if point.is_absolute() and root in (point := Path(os.path.realpath(point))).parents:
                name = unicodedata.normalize("NFC", f"{self._name}/{point.relative_to(root).as_posix()}")
                inside = (one.removeprefix(name) for one in self.sizes_bytes if one.startswith(name + "/"))
                if not (self.may_hold(name) or os.path.ismount(point)) and all("/." in one for one in inside):
                    self._passed_over.add(name)
                    cause = "its disk is not mounted, so what is published from it stays"
                    self.warnings.append(Remark("unmounted", name, cause))

    def _walk(self, root: Path) -> None:
        folders = [(root, "")]
        while folders:
            folder, prefix = folders.pop()
            try:
                # Of two names that normalise alike, the one that is normal already comes first, and wins.
                parts = sorted(
                    (child.name for child in folder.iterdir()),
                    key=lambda part: (not unicodedata.is_normalized("NFC", part), part),
                )
            except OSError as error:
                if folder == root:
                    raise
                self.leave_out(f"{self._name}/{prefix[:-1]}", folder, "unreadable", unreadable(error))
                continue
            if not parts and prefix:
                self._empty[f"{self._name}/{prefix[:-1]}"] = Remark(
                    "empty", _shown(folder), "an empty folder"
                )
            for part in parts:
                within = prefix + unicodedata.normalize("NFC", part)
                if self._admit(folder / part, within):
                    folders.append((folder / part, within + "/"))
        self.files = {name: self.files[name] for name in sorted(self.files)}

    def _admit(self, path: Path, within: str) -> bool:
        """List an entry, or leave it out. Returns whether it is a folder to go into."""
        name = f"{self._name}/{within}"
        try:
            mode = (status := path.lstat()).st_mode
        except OSError as error:
            self.leave_out(name, path, "unreadable", unreadable(error))
            return False
        is_folder = stat.S_ISDIR(mode)
        matched = within + "/" * is_folder
        if self._patterns.is_excluded(matched):
            self.leave_out(name, path, "excluded", "it matches --exclude")
        elif cause := self._patterns.why_private(matched):
            self.leave_out(name, path, "private", cause)
        elif not is_folder and not stat.S_ISREG(mode):
            self.leave_out(name, path, "special", "not a regular file")
        elif is_folder and path.samefile(self._state_folder):
            self.leave_out(name, path, "special", "it holds the fleet's keys")
        elif fault := name_fault(name):
            self.leave_out(name, path, "bad-name", f"its name cannot be published, as {fault}")
        elif name in self._is_folder and not (is_folder and self._is_folder[name]):
            self.leave_out(name, path, "bad-name", "another name differs only in how its accents are encoded")
        elif (secret := None if is_folder else self._secret_in(path, matched)) and secret.is_certain:
            self.leave_out(name, path, "private", secret.cause)
        else:
            self._is_folder[name] = is_folder
            self._warn_of(name, secret)
            if path.name.startswith(".") and not self._patterns.is_allowed(matched):
                self.warnings.append(Remark("hidden", name, "it is hidden, and goes to the fleet"))
            if not is_folder:
                self.files[name], self.sizes_bytes[name] = path, status.st_size
                limits.check_folder(self._name, len(self.files))
            return is_folder
        return False

    def _secret_in(self, path: Path, within: str) -> Secret | None:
        try:
            return None if self._patterns.is_allowed(within) else secret_in(path)
        except OSError:
            return None  # The reading reports it.

    def _warn_of(self, name: str, secret: Secret | None) -> None:
        if secret:
            self.warnings.append(Remark("secret", name, f"{secret.cause}, and goes to the fleet"))


def unreadable(error: OSError) -> str:
    return f"it cannot be read ({error.strerror})"


def _shown(path: Path) -> str:
    return os.fsencode(path).decode(errors="backslashreplace")
