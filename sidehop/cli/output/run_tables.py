"""Emulated runs as text: their progress, and then their results side by side."""

from collections.abc import Mapping, Sequence
from statistics import fmean

from msgspec.structs import astuple

from emulator.results.metrics import FREE_PLACEMENT, STRANDED, Run, measured
from emulator.results.radio_table import RADIO_HEADER, RADIO_LEGEND, radio_rows
from emulator.scenario.inputs import Inputs
from emulator.scenario.scenario import Scenario
from emulator.scenario.trial_record import TrialRecord
from emulator.sweeps.compare import Progress
from protocol.accounting import total
from protocol.units import show_count, show_duration
from sidehop.cli.output import remark, table, warn

_DELAYS = "delay: of the requests that were wholly offloaded; hops: the mean for a segment from a peer"


class PrintedProgress(Progress):
    """Shows on standard error how a comparison is going."""

    def warn(self, note: str) -> None:
        warn(note)

    def prepared(self, scenario: Scenario, seed: int, inputs: Inputs) -> None:
        counted = {"node": inputs.kinds, "outside device": inputs.outside, "contact": inputs.meetings}
        sizes = [show_count(len(some), noun) for noun, some in counted.items() if some]
        sizes.append(show_count(len(inputs.workload.asks), "request"))
        remark(f"seed {seed}, patience {show_duration(scenario.patience_s)}: {', '.join(sizes)}")

    def finished(self, run: Run, took_s: float) -> None:
        remark(f"  {run.policy} ran in {took_s:.1f} s")


def show_runs(runs: Sequence[Run]) -> str:
    """A row per policy, with the mean over its seeds."""
    by_policy: dict[str, list[Run]] = {}
    for run in runs:
        patience = f", {show_duration(run.patience_s)}" if runs[0].patience_s != runs[-1].patience_s else ""
        by_policy.setdefault(run.policy + patience, []).append(run)
    has_free = any(run.uplink_bytes.free for run in runs)
    header = ["policy", "metered", "failure", "local", "peers", "transfers"]
    header += ["seed", "relay", "origin", "fill", "control", "wasted", *["free"] * has_free]
    rows = [_row(title, alike)[: len(header)] for title, alike in by_policy.items()]
    if has_stranded := any(run.stranded for run in runs):
        header.insert(3, "stranded")
        for row, alike in zip(rows, by_policy.values(), strict=True):
            row.insert(3, f"{fmean(measured(run.stranded for run in alike)):.3f}")
    legend = (
        "metered: all bytes over metered uplinks, per requested byte\n"
        "failure: the share of requested segments that came from the origin\n"
        "local, peers: the shares of requested bytes from the device's own store, and from other devices\n"
        "transfers: between devices, per offloaded segment\n"
        "the others: MB, where fill is seed fill from the origin"
    )
    legend += ", and free is all that went over free uplinks" * has_free
    legend += f"\nstranded: {STRANDED}" * has_stranded
    for patience_s in dict.fromkeys(run.patience_s for run in runs if run.segments):
        lonely = fmean(measured(run.met_nobody for run in runs if run.patience_s == patience_s))
        legend += f"\n{lonely:.3f} of the requests met nobody in {show_duration(patience_s)}"
        legend += ", so only a local copy could spare the origin"
    if (seeds := len(runs) // len(by_policy)) > 1:
        legend += f"\nmeans of {seeds} seeds; --json has each run"
    if not runs[0].cold_start:
        legend += f"\n{FREE_PLACEMENT}"
    others = _show_delays(by_policy) + _show_radios(by_policy)
    return f"\n{table(header, rows, '<'.ljust(len(header), '>'))}\n\n{others}{legend}"


def _show_radios(by_policy: Mapping[str, Sequence[Run]]) -> str:
    if not (rows := radio_rows(by_policy)):
        return ""
    header = "radios under", *RADIO_HEADER
    return f"\n{table(header, rows, '<'.ljust(len(header), '>'))}\n\n{RADIO_LEGEND}"


def _show_delays(by_policy: dict[str, list[Run]]) -> str:
    """A table of its own, since the first is as wide as a terminal."""
    rows = []
    for title, runs in by_policy.items():
        columns = zip(*(astuple(run.offloaded_delay_s) for run in runs), strict=True)
        delays = [show_duration(fmean(measured(column))) for column in columns]
        hops = fmean(measured(run.mean_hops for run in runs))
        if any(run.offloaded_delay_s.mean is not None for run in runs):
            rows.append((title, *delays, f"{hops:.2f}" if hops else "-"))
    header = "offloaded under", "mean delay", "median", "90%", "99%", "hops"
    return f"{table(header, rows, '<>>>>>')}\n\n{_DELAYS}\n" if rows else ""


def beside_measured(record: TrialRecord, runs: Sequence[Run]) -> tuple[dict[str, object], str]:
    """A trial's measured failure beside its replay's, as a JSON document and as a table."""
    replays = [run for run in runs if run.policy == record.own_policy]
    emulated = fmean(measured(run.failure_rate for run in replays)) if replays else None
    figures = {
        "measured": record.measured,
        **{f"  under {name}": one for name, one in record.by_policy.items() if len(record.by_policy) > 1},
    }
    rows = [(title, f"{one.requests:,}", f"{one.failure_rate or 0:.3f}") for title, one in figures.items()]
    if emulated is not None:
        rows.append((f"emulated, {record.own_policy}", f"{replays[0].requests:,}", f"{emulated:.3f}"))
    document = {
        "measured": record.measured,
        "measured_by_policy": record.by_policy,
        "emulated_failure_rate": emulated,
    }
    return document, table(("the trial", "requests", "failure"), rows, "<>>")


def _row(title: str, runs: list[Run]) -> list[str]:
    ledger = total(run.bytes for run in runs)
    offloaded = sum(run.offloaded for run in runs)
    shares = [
        (run.metered_share, run.failure_rate, run.local_share, run.peer_share) for run in runs if run.segments
    ]
    means = [f"{fmean(measured(column)):.3f}" for column in zip(*shares, strict=True)]
    sizes = ledger.seed, ledger.relay, ledger.origin, ledger.seed_fill_origin
    return [
        title,
        *(means or ["-"] * 4),
        f"{sum(run.d2d_transfers for run in runs) / offloaded:.1f}" if offloaded else "-",
        *(f"{size / len(runs) / 1e6:,.0f}" for size in sizes),
        *(f"{size / len(runs) / 1e6:,.1f}" for size in (ledger.control, ledger.wasted)),
        f"{fmean(run.uplink_bytes.free for run in runs) / 1e6:,.0f}",
    ]
