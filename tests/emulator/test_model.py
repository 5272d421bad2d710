"""The emulator against what can be worked out without it."""

import math
import subprocess
import sys
from dataclasses import replace
from random import Random

import pytest

from coordinator.policies.names import POLICIES
from emulator.run import emulate
from emulator.scenario.inputs import prepare
from emulator.scenario.scenario import Scenario
from emulator.scenario.workload import Ask
from emulator.traces.trace import Meeting, Trace
from emulator.world.links import IDEAL
from protocol.units import DAY_S
from tests.support.real import shared

SEEDS, RELAYS, SEED_RATE, RELAY_RATE = 3, 2, 0.15, 2.0


def poisson_scenario(seed, subscribers=20, warmup_days=14, days=100):
    """Each subscriber has friends of its own and asks once a patience, so the requests are independent."""
    random, meetings = Random(seed), []

    def meet(a, b, per_day):
        at_s = 0.0
        while (at_s := at_s + random.expovariate(per_day / DAY_S)) < (warmup_days + days + 1) * DAY_S:
            meetings.append(Meeting(at_s, at_s, a, b))

    seeds = [f"seed{number}" for number in range(SEEDS)]
    for number in range(subscribers):
        friends = [f"friend{number}.{which}" for which in range(RELAYS)]
        for friend in friends:
            meet(f"sub{number}", friend, RELAY_RATE)
        for node in (f"sub{number}", *friends):
            for holder in seeds:
                meet(node, holder, SEED_RATE)
    asks = [
        Ask((warmup_days + day) * DAY_S, f"sub{n}", "film") for n in range(subscribers) for day in range(days)
    ]
    return Scenario(
        trace=Trace.of(meetings, "Poisson"),
        slots=10,
        patience_s=DAY_S,
        plan=replace(Scenario.plan, max_relays=RELAYS),
        links=IDEAL,
        requests=asks,
        placement=[(holder, "film") for holder in seeds],
    )


def equation_3(relays):
    a, b = SEEDS * SEED_RATE, RELAY_RATE
    relay_efficiency = -math.log((a * math.exp(-b) - b * math.exp(-a)) / (a - b))
    return math.exp(-SEEDS * SEED_RATE - relays * relay_efficiency)


@pytest.mark.parametrize(("policy", "relays"), [("static", 0), ("paper", RELAYS)])
@pytest.mark.long
def test_failure_on_poisson_contacts_agrees_with_equation_3(policy, relays):
    scenario = poisson_scenario(seed=1)
    run = emulate(scenario, prepare(scenario, 1), POLICIES[policy], 1)
    half_width = 1.96 * math.sqrt(run.failure_rate * (1 - run.failure_rate) / run.requests)
    assert run.requests == 2000
    assert run.failure_rate == pytest.approx(equation_3(relays), abs=half_width)
    assert abs(run.failure_rate - equation_3(1)) > 3 * half_width


@pytest.mark.long
def test_direct_delivery_is_exact(tmp_path, cli):
    script = shared("benchmark_load.py")
    printed = subprocess.run(
        [sys.executable, script, tmp_path], capture_output=True, text=True, check=True
    ).stdout
    files = ["--trace", "contacts.txt", "--requests", "requests.csv", "--placement", "placement.csv"]
    files[1::2] = [tmp_path / name for name in files[1::2]]
    options = "--slots 64 --patience 24h --policy static --ideal-links --json"
    (run,) = cli("emulate", *files, *options.split()).json()["runs"]
    assert (run["requests"], run["offloaded"]) == (3000, int(printed.split()[-1]))


@pytest.mark.long
@pytest.mark.parametrize(("policy", "expected"), [("uniform", 0.70), ("static", 0.51), ("paper", 0.46)])
def test_the_reference_scenario_agrees_with_an_independent_simulation(cli, policy, expected):
    options = (
        "--from 49d --until 147d --warmup 14d --contents 1000 --slots 20 --zipf 0.8 --requests-per-day 0.25 "
        "--patience 96h --known-demand --ideal-links --json"
    )
    (run,) = cli(
        "emulate", "--trace", shared("traces/mit.txt.gz"), "--policy", policy, *options.split()
    ).json()["runs"]
    assert run["failure_rate"] == pytest.approx(expected, abs=0.025)
