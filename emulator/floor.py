"""The requests that no policy could have served from a peer."""

from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterable, Sequence
from itertools import accumulate
from math import inf, nextafter

from emulator.trace import Meeting
from emulator.workload import Ask


def met_nobody(meetings: Iterable[Meeting], asks: Sequence[Ask], patience_s: float) -> float | None:
    """Their share. A contact that ends as one is made is too early, unless it is a single sighting."""
    spans_s: dict[str, list[tuple[float, float]]] = {ask.node: [] for ask in asks}
    for start_s, end_s, *pair in meetings:
        for node in pair:
            if node in spans_s:
                spans_s[node].append((start_s, end_s if end_s > start_s else nextafter(end_s, inf)))
    waits_s: dict[str, list[tuple[float, float]]] = defaultdict(list)
    for ask in asks:
        waits_s[ask.node].append(
            (ask.at_s, ask.at_s + (patience_s if ask.patience_s is None else ask.patience_s))
        )
    lonely = 0
    for node, spans in spans_s.items():
        spans.sort()
        last_end_s = list(accumulate((end_s for _, end_s in spans), max, initial=-inf))
        lonely += sum(last_end_s[bisect_left(spans, (until_s,))] <= at_s for at_s, until_s in waits_s[node])
    return lonely / len(asks) if asks else None
