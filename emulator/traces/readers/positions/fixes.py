"""Fixes as a file gives them, and the tracks that they make: in order, in metres, and with absences."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, Self

import numpy as np
from numpy.typing import NDArray

from coordinator.planning.arrays import Floats, Ints
from emulator.traces.legs import Spots
from emulator.traces.readers.assumptions import Assumptions
from emulator.traces.tracks import Tracks
from protocol.errors import BadInput
from protocol.identity import DeviceId
from protocol.units import HOUR_S, MINUTE_S, show_count, show_duration

USUAL_GAP_S = 10 * MINUTE_S
FASTEST_M_PER_S = 300.0
FARTHEST_M = 1e9
_EQUATOR_M, _ECCENTRICITY_SQUARED = 6_378_137.0, 6.69437999014e-3
"""WGS 84."""
_FIXES_AT_ONCE = 100_000

Flags = NDArray[np.bool_]
Units = Literal["metres", "degrees", "degrees, by a guess", "metres, unless they look like degrees"]
Pace = Literal["waypoints", "samples", "every step", "as they come"]
"""When a node's position is given, which says how long a gap is an absence."""


@dataclass(frozen=True)
class Fixes:
    """Some of a trace's fixes, in any order."""

    names: list[DeviceId]
    nodes: Ints
    """Each fix's place in `names`."""
    times_s: Floats
    spots: Spots
    """x and y, or longitude and latitude."""
    heights_m: Floats | None = None
    is_last: Flags | None = None
    """Whether the file says that the node is lost after it."""

    @classmethod
    def of(cls, ids: Sequence[DeviceId], times_s: Floats, spots: Spots, heights_m: Floats | None) -> Self:
        places = {name: place for place, name in enumerate(dict.fromkeys(ids))}
        nodes = np.fromiter(map(places.__getitem__, ids), np.int64, len(ids))
        return cls(list(places), nodes, times_s, spots, heights_m)


@dataclass(frozen=True)
class Positions:
    """All fixes of a trace, and what their layout says of them."""

    layout: str
    parts: list[Fixes]
    units: Units
    pace: Pace


def tracks_of(positions: Positions, path: Path, assumptions: Assumptions) -> Tracks:
    """It empties `positions`, whose fixes may fill much of the memory."""
    fixes = _joined(positions.parts, path)
    positions.parts.clear()
    is_far = (
        not max(abs(fixes.spots).max(), 0 if fixes.heights_m is None else abs(fixes.heights_m).max())
        < FARTHEST_M
    )
    in_degrees = positions.units.startswith("degrees") or _look_like_degrees(
        positions.units, fixes, assumptions
    )
    if is_far and not in_degrees:
        raise BadInput(f"{path} has a coordinate that is no number, or over a million kilometres; correct it")
    order = _order(fixes, _are_on_earth(fixes.spots, path, assumptions) if in_degrees else None)
    nodes, times_s, spots = fixes.nodes[order], fixes.times_s[order], fixes.spots[order]
    heights_m = np.zeros(len(order)) if fixes.heights_m is None or in_degrees else fixes.heights_m[order]
    goes_on = np.diff(nodes) == 0
    if fixes.is_last is not None:
        goes_on &= ~fixes.is_last[order[:-1]]
    names = fixes.names
    del fixes, order
    if in_degrees:
        _to_metres(spots, heights_m)
    if positions.pace != "waypoints" and goes_on.any():
        gaps_s, ways_m = np.diff(times_s), np.abs(np.diff(spots))
        _check_one_place(goes_on, gaps_s, ways_m, path)
        goes_on &= _are_short(goes_on, gaps_s, positions.pace, assumptions)
        if in_degrees:
            goes_on &= ~_are_jumps(goes_on, gaps_s, ways_m, positions.units, path, assumptions)
    return Tracks(names, nodes, times_s, spots, heights_m, goes_on)


def _joined(parts: list[Fixes], path: Path) -> Fixes:
    if not any(len(part.nodes) for part in parts):
        raise BadInput(f"{path} holds no position with a time; check that it is whole, and has times")
    names = sorted({name for part in parts for name in part.names})
    places = {name: place for place, name in enumerate(names)}
    heights_m = is_last = None
    if any(part.heights_m is not None for part in parts):
        heights_m = np.concatenate(
            [np.zeros(len(p.nodes)) if p.heights_m is None else p.heights_m for p in parts]
        )
    if ends := [part.is_last for part in parts if part.is_last is not None]:
        is_last = np.concatenate(ends)
    return Fixes(
        names,
        np.concatenate([np.array([places[name] for name in p.names], np.int64)[p.nodes] for p in parts]),
        np.concatenate([part.times_s for part in parts]),
        np.concatenate([part.spots for part in parts]),
        heights_m,
        is_last,
    )


def _order(fixes: Fixes, keep: Flags | None) -> Ints:
    """By node, then by time, then as in the file."""
    order = np.argsort(fixes.nodes.astype(np.min_scalar_type(len(fixes.names))), kind="stable")
    for own in np.split(order, np.cumsum(np.bincount(fixes.nodes))[:-1]):
        own[:] = own[np.argsort(fixes.times_s[own], kind="stable")]
    return order if keep is None or keep.all() else order[keep[order]]


