"""A subscription, and the list of them on disk."""

from pathlib import PurePath

from msgspec import Struct, field

from agent.journal_table import JournalTable
from agent.passes import Passes
from agent.ports import Journal
from agent.requests.request import below
from machine.clock import Clock

REST_PER_FILE_S = 0.002


class Subscription(Struct):
    """A prefix of the catalogue that is mirrored in a folder."""

    prefix: str
    folder: str
    patience_s: float
    versions: dict[str, int] = field(default_factory=dict)
    """Of the files that have been requested, or passed over."""
    error: str | None = None
    pushed: bool = False
    """By the organiser. All pushes share one folder, which mirrors the whole catalogue."""
    refuses_early: bool = False
    mount: str | None = None
    """The mount point of the disk that `folder` belongs on."""
    notes: list[str] = field(default_factory=list)
    """The latest of its requests' notes."""

    @property
    def root(self) -> str:
        """The published folder that `folder` mirrors."""
        return "" if self.pushed else self.prefix.rpartition("/")[0]

    def path_of(self, name: str) -> str:
        """Where a file is meant to go."""
        return str(PurePath(self.folder, below(name, self.root)))


class SubscriptionList:
    """By prefix. A long one is not saved anew for each of its files."""

    def __init__(self, journal: Journal, clock: Clock) -> None:
        self._table = JournalTable(journal, "subscriptions", Subscription)
        self.all = self._table.load()
        self._forgotten_table = JournalTable(journal, "forgotten versions", list[str])
        self._forgotten: dict[str, list[str]] = {}
        """By prefix, its keys in that table: of the files whose requests have failed since it was saved."""
        for key, (prefix, *names) in self._forgotten_table.load().items():
            self._forgotten.setdefault(prefix, []).append(key)
            for name in names if prefix in self.all else ():
                self.all[prefix].versions.pop(name, None)
        self._unsaved: dict[str, Subscription] = {}
        self._passes = Passes(clock, self._save_unsaved)

    @property
    def own_prefixes(self) -> tuple[str, ...]:
        return tuple(prefix for prefix, one in self.all.items() if not one.pushed)

    def stands(self, subscription: Subscription) -> bool:
        return self.all.get(subscription.prefix) is subscription

    def add(self, subscription: Subscription) -> None:
        """The owner's word outlasts a power cut, and the organiser's is said again."""
        (self._table.note if subscription.pushed else self._table.commit)({subscription.prefix: subscription})
        self.all[subscription.prefix] = subscription
        self._note_saved(subscription)

    def remove(self, subscription: Subscription) -> None:
        (self._table.note if subscription.pushed else self._table.commit)({subscription.prefix: None})
        del self.all[subscription.prefix]
        self._note_saved(subscription)

    def save(self, subscription: Subscription) -> None:
        if self.stands(subscription):
            self._table.note({subscription.prefix: subscription})
            self._note_saved(subscription)

    def save_soon(self, subscription: Subscription) -> None:
        self._unsaved[subscription.prefix] = subscription
        files = sum(len(one.versions) for one in self._unsaved.values())
        if self._passes.may_begin(files, REST_PER_FILE_S * files):
            self._save_unsaved()

    def forget(self, subscription: Subscription, names: list[str]) -> None:
        """These files are to be requested again, even after a crash."""
        for name in names:
            subscription.versions.pop(name, None)
        keys = self._forgotten.setdefault(subscription.prefix, [])
        keys.append(key := f"{len(keys)} {subscription.prefix}")
        self._forgotten_table.note({key: [subscription.prefix, *names]})

    def _save_unsaved(self) -> None:
        while self._unsaved:
            self.save(self._unsaved.popitem()[1])

    def _note_saved(self, subscription: Subscription) -> None:
        self._forgotten_table.erase(self._forgotten.pop(subscription.prefix, ()))
