"""95% confidence intervals."""

import math
from collections.abc import Sequence
from statistics import fmean, stdev
from typing import NamedTuple

_NORMAL = 1.959964
_STUDENT = (12.706, 4.303, 3.182, 2.776, 2.571, 2.447, 2.365, 2.306, 2.262, 2.228)


class Estimate(NamedTuple):
    """A mean, with its 95% interval if there is one."""

    mean: float
    low: float | None
    high: float | None


def over_seeds(values: Sequence[float]) -> Estimate:
    """Student's interval. One value has none."""
    mean, freedom = fmean(values), len(values) - 1
    if not freedom:
        return Estimate(mean, None, None)
    # Past the table, Fisher's expansion is right to three figures.
    expansion = _NORMAL + 2.3723 / freedom + 2.8226 / freedom**2 + 2.556 / freedom**3
    half = (
        (_STUDENT[freedom - 1] if freedom <= len(_STUDENT) else expansion)
        * stdev(values)
        / math.sqrt(len(values))
    )
    return Estimate(mean, mean - half, mean + half)


def of_share(share: float, trials: int) -> Estimate:
    """Wilson's interval."""
    if not trials:
        return Estimate(share, None, None)
    weight = _NORMAL**2 / trials
    middle = (share + weight / 2) / (1 + weight)
    half = math.sqrt(weight * share * (1 - share) + weight**2 / 4) / (1 + weight)
    return Estimate(share, middle - half, middle + half)
