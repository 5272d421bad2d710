"""Figures 4 and 5(a) to (e), from the planner. Time is counted in patiences, so T = 1."""

from bisect import bisect_left
from collections.abc import Callable, Sequence
from functools import cache

import numpy as np

from sidehop.api.model import Helpers, Model
from sidehop.api.plan import Plan
from sidehop.paper import Figure

HELPERS = 5000
FRIENDSHIP = 10
"""How many times oftener a relay is met than a stranger."""
CONTENTS = 2500
REQUESTS = 200.0
"""Of 100 categories the first is then requested about once a patience. Past that, reuse is a cost."""
SEED_RATE = 0.1
SEED_RATES = (0.01, 0.02, 0.05, 0.1, 0.15, 0.2, 0.25, 0.3, 0.4, 0.5, 0.6, 0.8, 1.0)
STRANGERS_MET = 50.0
"""In Figure 5(e), in all: on a larger network any one of them is met less often."""
FRIEND_RATE = 10.0
ACCEPTABLE = 0.2

Rows = list[tuple[str, float, int]]

_FAILURE = "failure probability"
_RATE = "contact rate between strangers"
_POLICIES = {"uniform": "uniform", "static": "static", "relay": "paper"}


def zipf_categories(categories: int = 100, requests: float = REQUESTS) -> Rows:
    weights, each = np.arange(1, categories + 1) ** -0.8, CONTENTS // categories
    rates = weights * requests / (each * weights.sum())
    return [(str(rank), rate, each) for rank, rate in enumerate(rates.tolist(), 1)]


def paper_model(
    seed_rate: float = SEED_RATE,
    helpers: int = HELPERS,
    friendship: float = FRIENDSHIP,
    max_relays: int | None = None,
    reuse: bool = True,
) -> Model:
    return Model(
        Helpers(helpers, 1, seed_rate, friendship * seed_rate, max_relays=max_relays),
        patience_days=1,
        reuse=reuse,
    )


def figure_4a() -> Figure:
    curves = {
        f"{role} of {name}": _of_two("paper", name, role) for role in ("seeds", "relays") for name in "AB"
    }
    return Figure("Storage with relays", _RATE, "share of all storage", SEED_RATES, curves)


def figure_4b() -> Figure:
    curves = {f"seeds of {name}": _of_two("static", name, "seeds") for name in "AB"}
    return Figure("Storage with static caching", _RATE, "share of all storage", SEED_RATES, curves)


def figure_4c() -> Figure:
    curves = {
        f"{name}, {label}": _of_two(_POLICIES[label], name, "failure")
        for label in ("static", "relay")
        for name in "AB"
    }
    return Figure("Failure of popular A and rare B", _RATE, _FAILURE, SEED_RATES, curves)


def figure_5a() -> Figure:
    variants: dict[str, Callable[[float], Model]] = {
        "static": lambda rate: paper_model(rate, max_relays=0),
        "no reuse": lambda rate: paper_model(rate, reuse=False),
        "no friends": lambda rate: paper_model(rate, friendship=1),
        "five friends": lambda rate: paper_model(rate, max_relays=5),
        "relay": paper_model,
    }
    curves = {
        name: [model(rate).plan(zipf_categories()).failure for rate in SEED_RATES]
        for name, model in variants.items()
    }
    return Figure("What relays gain from", _RATE, _FAILURE, SEED_RATES, curves)


def figure_5b() -> Figure:
    counts = (5, 10, 20, 25, 50, 100)
    curves = _by_policy([(paper_model(), zipf_categories(count)) for count in counts])
    return Figure("More categories", "content categories", _FAILURE, counts, curves)


def figure_5c() -> Figure:
    rates = (0.01, 0.03, 0.1, 0.3, 1.0, 3.0, 10.0)
    curves = _by_policy([(paper_model(), zipf_categories(requests=rate * CONTENTS)) for rate in rates])
    return Figure("More requests", "mean requests per content", _FAILURE, rates, curves, log_x=True)


def figure_5d() -> Figure:
    counts = (2500, 5000, 7500, 10_000, 15_000, 20_000, 30_000)
    curves = _by_policy([(paper_model(helpers=count), zipf_categories()) for count in counts])
    return Figure("More helpers", "helpers", _FAILURE, counts, curves)


def figure_5e() -> Figure:
    counts = (100, 300, 1000, 3000, 10_000, 30_000, 100_000)
    limits = {"static": 0, "ten friends": 10, "relay": None}
    curves = {name: [contents_supported(count, limit) for count in counts] for name, limit in limits.items()}
    return Figure(
        "A larger network", "helpers", "contents that fail under 20%", counts, curves, log_x=True, log_y=True
    )


def contents_supported(helpers: int, max_relays: int | None) -> int:
    """Of contents that are each requested once a patience."""
    model = Model(
        Helpers(helpers, 1, STRANGERS_MET / helpers, FRIEND_RATE, max_relays=max_relays), patience_days=1
    )

    def is_too_many(count: int) -> bool:
        return model.plan([("all", 1.0, count)]).failure > ACCEPTABLE

    too_many = 64
    while not is_too_many(too_many):
        too_many *= 2
    return bisect_left(range(too_many), True, key=is_too_many) - 1


@cache
def _two_categories(policy: str) -> list[Plan]:
    return [
        paper_model(rate).plan([("A", 0.5, 1000), ("B", 0.1, 1000)], policy=policy) for rate in SEED_RATES
    ]


def _of_two(policy: str, name: str, measure: str) -> list[float]:
    values = []
    for plan in _two_categories(policy):
        groups = [group for group in plan.groups if group.name == name]
        total = sum(group.count * getattr(group, measure) for group in groups)
        scale = {"seeds": 1 / HELPERS, "relays": groups[0].rate / HELPERS, "failure": 1 / 1000}
        values.append(total * scale[measure])
    return values


def _by_policy(cases: Sequence[tuple[Model, Rows]]) -> dict[str, list[float]]:
    return {
        label: [model.plan(rows, policy=policy).failure for model, rows in cases]
        for label, policy in _POLICIES.items()
    }
