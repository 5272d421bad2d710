"""What the organiser has pushed to this device, and which of it the device takes."""

from collections.abc import Collection, Mapping
from pathlib import PurePath

from agent.journal_table import JournalTable
from agent.ports import Journal
from protocol.messages.control import MAX_PREFIXES, PushAnswer
from protocol.messages.list_hashes import pushes_hash


class Pushes:
    """The organiser's pushes, and those that the owner has ended for good. Both outlast a restart."""

    def __init__(self, journal: Journal, folder: str | None) -> None:
        self.folder = folder
        """Where pushed files land. With None, the device accepts no pushes."""
        self._table = JournalTable(journal, "pushes", dict[str, float])
        self.offered = self._table.load().get("offered", {}) if folder else {}
        """Each prefix, with its patience."""
        self._ended_table = JournalTable(journal, "ended pushes", bool)
        self._ended = tuple(self._ended_table.load())

    def owns(self, folder: str) -> bool:
        return bool(self.folder and PurePath(folder).is_relative_to(self.folder))

    def list_hash(self) -> bytes | None:
        return pushes_hash(self.offered) if self.folder else None

    def replace(self, offered: Mapping[str, float]) -> None:
        if self.folder:
            self.offered = dict(offered)
            self._table.note({"offered": self.offered})

    def end(self, prefix: str) -> None:
        self._ended_table.commit({prefix: True})
        self._ended = (*self._ended, prefix)

    def is_ended(self, name: str) -> bool:
        """By prefix, so that a wider or a narrower push does not bring back what the owner ended."""
        return name.startswith(self._ended)

    def answers(self, own_prefixes: Collection[str]) -> dict[str, PushAnswer]:
        """The owner's own subscriptions come first, also for room."""
        answers: dict[str, PushAnswer] = {}
        room = MAX_PREFIXES - len(own_prefixes)
        for prefix in sorted(self.offered):
            if prefix.startswith(tuple(own_prefixes)):
                answers[prefix] = "own"
            elif self.is_ended(prefix):
                answers[prefix] = "ended"
            else:
                answers[prefix] = "takes" if room > 0 else "full"
                room -= 1
        return answers
