"""A sweep's results: a journal of its runs, and their means as a tidy table."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path

import msgspec
from msgspec.structs import asdict

from emulator.results.confidence import Estimate, over_seeds
from emulator.results.metrics import Run
from emulator.sweeps.grid import Job
from emulator.world.radios.usage import RadioFigures
from machine.files import sync_file, writing
from protocol.errors import BadInput


class _Line(msgspec.Struct):
    key: str
    point: dict[str, str]
    run: Run


class RunJournal:
    """A sweep's finished runs, as JSON lines. A line that was cut short is skipped, so its job runs again."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.runs: dict[str, Run] = {}
        try:
            with path.open("a+b") as file:
                file.seek(0)
                lines = file.readlines()
                if lines and not lines[-1].endswith(b"\n"):
                    file.write(b"\n")
        except OSError as error:
            raise BadInput(f"cannot write {path}: {error.strerror}; choose another place with -o") from error
        for line in lines:
            with suppress(ValueError, RecursionError):
                found = msgspec.json.decode(line, type=_Line)
                self.runs[found.key] = found.run

    def add(self, job: Job, run: Run) -> None:
        with writing(self.path), self.path.open("ab") as file:
            file.write(msgspec.json.encode(_Line(job.key, job.point, run)) + b"\n")
            file.flush()
            sync_file(file.fileno())
        self.runs[job.key] = run


def tidy_rows(jobs: Sequence[Job], runs: Mapping[str, Run]) -> Iterator[dict[str, object]]:
    """A row for each point, policy and metric."""
    groups: dict[tuple[tuple[tuple[str, str], ...], str], list[Run]] = defaultdict(list)
    for job in jobs:
        groups[tuple(job.point.items()), job.policy].append(runs[job.key])
    for (point, policy), alike in groups.items():
        measured = list(map(_metrics, alike))
        for metric in measured[0]:
            if values := [value for one in measured if (value := one[metric]) is not None]:
                mean, low, high = (
                    None if one is None else float(f"{one:.7g}") for one in _estimate(metric, values)
                )
                yield {
                    **dict(point),
                    "policy": policy,
                    "metric": metric,
                    "mean": mean,
                    "ci_low": low,
                    "ci_high": high,
                    "seeds": len(values),
                }


def _estimate(metric: str, values: list[float]) -> Estimate:
    """Student's interval, cut to the values that the metric can take."""
    mean, low, high = over_seeds(values)
    if low is None or high is None:
        return Estimate(mean, low, high)
    is_saving = metric == "cellular_saving"
    is_share = (
        is_saving
        or "failure" in metric
        or metric in ("met_nobody", "stranded")
        or (metric.endswith("_share") and metric != "metered_share")
    )
    return Estimate(mean, low if is_saving else max(0.0, low), min(1.0, high) if is_share else high)


def _radio_metrics(figures: RadioFigures) -> dict[str, float | None]:
    return {f"radios_{name}": value for name, value in asdict(figures).items() if name != "kind"}


def _metrics(run: Run) -> dict[str, float | None]:
    return {
        "failure_rate": run.failure_rate,
        "predicted_failure": run.predicted_failure,
        "met_nobody": run.met_nobody,
        "cellular_saving": run.cellular_saving,
        "transfers_per_offloaded": run.d2d_transfers / run.offloaded if run.offloaded else None,
        "requests": run.requests,
        **{f"{source}_bytes": size_bytes for source, size_bytes in asdict(run.bytes).items()},
        "metered_share": run.metered_share,
        "local_share": run.local_share,
        "peer_share": run.peer_share,
        "requested_bytes": run.requested_bytes,
        **{f"{kind}_bytes": size_bytes for kind, size_bytes in asdict(run.uplink_bytes).items()},
        "stranded": run.stranded,
        "in_time_bytes": run.in_time_bytes,
        "late_bytes": run.late_bytes,
        **{f"delay_{name}_s": delay_s for name, delay_s in asdict(run.delay_s).items()},
        **{f"offloaded_delay_{name}_s": delay_s for name, delay_s in asdict(run.offloaded_delay_s).items()},
        "mean_hops": run.mean_hops,
        **(_radio_metrics(run.radios) if run.radios else {}),
    }
