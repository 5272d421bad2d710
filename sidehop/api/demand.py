"""Demand, in each form that the Python API takes it."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from os import PathLike
from typing import Any

import numpy as np

from coordinator.planning.arrays import Floats, Ints
from coordinator.planning.contact_processes import MAX_RATE, check_rate
from protocol.errors import BadInput

MAX_CONTENTS = 10_000_000

Demand = Mapping[str, float] | Iterable[tuple[str, float] | tuple[str, float, int]] | Iterable[float]
"""Requests per day: by name, as (name, rate) or (name, rate, count) rows, or bare."""


def demand_columns(demand: Demand) -> tuple[Sequence[str] | None, Floats, Ints]:
    """The demand's names, if it has any, its rates and its counts."""
    try:
        if isinstance(demand, str | bytes | PathLike):
            raise TypeError("it is a text or a path")
        given = demand.items() if isinstance(demand, Mapping) else demand
        rows: Any = given if isinstance(given, np.ndarray) else list(given)
        if len(rows) and isinstance(rows[0], tuple | list):
            if not all(isinstance(row, tuple | list) and len(row) in (2, 3) for row in rows):
                raise TypeError("a row does not have two or three values")
            table = [(*row, 1)[:3] for row in rows]
            names: Any = [row[0] for row in table]
            if not all(isinstance(name, str) for name in names):
                raise TypeError("a row does not begin with its name")
            rates, counts = (np.array([row[at] for row in table], dtype=np.float64) for at in (1, 2))
        else:
            names, rates = None, np.array(rows, dtype=np.float64).reshape(len(rows))
            counts = np.ones_like(rates)
    except (TypeError, ValueError) as error:
        raise BadInput(
            f"this demand cannot be read ({error}); give rates, or (name, rate, count) rows"
        ) from error
    for at in np.flatnonzero(~((rates >= 0) & (rates <= MAX_RATE)))[:1]:
        check_rate(f"the rate of {names[at] if names else f'content {at}'!r}", rates[at])
    if not (counts >= 0).all() or not counts.sum() <= MAX_CONTENTS or (counts % 1).any():
        raise BadInput(
            f"these counts cannot be planned for; give whole numbers that add up to {MAX_CONTENTS:,} at most"
        )
    if names and len(set(names)) < len(names):
        raise BadInput(f"{Counter(names).most_common(1)[0][0]!r} is named twice in the demand; keep one")
    return names, rates, counts.astype(np.int64)
