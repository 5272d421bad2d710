"""What the emulated radios were used for, as a table for the terminal and the report."""

from collections.abc import Mapping, Sequence
from statistics import fmean

from emulator.results.metrics import Run
from emulator.world.radios.usage import RadioFigures

RADIO_HEADER = "used", "caught", "first byte", "links", "in vain", "no uplink", "scanning", "Wi-Fi", "J/day"
RADIO_LEGEND = """\
used: the share of contacts in which content passed
caught: the same, of those that began with one side holding what the other wanted
first byte: the mean time into a caught contact
links: hotspots, or with other radios connections; in vain: those over which no content passed
no uplink, scanning, Wi-Fi: the shares of time kept offline by a hotspot, scanning, and on a direct link
J/day: an estimate for one node's radios, from assumed figures
"""


def radio_rows(by_policy: Mapping[str, Sequence[Run]]) -> list[tuple[str, ...]]:
    """A row per policy, over all its seeds. Nothing under `--radios simple`."""
    figures = {title: [run.radios for run in runs if run.radios] for title, runs in by_policy.items()}
    return [(title, *_cells(some)) for title, some in figures.items() if some]


def _cells(runs: list[RadioFigures]) -> list[str]:
    contacts, promising = sum(run.contacts for run in runs), sum(run.promising_contacts for run in runs)
    caught = sum(run.caught_contacts for run in runs)
    waited_s = sum((run.first_byte_s or 0) * run.caught_contacts for run in runs)
    return [
        f"{sum(run.used_contacts for run in runs) / contacts:.3f}" if contacts else "-",
        f"{caught / promising:.3f}" if promising else "-",
        f"{waited_s / caught:.1f}s" if caught else "-",
        f"{fmean(run.links for run in runs):,.0f}",
        f"{fmean(run.vain_links for run in runs):,.0f}",
        f"{fmean(run.no_uplink_share for run in runs):.2%}",
        f"{fmean(run.scan_share for run in runs):.1%}",
        f"{fmean(run.direct_link_share for run in runs):.2%}",
        f"{fmean(run.energy_j_per_day for run in runs):,.0f}",
    ]
