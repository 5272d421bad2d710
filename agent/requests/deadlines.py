"""When a request that has to be whole by some time must turn to the origin."""

from collections.abc import Iterable

from agent.requests.request import Request

SLOWDOWN = 1.5
"""The link may be this much slower than it was."""
SPARE_S = 30.0


def last_moment_s(
    finish_by_s: float, request: Request, others: Iterable[Request], bytes_per_s: float
) -> float:
    """Every request that turns to the origin before then shares the link with this one."""
    sharing = [request, *(one for one in others if one.deadline_s <= finish_by_s)]
    missing_bytes = sum(one.size_bytes - one.bytes.total for one in sharing)
    return finish_by_s - SLOWDOWN * missing_bytes / bytes_per_s - SPARE_S
