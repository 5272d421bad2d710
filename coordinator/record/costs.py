"""What the fleet's downloads cost: running totals by device, by segment and by a trial's period."""

import sqlite3

from msgspec.structs import astuple

from coordinator.content.catalogue import Catalogue
from coordinator.estimates.known_segments import KnownSegments
from coordinator.record.status_types import Downloads, Period
from coordinator.record.trials import Trials
from protocol.accounting import Source
from protocol.identity import DeviceId
from protocol.manifest import Digest
from protocol.messages.from_agent import Report
from protocol.messages.report_entries import Arrival

ERASED = ""
"""In place of a device's id, for what erased devices add to the fleet's totals."""
_MOST_BYTES = "1 << 56"


class Costs:
    """Adds up the reported bytes as they come, so that no question has to read the transfers."""

    def __init__(
        self, database: sqlite3.Connection, catalogue: Catalogue, trials: Trials, known: KnownSegments
    ) -> None:
        self._known = known
        self._database = database
        self._catalogue = catalogue
        self._trials = trials
        self._trial_id: str | None = None
        self._trial_names: set[str] = set()
        self._trial_digests: set[Digest] = set()

    def add_report(self, device: DeviceId, report: Report, made_s: float) -> None:
        """Inside the caller's transaction."""
        for entry in report.entries:
            if isinstance(entry, Arrival):
                self._add_arrival(device, entry, made_s + min(0.0, entry.at_s))
        if period := self._period_at(made_s):
            for outcome in report.outcomes:
                if not self._trial_names.isdisjoint(outcome.names):
                    self._add_to_period(period, outcome.bytes.total, 0, 0)

    def by_device(self) -> dict[DeviceId, Downloads]:
        rows = self._database.execute("SELECT * FROM downloads")
        return {device: Downloads(*sizes) for device, *sizes in rows}

    def of_fleet(self) -> Downloads:
        return Downloads(*map(sum, zip(*map(astuple, self.by_device().values()), strict=True)))

    def of_segments(self, batch: list[Digest]) -> tuple[int, int, int]:
        """The bytes that came from peers, over metered uplinks, and over free ones."""
        query = (
            "SELECT total(peer_bytes), total(metered_bytes), total(free_bytes) FROM segment_costs "
            f"WHERE digest IN ({', '.join('?' * len(batch))})"
        )
        peer_bytes, metered_bytes, free_bytes = map(int, self._database.execute(query, batch).fetchone())
        return peer_bytes, metered_bytes, free_bytes

    def of_period(self, trial: str, period: Period) -> tuple[int, int, int]:
        """The bytes of the trial's files that were requested, and that came over metered and free uplinks."""
        query = (
            "SELECT requested_bytes, metered_bytes, free_bytes FROM period_costs "
            "WHERE trial = ? AND start_s = ?"
        )
        return self._database.execute(query, [trial, period.start_s]).fetchone() or (0, 0, 0)

    def erase(self, device: DeviceId) -> None:
        """Inside the caller's transaction. Its bytes stay in the fleet's totals."""
        if downloads := self.by_device().get(device):
            self._database.execute("DELETE FROM downloads WHERE device = ?", [device])
            self._add_downloads(ERASED, downloads)

    def forget_before(self, oldest_s: float) -> None:
        """Inside the caller's transaction."""
        self._database.execute("DELETE FROM segment_costs WHERE at_s < ?", [oldest_s])

    def _add_arrival(self, device: DeviceId, arrival: Arrival, at_s: float) -> None:
        from_origin = arrival.size_bytes * (arrival.source is Source.ORIGIN)
        metered, is_own = from_origin * arrival.is_metered, arrival.use == "request"
        free = from_origin - metered
        if arrival.digest in self._known.digests:
            self._database.execute(
                "INSERT INTO segment_costs VALUES (?1, ?2, ?3, ?4, ?5) ON CONFLICT DO UPDATE SET "
                f"at_s = max(at_s, ?2), {_adding(3, 'peer_bytes', 'metered_bytes', 'free_bytes')}",
                [arrival.digest, at_s, arrival.size_bytes - from_origin, metered, free],
            )
        if from_origin:
            early, for_others = metered * (is_own and arrival.is_early), metered * (not is_own)
            self._add_downloads(device, Downloads(metered, early, for_others, free, free * is_own))
            if (period := self._period_at(at_s)) and arrival.digest in self._trial_digests:
                self._add_to_period(period, 0, metered, free)

    def _add_downloads(self, device: DeviceId, downloads: Downloads) -> None:
        self._database.execute(
            "INSERT INTO downloads VALUES (?1, ?2, ?3, ?4, ?5, ?6) ON CONFLICT DO UPDATE SET "
            + _adding(2, *Downloads.__struct_fields__),
            [device, *astuple(downloads)],
        )

    def _add_to_period(
        self, period: Period, requested_bytes: int, metered_bytes: int, free_bytes: int
    ) -> None:
        self._database.execute(
            "INSERT INTO period_costs VALUES (?1, ?2, ?3, ?4, ?5) ON CONFLICT DO UPDATE SET "
            + _adding(3, "requested_bytes", "metered_bytes", "free_bytes"),
            [self._trial_id, period.start_s, requested_bytes, metered_bytes, free_bytes],
        )

    def _period_at(self, at_s: float) -> Period | None:
        """Of the latest trial, whose files are then at hand."""
        if not ((trial := self._trials.latest) and (period := trial.period_at(at_s))):
            return None
        if trial.id != self._trial_id:
            contents = filter(None, map(self._catalogue.contents.get, trial.names))
            self._trial_id, self._trial_names = trial.id, set(trial.names)
            self._trial_digests = {digest for content in contents for digest in content.manifest.digests}
        return period


def _adding(first: int, *columns: str) -> str:
    """SQL that adds the parameters from `first` on to these columns. No report can make one overflow."""
    return ", ".join(
        f"{column} = min({column} + ?{number}, {_MOST_BYTES})" for number, column in enumerate(columns, first)
    )
