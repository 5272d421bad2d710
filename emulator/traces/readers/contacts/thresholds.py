"""Leaving out the rows in which two nodes are too far apart, or hear each other too faintly."""

import re

import numpy as np

from emulator.traces.readers.assumptions import Assumptions
from emulator.traces.readers.contacts.rows import Rows
from emulator.traces.readers.fields import Grid, title_words
from emulator.traces.readers.numbers import measures
from protocol.units import METRES

_RSSI = re.compile(r"(mean|avg|average|median|max)?(rssi?|signal(strength|level)?|dbm)(dbm?|value|mean|avg)?")
_DISTANCE = re.compile(rf"(mean|avg|min)?(dist|distance|range|met(re|er)s)(in)?(?P<unit>{'|'.join(METRES)})?")


def within_thresholds(
    rows: Rows, grid: Grid, titles: list[str], assumptions: Assumptions
) -> tuple[Rows, list[int]]:
    """With the columns that it used. `grid` has a row for each of `rows`."""
    given, keep, used = assumptions.given, np.ones(len(grid.rows), dtype=bool), []
    names = ["".join(title_words(title)) for title in titles]
    for option, pattern, limit in (
        ("range", _DISTANCE, given.range_m),
        ("min-rssi", _RSSI, given.min_rssi_dbm),
    ):
        found = [(at, match) for at, name in enumerate(names) if (match := pattern.fullmatch(name))]
        if not found:
            continue
        at, match = found[0]
        if limit is None:
            assumptions.warn(f"{titles[at]!r} went unused, so every row counts; see --{option}")
        else:
            texts = grid.column(at)
            values = measures(texts, grid.path, grid.lines)
            for row in np.flatnonzero(np.isnan(values)).tolist():
                if texts[row].lower() not in ("", "na", "nan", "null"):
                    raise grid.fault(row, f"the {titles[at]} {texts[row]!r} is not a number; correct it")
            if option == "range":
                # Phones write -1 for a distance that they could not estimate.
                passes = (values >= 0) & (values * METRES[match["unit"] or "m"] <= limit)
            else:
                passes = values >= limit
                if limit < 0 < np.nanmax(values, initial=0) and not (values < 0).any():
                    assumptions.warn(
                        f"no {titles[at]!r} is negative, so --min-rssi keeps all; check its scale"
                    )
            assumptions.left_out[f"{'distant' if option == 'range' else 'faint'} row"] += int(sum(~passes))
            assumptions.used.add(option)
            keep &= passes
        used.append(at)
    return rows if keep.all() else rows.where(keep.tolist()), used
