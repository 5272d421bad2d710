"""A policy that a user writes for the coordinator."""

from collections.abc import Sequence

from numpy.typing import ArrayLike

from coordinator.planning.arrays import Floats, Ints
from coordinator.policies.custom import CustomPolicy
from protocol.errors import BadInput


class Policy:
    """Subclass this for a policy of your own. Arrays have an entry for each segment."""

    @property
    def name(self) -> str:
        return type(self).__name__

    def seeds(self, demand: Floats, helpers: int, slots: int) -> ArrayLike:
        """How many seeds each segment gets, by its requests per day. Slots that are left are for relays.

        Fractions are rounded so that the sum is kept. With several kinds of helper, it is asked for each.
        A slot holds a segment of the mean size. Seeds that take more bytes than there are get scaled down.
        """
        raise NotImplementedError(f"{self.name} needs a method seeds(demand, helpers, slots)")

    def relays(self, demand: Floats, seeds: Ints) -> ArrayLike:
        """How many relays a request gets: one number, or one for each segment."""
        return 0

    def rank_relays(self, subscriber: str, contacts: list[str]) -> Sequence[str]:
        """Whom to ask, best first. `contacts` are the nodes that it has met, oftenest first."""
        return contacts


def for_the_coordinator(policy: Policy, name: str | None = None, *, from_file: bool = False) -> CustomPolicy:
    if not isinstance(policy, Policy):
        kinds = "Policy or ForwardingPolicy"
        example = f", such as {policy.__name__}()" if isinstance(policy, type) else ""
        raise BadInput(
            f"{policy!r} is not a policy; give a name, or an instance of a subclass of {kinds}{example}"
        )
    uses_relays = type(policy).relays is not Policy.relays
    return CustomPolicy(policy, name or policy.name, uses_relays=uses_relays, from_file=from_file)
