"""The planner as Python sees it. Times are in days, and rates are per day."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from datetime import timedelta
from numbers import Integral, Real

import numpy as np

from coordinator.planning.arrays import Floats, Ints
from coordinator.planning.contact_processes import Poisson, Process, check_rate
from coordinator.planning.problem import NEVER, Kind, Price, Problem, in_slots
from coordinator.planning.sizing import slots_needed
from coordinator.planning.solver import choose_alone, fit_to, in_categories
from coordinator.policies.modelled.policy import Modelled
from coordinator.policies.names import modelled_policy
from coordinator.policies.static import Static
from protocol.errors import BadInput
from protocol.manifest import DEFAULT_SEGMENT_BYTES
from sidehop.api.demand import Demand, demand_columns
from sidehop.api.plan import Plan, Share
from sidehop.api.sizes import Size, Sizes, in_bytes, size_column

MAX_HELPERS = 10_000_000
MAX_SLOTS = 100_000_000
MAX_KINDS = 4
MODEL_POLICY = "paper"
"""The default here, since the model cannot predict the coordinator's."""


@dataclass(frozen=True)
class Helpers:
    """One kind of helper. A rate is a number, for Poisson contacts, or a process such as `Pareto`."""

    count: int
    slots: int | None = None
    """On each. A slot is room for one 2 MB segment."""
    seed_rate: float | Process = math.nan
    """How any one of them meets any one subscriber. It must be given."""
    relay_rate: float | Process | None = None
    """How one that was picked for a subscriber meets it. None is no oftener than any other: no friends."""
    _: KW_ONLY
    storage: Size | None = None
    """On each, in place of `slots`: bytes, or a text such as `500MB`."""
    max_relays: int | None = None
    name: str = "helpers"
    carried: bool = True
    """They move as subscribers do. Buses and stations meet people, but not each other."""

    def __post_init__(self) -> None:
        _check_whole(f"the number of {self.name}", self.count, MAX_HELPERS)
        if (self.slots is None) == (self.storage is None):
            raise BadInput(f"the storage of {self.name} must be given once; give either slots or storage")
        if self.slots is not None:
            _check_whole(f"the slots of {self.name}", self.slots, MAX_SLOTS)
        storage_bytes(self)
        if self.seed_rate is math.nan:
            raise BadInput(f"how often {self.name} are met is not known; give seed_rate")
        if self.max_relays is not None:
            _check_whole("the most relays", self.max_relays, MAX_HELPERS)
        _check_contacts(f"the seed rate of {self.name}", self.seed_rate)
        if self.relay_rate is not None:
            _check_contacts(f"the relay rate of {self.name}", self.relay_rate)


def storage_bytes(kind: Helpers) -> int:
    """On each."""
    if kind.slots is None:
        return in_bytes(f"the storage of {kind.name}", kind.storage)
    return int(kind.slots) * DEFAULT_SEGMENT_BYTES


@dataclass(frozen=True)
class AccessPoints:
    """Seeds of everything, from which relays fill too."""

    count: int
    rate: float | Process

    def __post_init__(self) -> None:
        _check_whole("the number of access points", self.count, MAX_HELPERS)
        _check_contacts("the rate of access points", self.rate)


