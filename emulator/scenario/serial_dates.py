"""Dates that a spreadsheet saved as its count of days. Only the trace tells them from seconds."""

import logging
import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from statistics import median_low

from emulator.scenario.scenario import Scenario
from emulator.traces.readers.times import SPREADSHEET_1970
from emulator.traces.trace import UNIX_S, Trace
from protocol.errors import BadInput
from protocol.units import DAY_S

log = logging.getLogger(__name__)

_DAY_OF_2100 = 73_051
_YEAR_S = 366 * DAY_S


def with_serial_dates_read(scenario: Scenario) -> Scenario:
    """The times of its uplinks, its catalogue and its requests, on the trace's clock."""
    trace, changed = scenario.trace, scenario
    edges = (edge for own in scenario.uplinks.values() for one in own for edge in one[:2])
    if span_s := _reading("uplinks", edges, trace):
        uplinks = {
            node: [one._replace(start_s=span_s(one.start_s), end_s=span_s(one.end_s)) for one in own]
            for node, own in scenario.uplinks.items()
        }
        changed = replace(changed, uplinks=uplinks)
    listed = scenario.catalogue or {}
    if published_s := _reading("catalogue", (one.at_s for one in listed.values()), trace):
        catalogue = {name: one._replace(at_s=published_s(one.at_s)) for name, one in listed.items()}
        changed = replace(changed, catalogue=catalogue)
    asks = scenario.requests or []
    if asked_s := _reading("requests", (ask.at_s for ask in asks), trace):
        changed = replace(changed, requests=[ask._replace(at_s=asked_s(ask.at_s)) for ask in asks])
    return changed


def _reading(option: str, times: Iterable[float], trace: Trace | None) -> Callable[[float], float] | None:
    """From such a date to the trace's seconds, or None if the times are seconds already."""
    days = {time for time in times if time and math.isfinite(time)}
    if not days or not SPREADSHEET_1970 <= (usual := median_low(days)) <= _DAY_OF_2100:
        return None
    like = f"--{option}: times such as {usual:.15g}"
    # A trace of such dates, read with `--time-unit d`, counts from the spreadsheet's day 0.
    first_day = next((day for day in (SPREADSHEET_1970, 0) if _is_near((usual - day) * DAY_S, trace)), None)
    if first_day is not None:
        log.warning("%s are read as a spreadsheet's dates, in UTC", like)
        # Six decimals of a day are up to 0.04 s off.
        return lambda day: day and round((day - first_day) * DAY_S, 0)
    spread, has_fractions = max(days) - min(days), any(day % 1 for day in days)
    doubt = f"{like} look like a spreadsheet's dates, but the trace has no such days"
    # A burst of requests may well last seconds. A schedule of uplinks does not.
    if option == "uplinks" and (spread < 3660 if has_fractions else 0 < spread <= 31):
        raise BadInput(f"{doubt}; give times as the trace does, or as readings of a clock, like 12:35:52.3")
    if has_fractions and 0 < spread < 366:
        log.warning("%s, so they are read as seconds", doubt)
    return None


def _is_near(at_s: float, trace: Trace | None) -> bool:
    return (
        trace is not None
        and trace.start_s > UNIX_S
        and trace.start_s - _YEAR_S < at_s < trace.end_s + _YEAR_S
    )
