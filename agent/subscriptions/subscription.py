"""A subscription, and the list of them on disk."""

from pathlib import PurePath

from msgspec import Struct, field

from agent.journal_table import JournalTable
from agent.ports import Journal
from agent.requests.request import below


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
    """By prefix."""

    def __init__(self, journal: Journal) -> None:
        self._table = JournalTable(journal, "subscriptions", Subscription)
        self.all = self._table.load()

    @property
    def own_prefixes(self) -> tuple[str, ...]:
        return tuple(prefix for prefix, one in self.all.items() if not one.pushed)

    def stands(self, subscription: Subscription) -> bool:
        return self.all.get(subscription.prefix) is subscription

    def add(self, subscription: Subscription) -> None:
        """The owner's word outlasts a power cut, and the organiser's is said again."""
        (self._table.note if subscription.pushed else self._table.commit)({subscription.prefix: subscription})
        self.all[subscription.prefix] = subscription

    def remove(self, subscription: Subscription) -> None:
        (self._table.note if subscription.pushed else self._table.commit)({subscription.prefix: None})
        del self.all[subscription.prefix]

    def save(self, subscription: Subscription) -> None:
        if self.stands(subscription):
            self._table.note({subscription.prefix: subscription})
