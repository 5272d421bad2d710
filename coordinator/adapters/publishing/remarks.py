"""What a publisher is warned of, in full for a program and in short for a person."""

from collections import defaultdict
from collections.abc import Collection, Iterable

from coordinator.record.status_types import Remark, RemarkKind
from protocol.names import folded, portable, with_folders

MOST_SHOWN = 5

_ADVICE: dict[RemarkKind, str] = {
    "private": "--allow PATTERN publishes such files",
    "bad-name": "rename such files to publish them",
    "hidden": "--exclude '.*' leaves out all that is hidden",
    "secret": "if that is not meant, `sidehop withdraw` takes it out, and --exclude keeps it out",
    "unfinished": "publish again once that program is done",
    "unmounted": "mount it and publish again",
    "emptied": "if a disk belongs there, mount it and publish again",
    "unportable": "such a device gives it another name",
    "case": "a device that ignores case gives one of them another name",
    "gone": "--mirror withdraws such files",
    "kept": "`sidehop withdraw` takes it out",
}


def awkward_names(names: Collection[str], others: Iterable[str]) -> list[Remark]:
    """Those of `names`, and of their folders, that some disk cannot hold, alone or beside `others`."""
    own = dict.fromkeys(path for name in names for path in with_folders(name))
    alike: dict[tuple[str, str], list[str]] = defaultdict(list)
    for path in own:
        alike[_place(path)].append(path)
    tops = {folded(path) for path in own if "/" not in path}
    near = (name for name in others if name not in own and folded(name.partition("/")[0]) in tops)
    for path in sorted({path for name in near for path in with_folders(name)}.difference(own)):
        if (place := _place(path)) in alike:
            alike[place].append(path)
    remarks = []
    for path in own:
        if portable(part := path.rpartition("/")[2]) != part:
            remarks.append(Remark("unportable", path, "Windows, exFAT and FAT cannot hold this name"))
        if len(paths := alike[_place(path)]) > 1 and (paths[0] != path or paths[1] not in own):
            other = paths[1] if paths[0] == path else paths[0]
            remarks.append(Remark("case", path, f"it differs only by case from {other}"))
    return remarks


def _place(path: str) -> tuple[str, str]:
    folder, _, part = path.rpartition("/")
    return folder, folded(part)


def in_short(remarks: Iterable[Remark], lead: str = "") -> list[str]:
    """A few lines for each kind. What the publisher excluded needs none."""
    kinds: dict[RemarkKind, list[Remark]] = defaultdict(list)
    for remark in remarks:
        if remark.kind != "excluded":
            kinds[remark.kind].append(remark)
    lines = []
    for kind, alike in kinds.items():
        lines += [f"{lead}{one.path}: {one.cause}" for one in alike[:MOST_SHOWN]]
        if len(alike) > MOST_SHOWN:
            lines[-1] += f" (and {len(alike) - MOST_SHOWN:,} more like it, which --json lists)"
        if kind in _ADVICE:
            lines[-1] += f"; {_ADVICE[kind]}"
    return lines
