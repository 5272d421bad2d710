"""The demo's emulation: a daily file that half of a campus wants, from empty stores."""

from collections.abc import Sequence
from random import Random

from emulator.results.metrics import Run
from emulator.scenario.catalogue import Publication
from emulator.scenario.scenario import Scenario
from emulator.scenario.workload import Ask
from emulator.traces.generators import Place
from protocol.units import DAY_S, HOUR_S, show_size
from sidehop.cli.output import table

POLICIES = {
    "push-and-track": "the strongest baseline: random early downloads, and all relay",
    "adaptive": "the default: early downloads chosen by who meets whom",
}
SEED = 1
NODES = 100
WARMUP_DAYS = 5
EDITIONS = 3
EDITION_BYTES = 2_000_000
PATIENCE_S = 8 * HOUR_S
PUBLISHED_AT_S = 9 * HOUR_S


def daily_feed() -> Scenario:
    until_s = (WARMUP_DAYS + EDITIONS) * DAY_S
    trace = Place(nodes=NODES).trace(until_s, SEED)
    subscribers = Random(SEED).sample(trace.nodes, NODES // 2)
    catalogue = {
        f"edition-{day}": Publication(EDITION_BYTES, (WARMUP_DAYS + day) * DAY_S + PUBLISHED_AT_S)
        for day in range(EDITIONS)
    }
    return Scenario(
        trace=trace,
        warmup_s=WARMUP_DAYS * DAY_S,
        catalogue=catalogue,
        cold_start=True,
        patience_s=PATIENCE_S,
        requests=[Ask(one.at_s + 1, node, name) for name, one in catalogue.items() for node in subscribers],
    )


def describe_feed() -> str:
    return (
        f"Now the same agent and coordinator on {NODES} emulated nodes: a campus, with empty stores.\n"
        f"After {WARMUP_DAYS} days of contacts, a file of {show_size(EDITION_BYTES)} is published on each of "
        f"{EDITIONS} days.\nHalf of the people want it within {PATIENCE_S / HOUR_S:g} hours."
    )


def show_metered(runs: Sequence[Run]) -> str:
    """A row per policy, with what the metered uplinks carried first."""
    alone = show_size(runs[0].requests * EDITION_BYTES)
    rows = []
    for run in runs:
        share = 1 - (run.cellular_saving or 0.0)
        metered, peers = share * run.requests * EDITION_BYTES, run.bytes.seed + run.bytes.relay
        rows.append(
            (run.policy, show_size(round(metered)), f"{share:.2f}", show_size(peers), POLICIES[run.policy])
        )
    return (
        f"{table(('policy', 'metered', 'share', 'from peers', ''), rows, '<>>><')}\n\n"
        "metered: all that the metered uplinks carried, with early downloads and control\n"
        f"share: that, of the {alone} that the subscribers asked for"
    )
