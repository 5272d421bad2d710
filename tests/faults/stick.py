"""A device's output disk in the fault simulation, where promises 8 and 9 are checked.

It is a stick that ignores case, refuses some letters, fills up and is pulled out, and its owner uses it too.
"""

import errno
from pathlib import PurePath

from emulator.world.disk import StandIn
from emulator.world.files import MemoryDisk, MemoryFile, system_error
from protocol.names import folded
from tests.faults.promise import promise

MOUNT = PurePath("stick")
SETTLING_S = 10
"""A download may have been decided on before a segment reached the disk."""


class Stick(MemoryDisk):
    def __init__(self, world, device):
        super().__init__()
        self._world, self._device = world, device
        self.away = None
        self.make_folder(MOUNT)
        self.busy, self.named, self.work = set(), set(), set()
        """Files that a program has open, paths named as an output, and files that the owner wrote to."""
        self.paid_s = {}
        """When each segment came, unless the agent has an excuse for having lost it."""
        self.touched = []
        """What files held before the owner changed them, and when."""

    async def run(self, work):
        await self._world.disk_time()
        return work()

    def names(self, path):
        return [folded(name) for name in path.parts]

    def ignores_case(self, folder):
        self._world.fired["names alike"] += 1
        return True

    def holds_name(self, folder, name):
        self._world.fired["name refused"] += "?" in name
        return "?" not in name

    def mount_point(self, path):
        return MOUNT if path.is_relative_to(MOUNT) and self.away is None else PurePath()

    def make_folder(self, folder):
        self._check_path(folder)
        super().make_folder(folder)

    def create(self, path):
        self._check_path(path)
        super().create(path)

    def write(self, path, start_bytes, payload):
        self._world.check_whole(payload, payload.digest, "delivered")
        promise(8, self.find(path) not in self.work, f"{path} was written to")
        if path.is_relative_to(MOUNT):
            self.paid_s.setdefault(payload.digest, self._world.loop.now())
        self._check_room()
        super().write(path, start_bytes, payload)

    def sync_files(self, paths):
        self._check_room()

    def move(self, source, destination):
        self._check_path(destination)
        replaced = self.find(destination)
        if self.busy & {self.find(source), replaced}:
            self._world.fired["file in use"] += 1
            raise system_error(errno.EBUSY)
        promise(8, replaced not in self.work or destination in self.named, f"{destination} was overwritten")
        self._world.fired["work kept"] += self.find(source) in self.work
        if replaced:
            self.work.discard(replaced)
            self._excuse(replaced, but=self.find(source))
        super().move(source, destination)

    def check_download(self, digest):
        paid_s, now_s = self.paid_s.get(digest), self._world.loop.now()
        if paid_s is not None and self.away is None and now_s > paid_s + SETTLING_S:
            promise(9, not self._world.is_current(digest), f"{self._world.labels[digest]} was paid for twice")

    def check_delivered(self, target, manifests):
        """Each of a request's files is there in its own right."""
        since_s = self._world.loop.now() - SETTLING_S
        found = [_content(file) for file in _files(self.find(PurePath(target)))]
        found += [content for content, at_s in self.touched if at_s > since_s]
        for manifest in manifests:
            whole = [self._world.network.published[digest] for digest in manifest.digests]
            promise(1, whole in found, f"{manifest.name} in {target} has the wrong bytes")
            found.remove(whole)

    def check_work(self):
        promise(8, self.work <= set(_files(self.find(MOUNT))), "a file of the owner's is gone")

    def edit(self, random):
        """In place, and to the same size."""
        if file := self._pick(random):
            start_bytes = random.choice(list(file.pieces) or [0])
            size_bytes = len(file.pieces.get(start_bytes, "new"))
            file.pieces[start_bytes] = StandIn.whole(b"answers", size_bytes)
            file.size_bytes, file.changed = max(file.size_bytes, size_bytes), next(self._changes)
            self.work.add(file)

    def delete(self, random):
        if file := self._pick(random):
            self.work.discard(file)
            for folder in _folders(self.find(MOUNT)):
                for name in [name for name in folder if folder[name] is file]:
                    del folder[name]

    def open_elsewhere(self):
        self.busy = set(_files(self.find(MOUNT)))

    def pull_out(self):
        if self.away is None:
            self.away, self.root[MOUNT.name] = self.root[MOUNT.name], {}

    def put_back(self):
        if self.away is not None:
            self.root[MOUNT.name], self.away = self.away, None
            self.paid_s = dict.fromkeys(self.paid_s, self._world.loop.now())

    def unfinished(self):
        staging = [
            inner for folder in _folders(self.root) for name, inner in folder.items() if name[0] == "."
        ]
        return [file for folder in staging for file in _files(folder)]

    def _pick(self, random):
        if not (files := _files(self.find(MOUNT))):
            return None
        self._excuse(file := random.choice(files))
        self.touched.append((_content(file), self._world.loop.now()))
        return file

    def _excuse(self, file, but=None):
        for piece in file.pieces.values():
            if not but or piece not in but.pieces.values():
                self.paid_s.pop(piece.digest, None)

    def _check_path(self, path):
        if "?" in str(path):
            raise system_error(errno.EINVAL)
        is_stranded = path.is_relative_to(MOUNT) and self.away is not None
        promise(8, not is_stranded, f"{path} landed under the mount point")

    def _check_room(self):
        if self._device in self._world.full_disks:
            self._world.fired["full output"] += 1
            raise OSError(errno.ENOSPC, "the disk is full")


def _folders(folder):
    return [folder, *(one for inner in folder.values() if isinstance(inner, dict) for one in _folders(inner))]


def _files(found):
    """Those that are not hidden."""
    if isinstance(found, MemoryFile):
        return [found]
    return [file for name, inner in (found or {}).items() if name[0] != "." for file in _files(inner)]


def _content(file):
    return [piece for _, piece in sorted(file.pieces.items())]
