"""From `sidehop sweep`'s options to its jobs."""

from collections.abc import Iterator, Sequence
from functools import cache
from itertools import product
from math import prod

from emulator.scenario.scenario import Scenario
from emulator.sweeps.grid import Job, Point, check_point, jobs_of
from protocol.errors import BadInput
from sidehop.cli.options.scenario import ScenarioOptions, field_named, with_options
from sidehop.cli.options.shared import SAME_SETTING, comma_list
from sidehop.cli.options.unused import unused_options
from sidehop.cli.output import warn

MAX_JOBS = 100_000


def axes_of(texts: Sequence[str], options: ScenarioOptions) -> dict[str, list[str]]:
    axes = {"patience": comma_list(options.patience)} if len(options.patiences_s()) > 1 else {}
    for text in texts:
        name, _, values = text.partition("=")
        name = field_named(name).strip("_").replace("_", "-")
        if name in ("policy", "seed"):
            raise BadInput(f"--vary does not take the {name}; list those with --{name}")
        if name in axes or not comma_list(values):
            raise BadInput(f"cannot vary {text!r}; name each option once, like --vary slots=5,10,20")
        axes[name] = comma_list(values)
    if SAME_SETTING.keys() <= axes.keys():
        raise BadInput("slots and storage say the same thing; vary one of them")
    return axes


def grid_jobs(options: ScenarioOptions, axes: dict[str, list[str]]) -> list[Job]:
    rivals, seeds, warn_once = options.rivals(), options.seeds(), cache(warn)
    if prod(map(len, axes.values())) * len(rivals) * len(seeds) > MAX_JOBS:
        raise BadInput(f"that grid has over {MAX_JOBS:,} runs; vary less")

    def points() -> Iterator[tuple[Point, Scenario]]:
        for values in product(*axes.values()):
            point = dict(zip(axes, values, strict=True))
            chosen = with_options(options, point)
            scenario = chosen.scenario()
            for note in [*unused_options(chosen), *check_point(point, scenario, seeds[0])]:
                warn_once(note)
            yield point, scenario

    return list(jobs_of(points(), rivals, seeds))
