"""How much storage a target failure takes."""

from collections.abc import Callable

from coordinator.planning.problem import Allocation, Problem


def slots_needed(
    with_slots: Callable[[int], Problem],
    allocate: Callable[[Problem], Allocation],
    target: float,
    *,
    guess: int,
    most: int,
) -> int | None:
    """The fewest slots, up to `most`, whose problem reaches the target failure, if any does."""

    def is_enough(slots: int) -> bool:
        problem = with_slots(slots)
        allocation = allocate(problem)
        return problem.mean_failure(allocation.seeds, allocation.relays) <= target

    too_few, enough = -1, min(most, max(1, guess))
    while not is_enough(enough):
        if enough == most:
            return None
        too_few, enough = enough, min(most, 4 * enough)
    while enough - too_few > 1:
        middle = (too_few + enough) // 2
        too_few, enough = (too_few, middle) if is_enough(middle) else (middle, enough)
    return enough