class Model:
    """Helpers, and how long subscribers wait. `loss` is the share of contacts that carry nothing.

    Without `reuse`, a relay slot belongs to one content even while nobody requests it.
    """

    def __init__(
        self,
        *helpers: Helpers,
        patience_days: float | timedelta,
        access_points: AccessPoints | None = None,
        loss: float = 0.0,
        reuse: bool = True,
    ) -> None:
        if not all(isinstance(kind, Helpers) for kind in helpers):
            raise BadInput(
                "that is not a kind of helper; give each as an argument of its own, made by Helpers"
            )
        if not 1 <= len(helpers) <= MAX_KINDS or len({kind.name for kind in helpers}) < len(helpers):
            raise BadInput(
                f"these helpers cannot be planned for; give 1 to {MAX_KINDS} kinds, each with its own name"
            )
        if not isinstance(access_points, AccessPoints | None):
            raise BadInput(f"the access points cannot be {access_points!r}; give AccessPoints(count, rate)")
        days = patience_days / timedelta(days=1) if isinstance(patience_days, timedelta) else patience_days
        if not 1e-9 <= _number(days) <= 1e6:
            raise BadInput(f"the patience cannot be {_shown(days)} days; give a number above zero")
        if not 0 <= _number(loss) <= 1:
            raise BadInput(f"the loss cannot be {_shown(loss)}; give a share from 0 to 1")

        def process(rate: float | Process) -> Process:
            return (rate if isinstance(rate, Process) else Poisson(rate)).thinned(loss, days)

        kinds = tuple(
            Kind(
                name=kind.name,
                helpers=kind.count,
                slots=kind.count * math.ceil(storage_bytes(kind) / DEFAULT_SEGMENT_BYTES),
                seed_helpers=kind.count,
                seed_slots=kind.count * math.ceil(storage_bytes(kind) / DEFAULT_SEGMENT_BYTES),
                as_seed=process(kind.seed_rate),
                as_relay=process(kind.seed_rate if kind.relay_rate is None else kind.relay_rate),
                max_relays=kind.count if kind.max_relays is None else kind.max_relays,
                is_carried=kind.carried,
            )
            for kind in helpers
        )
        self._storages_bytes = [storage_bytes(kind) for kind in helpers]
        points = access_points or AccessPoints(0, NEVER)
        no_pins = np.zeros((0, len(kinds)), dtype=np.int64)
        self._empty = Problem(np.zeros(0), no_pins, kinds, days, points.count, process(points.rate), reuse)

    def failure(self, seeds: int | Sequence[int], relays: int | Sequence[int]) -> float:
        """The chance that a request goes to the origin. With several kinds, give a number for each."""
        counts = np.array([np.ravel(seeds)]), np.array([np.ravel(relays)])
        if any(
            one.shape[1] != len(self._empty.kinds) or not all(_number(n) >= 0 for n in one[0])
            for one in counts
        ):
            raise BadInput(
                "these seeds and relays do not fit the model; give a count for each kind of helper"
            )
        return float(self._empty.failure(*counts)[0])

    def plan(
        self,
        demand: Demand,
        *,
        sizes: Sizes | None = None,
        policy: str = MODEL_POLICY,
        categories: float | None = None,
    ) -> Plan:
        """With `sizes`, failure is a share of the requested bytes. Without, each content fills a slot.

        `categories` rounds demand into classes that are that many times apart, as section 5.4 does.
        """
        names, rates, counts = demand_columns(demand)
        sizes_bytes = None if sizes is None else np.repeat(size_column(sizes, names, len(rates)), counts)
        problem, slot_bytes = self._problem(np.repeat(rates, counts), sizes_bytes, self._storages_bytes)
        chosen = _policy_named(policy)
        if categories is None:
            allocation = chosen.allocate(problem)
        elif 1 < _number(categories) < math.inf:
            rough = chosen.allocate(replace(problem, demand=in_categories(problem.demand, categories)))
            allocation = fit_to(problem if chosen.uses_relays else problem.without_relays(), rough)
        else:
            raise BadInput(
                f"categories cannot be {_shown(categories)} times apart; give a ratio above 1, such as 2"
            )
        bound = allocation.lower_bound
        if bound is None:
            bound = Static().allocate(problem).lower_bound
        return Plan(problem, allocation, bound or 0.0, names, counts, None if sizes is None else slot_bytes)

    def choose(self, rate: float, price: Mapping[str, float]) -> dict[str, Share]:
        """What a content with this demand takes at a plan's price, knowing nothing of the other contents."""
        check_rate("a request rate", rate)
        kinds = [kind.name for kind in self._empty.kinds]
        if not isinstance(price, Mapping) or not all(
            0 < _number(price.get(kind)) < math.inf for kind in kinds
        ):
            raise BadInput(
                f"that price is incomplete; give a plan's, with one above zero for each of {', '.join(kinds)}"
            )
        prices = np.array([price[kind] for kind in kinds])
        seeds, relays = choose_alone(self._empty, rate, Price(prices, prices))
        return dict(zip(kinds, map(Share, seeds.tolist(), relays.tolist()), strict=True))

    def slots_needed(
        self, demand: Demand, target: float, *, sizes: Sizes | None = None, policy: str = MODEL_POLICY
    ) -> int | None:
        """The fewest slots on each helper of the first kind that reach the target failure, if any do."""
        if not 0 < _number(target) <= 1:
            raise BadInput(
                f"the target cannot be {_shown(target)}; give a share above 0 and up to 1, such as 0.2"
            )
        names, rates, counts = demand_columns(demand)
        sizes_bytes = None if sizes is None else np.repeat(size_column(sizes, names, len(rates)), counts)
        rates, (first_bytes, *others_bytes) = np.repeat(rates, counts), self._storages_bytes

        def with_slots(slots: int) -> Problem:
            return self._problem(rates, sizes_bytes, [slots * DEFAULT_SEGMENT_BYTES, *others_bytes])[0]

        # With this many slots, every helper could seed or relay everything.
        problem, slot_bytes = self._problem(rates, sizes_bytes, self._storages_bytes)
        most = math.ceil(np.maximum(problem.weights, problem.relay_loads).sum()) * slot_bytes
        return slots_needed(
            with_slots,
            _policy_named(policy).allocate,
            target,
            guess=first_bytes // DEFAULT_SEGMENT_BYTES,
            most=-(-most // DEFAULT_SEGMENT_BYTES),
        )

    def _problem(
        self, demand: Floats, sizes_bytes: Ints | None, storages_bytes: list[int]
    ) -> tuple[Problem, int]:
        """The problem, and the bytes in each of its slots."""
        if sizes_bytes is None:
            sizes_bytes = np.broadcast_to(DEFAULT_SEGMENT_BYTES, len(demand))
        slot_bytes = int(np.gcd.reduce(sizes_bytes)) or DEFAULT_SEGMENT_BYTES
        if slot_bytes <= DEFAULT_SEGMENT_BYTES and (sizes_bytes == slot_bytes).all():
            # Each content is one segment, and all are alike, so a helper holds a whole number of them.
            storages_bytes = [size - size % slot_bytes for size in storages_bytes]
        totals_bytes = [
            int(kind.helpers) * size for kind, size in zip(self._empty.kinds, storages_bytes, strict=True)
        ]
        slot_bytes = math.gcd(slot_bytes, *totals_bytes)
        kinds = tuple(
            replace(kind, slots=total // slot_bytes, seed_slots=total // slot_bytes)
            for kind, total in zip(self._empty.kinds, totals_bytes, strict=True)
        )
        no_pins, sizes = np.zeros((len(demand), len(kinds)), np.int64), in_slots(sizes_bytes, slot_bytes)
        return replace(self._empty, demand=demand, pinned=no_pins, kinds=kinds, sizes=sizes), slot_bytes


def _check_whole(what: str, value: object, most: int) -> None:
    if not isinstance(value, Integral) or not 0 <= int(value) <= most:
        raise BadInput(f"{what} cannot be {_shown(value)}; give a whole number from 0 to {most:,}")


def _check_contacts(what: str, rate: float | Process) -> None:
    if not isinstance(rate, Process):
        check_rate(what, rate)


def _policy_named(name: object) -> Modelled:
    if not isinstance(name, str):
        raise BadInput(f"the model cannot predict {name!r}; name uniform, static or paper, or emulate it")
    return modelled_policy(name)


def _number(value: object) -> float:
    """What is no number is NaN, which lies in no range."""
    return float(value) if isinstance(value, Real) else math.nan


def _shown(value: object) -> str:
    return str(value) if isinstance(value, Real) else repr(value)
