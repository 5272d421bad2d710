"""The policies side by side: the tables and the picture of docs/adaptive.md.

    python benchmarks/policies.py TRACES [reference] [ingredients] [curve] [elsewhere]

TRACES is a folder with the files that are named below. Runs are saved in policies.runs.jsonl, so it resumes.
"""

import json
import multiprocessing
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path
from statistics import fmean
from typing import Any, NamedTuple

import msgspec

from coordinator.policies.adaptive.policy import Adaptive
from coordinator.policies.interface import Policy
from coordinator.policies.names import POLICIES
from emulator.results.confidence import over_seeds
from emulator.results.metrics import Run
from emulator.run import emulate
from emulator.scenario.inputs import prepare
from sidehop.cli.options.scenario import DEFAULTS, ScenarioOptions, with_options
from sidehop.cli.options.settings_file import read_settings

HERE = Path(__file__).parent
JOURNAL = Path("policies.runs.jsonl")
SEEDS = (1, 2, 3)
REFERENCE_SEEDS = (1, 2, 3, 4, 5)
COSTS = (0.005, 0.02, 0.05, 0.15, 0.5)

Options = dict[str, Any]

REFERENCE: Options = {"trace": "mit.txt.gz", "like_reference": True}
MIT = REFERENCE | {"until": "98d"}
IDEAL: Options = {"known_demand": True, "ideal_links": True}
OFFICE = IDEAL | {"trace": "workplace_InVS_tij.dat.zip", "warmup": "2d", "requests_per_day": 2}
HOSPITAL = IDEAL | {"trace": "hospital_lyon_contacts.dat.gz", "warmup": "1d", "requests_per_day": 8}
WORLD = IDEAL | {"until": "12d", "warmup": "7d"}
REAL: Options = {"ideal_links": False, "known_demand": False}

ELSEWHERE: dict[str, Options] = {
    "MIT, 100 contents in 2 slots": MIT | {"contents": 100, "slots": 2},
    "MIT, 200 slots": MIT | {"slots": 200},
    "MIT, 12 h": MIT | {"patience": "12h"},
    "MIT, learned demand": MIT | {"known_demand": False},
    "MIT, real links": MIT | {"ideal_links": False},
    "Office 2013, 24 h": OFFICE | {"patience": "24h"},
    "Office 2013, 24 h, no warm-up": OFFICE | {"patience": "24h", "warmup": "0"},
    "Office 2013, 6 h, 100 contents in 2 slots": OFFICE | {"patience": "6h", "contents": 100, "slots": 2},
    "Office 2013, 48 h, real links, learned demand": OFFICE | REAL,
    "Office 2015, 48 h": OFFICE | {"trace": "workplace_InVS15_tij.dat.gz", "requests_per_day": 0.5},
    "Hospital, 1 h": HOSPITAL | {"patience": "1h"},
    "Hospital, 12 h": HOSPITAL | {"patience": "12h"},
    "Conference, 4 h": IDEAL
    | {"trace": "SFHH_tij.dat.gz", "warmup": "4h", "patience": "4h", "requests_per_day": 2},
    "HYCCUPS, 96 h": IDEAL
    | {"trace": "upb_hyccups2012.txt", "warmup": "7d", "patience": "96h", "requests_per_day": 0.5},
    "`campus`, 48 h, real links, learned demand": WORLD | REAL | {"until": "14d"},
    "The same, with a fill budget of 10 MB": WORLD | REAL | {"until": "14d", "fill_budget": "10MB"},
    "`campus`, 100 files of 10 segments, real links": WORLD
    | {"contents": 100, "segments": 10, "ideal_links": False, "until": "11d"},
    "`poisson`, 24 h, 2 slots, 4 requests a day": WORLD
    | {"world": "poisson", "patience": "24h", "slots": 2, "requests_per_day": 4},
    "`heavy-tailed`, 48 h": WORLD | {"world": "heavy-tailed"},
    "`waypoint`, 3 h": WORLD | {"world": "waypoint", "patience": "3h", "until": "6d", "warmup": "2d"},
}

WITHOUT = {
    "placing by who meets whom": Adaptive("no placing", places_by_contacts=False),
    "relays": Adaptive("no relays", uses_relays=False),
    "friends of friends": Adaptive("one hop", friends_of_friends=False),
    "keeping own downloads": Adaptive("no keeping", keeps=False),
}


class Job(NamedTuple):
    options: Options
    policy: Policy
    seed: int

    @property
    def key(self) -> str:
        return json.dumps([self.options, self.policy.name, self.seed], sort_keys=True)


def play(job: Job) -> tuple[str, Run]:
    options = dict(job.options)
    base = read_settings(HERE / "reference.toml", ScenarioOptions) if options.pop("like_reference", 0) else {}
    if "trace" in options:
        options["trace"] = Path(sys.argv[1], options["trace"])
    scenario = with_options(with_options(DEFAULTS, base), options).scenario()
    return job.key, emulate(scenario, prepare(scenario, job.seed), job.policy, job.seed)


def measure(cases: Sequence[tuple[Options, Policy]], seeds: Sequence[int] = SEEDS) -> list[list[Run]]:
    JOURNAL.touch()
    runs = dict(msgspec.json.Decoder(tuple[str, Run]).decode_lines(JOURNAL.read_bytes()))
    jobs = [[Job(options, policy, seed) for seed in seeds] for options, policy in cases]
    with multiprocessing.Pool(maxtasksperchild=1) as pool, JOURNAL.open("ab", buffering=0) as journal:
        for key, run in pool.imap_unordered(
            play, [job for some in jobs for job in some if job.key not in runs]
        ):
            runs[key] = run
            journal.write(msgspec.json.encode((key, run)) + b"\n")
    return [[runs[job.key] for job in some] for some in jobs]