def _look_like_degrees(units: Units, fixes: Fixes, assumptions: Assumptions) -> bool:
    """Read as metres, they would all lie in one room, and be given to a fraction of a millimetre."""
    some = fixes.spots[:: len(fixes.spots) // _FIXES_AT_ONCE + 1]
    middle = complex(np.median(some.real), np.median(some.imag))
    if (
        units == "metres"
        or not (abs(middle.real) <= 180 and abs(middle.imag) <= 90 and abs(middle) > 2)
        or np.quantile(abs(some - middle), 0.9) > 1
        or (some != some.round(3)).mean() < 0.5
    ):
        return False
    assumptions.warn(
        "x and y look like longitude and latitude, and are read so; if not, title them x_m and y_m"
    )
    return True


def _are_on_earth(spots: Spots, path: Path, assumptions: Assumptions) -> Flags:
    """A receiver with no fix often writes 0, 0."""
    is_valid: Flags = (abs(spots.real) <= 360) & (abs(spots.imag) <= 90)
    if is_valid.mean() < 0.9:
        wrong = spots[is_valid.argmin()]
        raise BadInput(
            f"{path}: no place has the latitude {wrong.imag:g} and the longitude {wrong.real:g}; "
            "check the columns' order, or name them x and y if they are metres"
        )
    assumptions.left_out["impossible position"] += int((~is_valid).sum())
    is_null = spots == 0
    if (
        is_null.any()
        and np.median(abs(spots[is_valid & ~is_null][:_FIXES_AT_ONCE]) if spots.any() else 0) > 1
    ):
        assumptions.left_out["zeroed position"] += int(is_null.sum())
        is_valid &= ~is_null
    return is_valid


def _to_metres(spots: Spots, heights_m: Floats) -> None:
    """In place: east, north and up from a point among them. Unlike a map, that keeps distances anywhere."""
    some = spots[:: len(spots) // _FIXES_AT_ONCE + 1]
    lon_0, lat_0 = math.radians(np.median(some.real)), math.radians(np.median(some.imag))
    for start in range(0, len(spots), _FIXES_AT_ONCE):
        part = slice(start, start + _FIXES_AT_ONCE)
        lon, lat = np.radians(spots[part].real) - lon_0, np.radians(spots[part].imag)
        sin_lat = np.sin(lat)
        normal_m = _EQUATOR_M / np.sqrt(1 - _ECCENTRICITY_SQUARED * sin_lat**2)
        from_axis_m, along_axis_m = normal_m * np.cos(lat), normal_m * (1 - _ECCENTRICITY_SQUARED) * sin_lat
        ahead_m = from_axis_m * np.cos(lon)
        spots.real[part] = from_axis_m * np.sin(lon)
        spots.imag[part] = along_axis_m * math.cos(lat_0) - ahead_m * math.sin(lat_0)
        heights_m[part] = along_axis_m * math.sin(lat_0) + ahead_m * math.cos(lat_0) - _EQUATOR_M


def _check_one_place(goes_on: Flags, gaps_s: Floats, ways_m: Floats, path: Path) -> None:
    is_move = goes_on & (ways_m > 0)
    if 3 * (is_move & (gaps_s == 0)).sum() > is_move.sum():
        raise BadInput(
            f"{path} has a node in several places at once, again and again; check that its times have "
            "seconds, and name the column of ids, like --columns time,id,lat,lon"
        )


def _are_short(goes_on: Flags, gaps_s: Floats, pace: Pace, assumptions: Assumptions) -> Flags:
    if (most_s := assumptions.given.max_gap_s) is None:
        steps_s = gaps_s[goes_on & (gaps_s > 0)]
        usual_s = float(np.quantile(steps_s, 0.5, method="lower")) if len(steps_s) else 0.0
        most_s = 1.5 * usual_s if pace == "every step" else max(USUAL_GAP_S, 3 * usual_s)
        most_s = min(most_s, HOUR_S) if pace == "as they come" else most_s
    assumptions.used.add("max-gap")
    is_short: Flags = gaps_s <= most_s
    count, longest = int((goes_on & ~is_short).sum()), show_duration(most_s)
    assumptions.assume(
        f"a node goes straight from fix to fix, and is absent in {show_count(count, 'gap')} of over "
        f"{longest} (--max-gap)"
    )
    if 2 * count > goes_on.sum():
        assumptions.warn(f"most fixes are over {longest} apart, so nodes are mostly absent; see --max-gap")
    return is_short


def _are_jumps(
    goes_on: Flags, gaps_s: Floats, ways_m: Floats, units: Units, path: Path, assumptions: Assumptions
) -> Flags:
    """A wrong fix would send its node through the whole town and back."""
    is_move = goes_on & (gaps_s > 0) & (ways_m > 0)
    is_jump: Flags = is_move & (ways_m > FASTEST_M_PER_S * gaps_s)
    if 2 * (count := int(is_jump.sum())) <= is_move.sum():
        if count:
            assumptions.assume(f"it is absent in {show_count(count, 'jump')} at over {FASTEST_M_PER_S:g} m/s")
        return is_jump
    doubt = f"nodes would mostly move at over {FASTEST_M_PER_S:g} m/s; check --time-unit, and name"
    if units != "degrees":
        raise BadInput(f"{path}: as degrees, its {doubt} the columns, like --columns time,id,x,y")
    assumptions.warn(f"its {doubt} the coordinates x and y if they are metres")
    return np.zeros_like(is_jump)
