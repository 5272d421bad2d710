"""Starting and stopping a trial."""

import secrets
import shutil
from itertools import accumulate
from pathlib import Path
from random import Random

from msgspec.structs import replace

from coordinator.adapters.run import Service
from coordinator.coordinator import Coordinator
from coordinator.policies.names import policy_named
from coordinator.record.status_types import Period, Trial, TrialTerms
from protocol.errors import BadInput
from protocol.units import DAY_S, show_duration, show_size

MAX_REQUESTS = 50_000
"""The most requests that a trial may ask of one device."""
LEAD_S = 2.0
"""Time for the devices to hear of a trial before it starts."""


async def start_trial(service: Service, terms: TrialTerms, folder: Path) -> list[str]:
    """Returns notes for the organiser."""
    coordinator, notes = service.coordinator, []
    patience_s = coordinator.settings.patience_s if terms.patience_s is None else terms.patience_s
    _check(coordinator, terms, patience_s)
    if not 0.5 <= patience_s / coordinator.settings.patience_s <= 2:
        notes.append(
            f"the plan is made for a wait of {show_duration(coordinator.settings.patience_s)}; "
            f"restart the coordinator with --patience {show_duration(patience_s)} to suit this trial"
        )
    if terms.prefix is None:
        if (size_bytes := terms.contents * terms.size_bytes) > shutil.disk_usage(folder).free / 2:
            raise BadInput(
                f"the trial's files would take {show_size(size_bytes)} of the disk; lower contents or size"
            )
        names = [
            f"{terms.name}/{number:0{len(str(terms.contents))}}" for number in range(1, terms.contents + 1)
        ]
        weights = [rank**-terms.zipf for rank in range(1, len(names) + 1)]
        people = max(1, sum(device.capacity.kind == "person" for device in coordinator.fleet.members()))
        per_weight = people * terms.requests_per_day / sum(weights)
        await service.publisher.publish_made_up(
            dict.fromkeys(names, terms.size_bytes), [per_weight * one for one in weights]
        )
    elif names := [content.manifest.name for content in coordinator.catalogue.starting_with(terms.prefix)]:
        Random(terms.seed).shuffle(names)
    else:
        raise BadInput(f"nothing is published under {terms.prefix!r}; publish it first, or leave out prefix")
    start_s = max(terms.start_s or 0.0, coordinator.clock.now() + LEAD_S)
    bounds_s = list(accumulate((lasts_s for _, lasts_s in terms.periods), initial=start_s))
    periods = [
        Period(policy_named(policy).name, *bounds_s[at : at + 2])
        for at, (policy, _) in enumerate(terms.periods)
    ]
    workload = terms.washout_s, terms.requests_per_day, terms.zipf, terms.seed, names
    coordinator.trials.begin(
        Trial(secrets.token_hex(4), terms.name, periods, bounds_s[-1], patience_s, *workload)
    )
    return notes


def stop_trial(coordinator: Coordinator) -> None:
    """Requests that are open run their course."""
    if not (trial := coordinator.trials.running):
        raise BadInput("no trial is running; `sidehop trial start FILE` starts one")
    now_s = coordinator.clock.now()
    periods = [replace(one, end_s=min(one.end_s, now_s)) for one in trial.periods if one.start_s < now_s]
    coordinator.trials.begin(replace(trial, periods=periods, end_s=now_s))


def _check(coordinator: Coordinator, terms: TrialTerms, patience_s: float) -> None:
    if running := coordinator.trials.running:
        raise BadInput(f"the trial {running.name!r} is still running; `sidehop trial stop` ends it")
    if terms.start_s is not None and terms.start_s < coordinator.clock.now():
        late = show_duration(coordinator.clock.now() - terms.start_s)
        raise BadInput(f"the trial's start was {late} ago; give a later one, or leave it out to start now")
    for policy, lasts_s in terms.periods:
        policy_named(policy)
        if terms.requests_per_day and lasts_s <= terms.washout_s + patience_s:
            raise BadInput(
                f"a period of {show_duration(lasts_s)} leaves no time for requests, as they begin after the "
                f"washout and stop one patience of {show_duration(patience_s)} before its end; lengthen it"
            )
    if terms.requests_per_day * sum(lasts_s for _, lasts_s in terms.periods) / DAY_S > MAX_REQUESTS:
        raise BadInput(f"each device would make over {MAX_REQUESTS:,} requests; lower requests-per-day")