def failures(runs: Iterable[Run]) -> list[float]:
    return [run.failure_rate or 0.0 for run in runs]


def transfers(runs: Sequence[Run]) -> float:
    return sum(run.d2d_transfers for run in runs) / sum(run.offloaded for run in runs)


def spread(values: Sequence[float], style: str = ".3f") -> str:
    mean, low, _ = over_seeds(values)
    return f"{mean:{style}} ± {mean - (low or 0.0):{style.lstrip('+')}}"


def row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def reference() -> None:
    names = ["uniform", "lru", "static", "paper", "epidemic", "adaptive"]
    results = dict(
        zip(names, measure([(REFERENCE, POLICIES[name]) for name in names], REFERENCE_SEEDS), strict=True)
    )
    row("Policy", "Failure", "Below `static`", "Transfers", "Control", "Net cellular saving")
    for name, runs in results.items():
        below = [
            1 - own / static for own, static in zip(failures(runs), failures(results["static"]), strict=True)
        ]
        control = sum(run.bytes.control for run in runs) / sum(run.segments * 2e6 for run in runs)
        saving = fmean(run.cellular_saving or 0.0 for run in runs)
        row(
            f"`{name}`",
            spread(failures(runs)),
            spread(below, ".1%"),
            f"{transfers(runs):.1f}",
            f"{control:.2%}",
            f"{saving:.1%}",
        )
    print("met nobody:", spread([run.met_nobody or 0.0 for run in results["static"]]))


def ingredients() -> None:
    whole, *others = measure([(MIT, policy) for policy in (Adaptive(), *WITHOUT.values())])
    row("Without", "Failure", "Change", "Transfers")
    row("nothing", spread(failures(whole)), "", f"{transfers(whole):.1f}")
    for name, runs in zip(WITHOUT, others, strict=True):
        changes = [own - full for own, full in zip(failures(runs), failures(whole), strict=True)]
        row(name, spread(failures(runs)), spread(changes, "+.3f"), f"{transfers(runs):.1f}")


def curve() -> None:
    from matplotlib.figure import Figure

    usual = DEFAULTS.transfer_cost
    points = measure(
        [(REFERENCE | ({} if cost == usual else {"transfer_cost": cost}), Adaptive()) for cost in COSTS]
    )
    rivals = {"static": "#D55E00", "paper": "#0072B2", "epidemic": "#CC79A7"}
    axes = Figure(figsize=(6.4, 3.8), dpi=130, layout="constrained").add_subplot()

    def draw(series: list[list[Run]], labels: Iterable[str], colour: str) -> None:
        estimates = [over_seeds(failures(runs)) for runs in series]
        xs, ys = list(map(transfers, series)), [one.mean for one in estimates]
        axes.errorbar(
            xs, ys, [one.mean - (one.low or 0.0) for one in estimates], color=colour, marker="o", capsize=2
        )
        for label, x, y in zip(labels, xs, ys, strict=True):
            axes.annotate(label, (x, y), (6, 6), textcoords="offset points", color=colour)

    draw(points, [f"{cost:g}" + " (default)" * (cost == usual) for cost in COSTS], "#009E73")
    for (name, colour), runs in zip(
        rivals.items(), measure([(REFERENCE, POLICIES[name]) for name in rivals]), strict=True
    ):
        draw([runs], [name], colour)
    axes.set(xscale="log", xlabel="transfers per offloaded segment", ylabel="failure", xlim=(0.6, 50))
    axes.set_xticks([1, 2, 5, 10, 20, 50], ["1", "2", "5", "10", "20", "50"])
    axes.set_title("adaptive, by --transfer-cost", color="#009E73", loc="left")
    axes.spines[["top", "right"]].set_visible(False)
    axes.figure.savefig("transfer-cost.png")
    for cost, runs in zip(COSTS, points, strict=True):
        row(cost, spread(failures(runs)), f"{transfers(runs):.1f}")


def elsewhere() -> None:
    """Cellular bytes per requested byte. The lead is over the better of static and paper."""
    names = ["static", "paper", "adaptive"]
    results = iter(measure([(options, POLICIES[name]) for options in ELSEWHERE.values() for name in names]))
    row("Scenario", "Met nobody", *(f"`{name}`" for name in names), "Lead", "Transfers")
    for title in ELSEWHERE:
        runs = [next(results) for _ in names]
        costs = [[1 - (run.cellular_saving or 0.0) for run in some] for some in runs]
        leads = [rival - own for rival, own in zip(min(costs[:2], key=fmean), costs[2], strict=True)]
        lonely = fmean(run.met_nobody or 0.0 for run in runs[0])
        row(
            title,
            f"{lonely:.2f}",
            *(f"{fmean(some):.3f}" for some in costs),
            spread(leads, "+.3f"),
            f"{transfers(runs[2]):.1f}",
        )


if __name__ == "__main__":
    parts = {part.__name__: part for part in (reference, elsewhere, ingredients, curve)}
    if len(sys.argv) < 2 or not parts.keys() >= set(sys.argv[2:]):
        raise SystemExit(__doc__)
    for chosen in sys.argv[2:] or parts:
        parts[chosen]()
        print()
