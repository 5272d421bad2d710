"""What a report shows, boiled down from each run as it ends."""

from collections import Counter, defaultdict
from dataclasses import dataclass, field

from emulator.results.explain import Journey, journeys
from emulator.results.metrics import Run
from emulator.results.recording import Recording, Split
from emulator.scenario.inputs import Inputs
from protocol.identity import DeviceId


@dataclass
class Detail:
    """One policy at the main patience. The counts are over all seeds, and the rest is from the first."""

    runs: list[Run] = field(default_factory=list)
    delays_s: list[float] = field(default_factory=list)
    """Of the offloaded segments."""
    by_rank: dict[int, Counter[bool]] = field(default_factory=lambda: defaultdict(Counter))
    """Segments by whether they were offloaded, for contents ranked from 2**key to just under twice that."""
    uploads: Counter[DeviceId] = field(default_factory=Counter)
    splits: list[Split] = field(default_factory=list)
    journeys: list[Journey] = field(default_factory=list)


class ReportData:
    """Gathers from each run what the report will show."""

    def __init__(self, patience_s: float) -> None:
        self.patience_s = patience_s
        self.runs: list[Run] = []
        self.details: dict[str, Detail] = defaultdict(Detail)
        self.inputs: Inputs | None = None

    def add(self, run: Run, inputs: Inputs, recording: Recording) -> None:
        self.runs.append(run)
        if run.patience_s != self.patience_s:
            return
        self.inputs = self.inputs or inputs
        detail, found = self.details[run.policy], journeys(recording.entries)
        # With drift or a replayed log, how often a content was requested is all that its popularity means.
        requested, demand = Counter(ask.content for ask in inputs.workload.asks), inputs.workload.demand
        popularity = requested if inputs.workload.swaps else demand
        ranks = {
            name: rank for rank, name in enumerate(sorted(demand, key=lambda name: -popularity[name]), 1)
        }
        for journey in found:
            if journey.is_stranded and journey.segments:
                detail.by_rank[ranks[journey.content].bit_length() - 1][False] += journey.segments
            for hop in () if journey.is_stranded else journey.deliveries:
                detail.by_rank[ranks[journey.content].bit_length() - 1][hop.source != "origin"] += 1
                if hop.source != "origin":
                    detail.delays_s.append(hop.at_s - journey.opened_s)
        if not detail.runs:
            detail.splits, detail.journeys = recording.splits, found
            detail.uploads.update(dict.fromkeys(inputs.kinds, 0))
            placed = next(at for at, entry in enumerate(recording.entries) if entry["event"] == "Placed")
            moves = (entry for entry in recording.entries[placed:] if entry["event"] == "Transferred")
            detail.uploads.update(entry["holder"] for entry in moves if entry["holder"] in inputs.kinds)
        detail.runs.append(run)
