"""The planner's speed and memory, and a general local solver beside it. Needs the `bench` extra.

python benchmarks/planner.py
"""

import multiprocessing
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np

from sidehop import Helpers, Model
from sidehop.cli.output import table
from sidehop.paper.numerical import HELPERS, paper_model, zipf_categories

SIZES = (10_000, 100_000, 1_000_000)
REPEATS = 3


def plan_catalogue(contents: int) -> tuple[float, float, float, float]:
    """Every content has its own rate, in no order. Runs in a new process, for its peak memory."""
    rates = np.random.default_rng(1).permutation(np.arange(1, contents + 1) ** -0.8)
    rates *= HELPERS / rates.sum()
    model, times_s = Model(Helpers(HELPERS, max(1, contents // 5000), 0.05, 2), patience_days=1), []
    for _ in range(REPEATS):
        began_s = time.perf_counter()
        plan = model.plan(rates)
        times_s.append(time.perf_counter() - began_s)
        failure, gap = plan.failure, plan.gap
        del plan
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return float(np.median(times_s)), peak, failure, gap / failure


def scaling() -> str:
    rows = []
    for contents in SIZES:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
            took_s, peak, failure, gap = fresh.submit(plan_catalogue, contents).result()
        cells = (
            f"{took_s:.2f}",
            f"{took_s / contents * 1e6:.2f}",
            f"{peak / 1e6:.0f}",
            f"{failure:.4f}",
            f"{gap:.4%}",
        )
        rows.append((f"{contents:,}", *cells))
    return table(("contents", "s", "µs each", "peak MB", "failure", "gap"), rows, ">>>>>>")


def slsqp(seed_rate: float, start_relays: float) -> tuple[float, float, float]:
    """Equations (17) to (20) in real numbers, given their gradients, from an even share of the storage.

    Returns the time, the failure, and the failure once each content is rounded up or down at random.
    """
    from scipy.optimize import minimize

    _, rates, counts = (np.array(column) for column in zip(*zipf_categories(), strict=True))
    model, weights = paper_model(seed_rate)._empty, counts * rates / (counts @ rates)
    efficiency, usage = model.relay_efficiencies[0], np.r_[counts, counts * rates] / HELPERS

    def objective(x: np.ndarray) -> tuple[float, np.ndarray]:
        seeds, relays = np.split(x, 2)
        below, at, above = (efficiency(np.c_[seeds + step, 0 * seeds]) for step in (-1e-6, 0, 1e-6))
        failures = weights * np.exp(-seeds * seed_rate - relays * at)
        slopes = np.r_[failures * (seed_rate + relays * (above - below) / 2e-6), failures * at]
        return 100 * failures.sum(), -100 * slopes

    start = np.repeat([1.0, start_relays], len(rates))
    began_s = time.perf_counter()
    found = minimize(
        objective,
        start / (usage @ start),
        jac=True,
        method="SLSQP",
        bounds=[(0, HELPERS / 2)] * len(start),
        constraints={"type": "ineq", "fun": lambda x: 1 - usage @ x, "jac": lambda _: -usage},
        options={"maxiter": 5000, "ftol": 1e-9},
    )
    took_s = time.perf_counter() - began_s
    assert found.success, found.message
    (seeds, relays), (more_seeds, more_relays) = (np.split(part, 2) for part in np.divmod(found.x, 1))
    whole = sum(
        weights * seed_chance * relay_chance @ model.failure(np.c_[seeds + seed], np.c_[relays + relay])
        for seed, seed_chance in enumerate((1 - more_seeds, more_seeds))
        for relay, relay_chance in enumerate((1 - more_relays, more_relays))
    )
    return took_s, found.fun / 100, float(whole)


def beside_slsqp() -> str:
    rows = []
    for seed_rate in (0.02, 0.05, 0.1, 0.2, 0.4):
        began_s = time.perf_counter()
        plan = paper_model(seed_rate).plan(zipf_categories())
        ours = f"{time.perf_counter() - began_s:.2f}", f"{plan.failure:.4f}"
        took_s, real, whole = min(slsqp(seed_rate, 0), slsqp(seed_rate, 1), key=lambda result: result[1])
        rows.append((seed_rate, *ours, f"{took_s:.2f}", f"{real:.4f}", f"{whole:.4f}"))
    header = "seed rate", "sidehop s", "failure", "SLSQP s", "in fractions", "made whole"
    return table(header, rows, "<>>>>>")


if __name__ == "__main__":
    print(scaling(), beside_slsqp(), sep="\n\n")
