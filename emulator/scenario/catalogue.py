"""The files of a run: how large each is, and when it is published."""

import difflib
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from emulator.scenario.workload import Ask
from protocol.errors import BadInput
from protocol.identity import DeviceId
from protocol.units import show_count, show_duration


class Publication(NamedTuple):
    """One file's size, and when it is published: in the trace's seconds, and by default at the start."""

    size_bytes: int
    at_s: float = -math.inf
    author: DeviceId | None = None
    """The node that creates it, and so has it with no download."""


def check_listed(option: str, names: Iterable[str], catalogue: Mapping[str, Publication]) -> None:
    for name in names:
        if name not in catalogue:
            similar = difflib.get_close_matches(name, catalogue, n=1)
            remedy = f"did you mean {similar[0]!r}?" if similar else "add it there, with its size"
            raise BadInput(f"--{option} names {name!r}, which is not in the catalogue; {remedy}")


def logged_sizes(asks: Sequence[Ask], catalogue: Mapping[str, Publication] | None) -> dict[str, int]:
    """The sizes that a log of requests gives. With no catalogue, it must give all or none."""
    sizes_bytes = {ask.content: ask.size_bytes for ask in asks if ask.size_bytes is not None}
    for name, size_bytes in sizes_bytes.items():
        if catalogue and name in catalogue and (listed_bytes := catalogue[name].size_bytes) != size_bytes:
            raise BadInput(
                f"{name!r} has {size_bytes:,} bytes in --requests and {listed_bytes:,} in --catalogue; "
                "correct one, or leave the size out of the requests"
            )
    for ask in asks if sizes_bytes and not catalogue else ():
        if ask.content not in sizes_bytes:
            raise BadInput(f"--requests gives no size for {ask.content!r}; fill it in, in one row at least")
    return sizes_bytes


def check_dates(catalogue: Mapping[str, Publication], span_s: tuple[float, float], notes: list[str]) -> None:
    """Times on another base than the trace's show as all too early, or all too late."""
    start_s, end_s = span_s
    dates_s = [one.at_s for one in catalogue.values() if one.at_s > -math.inf]
    if len(set(dates_s)) > 1 and max(dates_s) < start_s:
        notes.append(
            f"every time in the catalogue is before the trace begins at {start_s:.15g} s, so all is "
            "published at the start; give times as the trace does"
        )
    late = [name for name, one in catalogue.items() if one.at_s > end_s]
    if len(late) == len(catalogue):
        raise BadInput(
            f"no file of the catalogue is published before the run ends at {end_s:.15g} s: the first is at "
            f"{min(one.at_s for one in catalogue.values()):.15g} s; give times as the trace does"
        )
    if late:
        notes.append(f"the run ends before it publishes {show_count(len(late), 'file')}, such as {late[0]!r}")


def check_published(asks: Iterable[Ask], catalogue: Mapping[str, Publication]) -> None:
    for ask in asks:
        if (early_s := catalogue[ask.content].at_s - ask.at_s) > 0:
            raise BadInput(
                f"node {ask.node!r} requests {ask.content!r} at {ask.at_s:.15g} s, {show_duration(early_s)} "
                "before it is published; correct either time, and give both as the trace does"
            )
