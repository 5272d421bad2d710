"""`sidehop trial`."""

from datetime import datetime
from pathlib import Path
from types import NoneType

from cyclopts import App

from coordinator.record.status_types import CoordinatorStatus, TrialStatus
from protocol.units import show_duration, show_size
from sidehop.cli.local.client import LocalClient
from sidehop.cli.options.shared import Dir, Json
from sidehop.cli.options.trial_file import read_trial
from sidehop.cli.output import printable, report, table, warn

trial = App(name="trial", help="Have the devices make synthetic requests, under a policy for each period.")


@trial.command
def start(file: Path, /, *, dir: Dir = None, json: Json = False) -> None:
    """Start a trial.

    Parameters
    ----------
    file
        The trial, as TOML.
    """
    terms = read_trial(file)
    for note in LocalClient(dir, "coordinator").call("start_trial", list[str], terms=terms):
        warn(note)
    status(dir=dir, json=json)


@trial.command
def stop(*, dir: Dir = None, json: Json = False) -> None:
    """End the trial now, and go back to the coordinator's own policy."""
    LocalClient(dir, "coordinator").call("stop_trial", NoneType)
    status(dir=dir, json=json)


@trial.command
def status(*, dir: Dir = None, json: Json = False) -> None:
    """Show the latest trial's periods, with the failure and the cost measured so far."""
    latest = LocalClient(dir, "coordinator").call("status", CoordinatorStatus).trial
    text = _show(latest) if latest else "there has been no trial; `sidehop trial start FILE` starts one"
    report({"trial": latest}, text, as_json=json)


def _show(latest: TrialStatus) -> str:
    left_s = latest.end_s - latest.now_s
    has_prediction = any(period.predicted is not None for period in latest.periods)
    rows = [
        (
            period.policy,
            *(f"{datetime.fromtimestamp(at_s):%Y-%m-%d %H:%M}" for at_s in (period.start_s, period.end_s)),
            period.requests,
            *(_share(period.failure), *[_share(period.predicted)] * has_prediction),
            *(_share(period.metered_share), show_size(period.free_bytes)),
        )
        for period in latest.periods
    ]
    heading = f"trial {printable(latest.name)}: " + (
        f"{show_duration(left_s)} left" if left_s > 0 else "ended"
    )
    figures = "requests", "failure", *["predicted"] * has_prediction, "metered share", "free"
    return f"{heading}\n{table(('policy', 'from', 'until', *figures), rows, '<<<' + '>' * len(figures))}"


def _share(share: float | None) -> str:
    return "-" if share is None else f"{share:.3f}"
