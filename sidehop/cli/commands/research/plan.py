"""`sidehop plan`."""

from pathlib import Path

from coordinator.planning.contact_processes import Process, check_rate
from coordinator.planning.fitting import as_poisson
from coordinator.policies.names import modelled_policy
from coordinator.settings import CoordinatorSettings
from emulator.traces.readers.tables import read_sized_demand
from protocol.errors import BadInput
from protocol.units import DAY_S, parse_duration, parse_size
from sidehop.api.model import MODEL_POLICY, AccessPoints, Helpers, Model
from sidehop.cli.options.plan_inputs import contact_process, fit_trace, read_kinds
from sidehop.cli.options.shared import Flag, Json, Whole, WholeOrNone, parsed, parsed_or_none
from sidehop.cli.options.trace import DETECT, From, TraceFormat, Until, trace_part
from sidehop.cli.output import emit_json, warn
from sidehop.cli.output.plan_report import Answer, Target, show_answer


def plan(
    demand: Path,
    /,
    *,
    patience: str,
    slots: WholeOrNone = None,
    storage: str | None = None,
    helpers: WholeOrNone = None,
    seed_rate: float | None = None,
    relay_rate: float | None = None,
    max_relays: WholeOrNone = None,
    policy: str = MODEL_POLICY,
    target: float | None = None,
    trace: Path | None = None,
    from_: From = "0",
    until: Until = None,
    form: TraceFormat = DETECT,
    seed_gaps: str = "poisson",
    relay_gaps: str = "poisson",
    loss: float = 0.0,
    kinds: Path | None = None,
    access_points: Whole = 0,
    access_rate: float | None = None,
    no_reuse: Flag = False,
    no_friends: Flag = False,
    categories: float | None = None,
    json: Json = False,
) -> None:
    """Solve the storage problem: how many seeds and relays each content should get.

    Parameters
    ----------
    demand
        A table of `name,rate` and perhaps `count` and `size`: requests a day for each of so many contents.
        With sizes, the plan spares the origin the most bytes. Without, each content is one 2 MB segment.
    patience
        How long a request waits for peers.
    slots
        On each helper, of 2 MB each.
    storage
        On each helper, such as 500MB, in place of --slots.
    helpers
        How many there are. The default is the trace's nodes.
    seed_rate
        Meetings a day between a subscriber and any one helper.
    relay_rate
        Meetings a day between a subscriber and each of its relays.
    max_relays
        The most for one request. The default is no limit, or 5 with a trace.
    policy
        uniform, static or paper.
    target
        Also find the slots that bring failure down to this share, such as 0.2.
    trace
        A contact trace to fit the rates to.
    seed_gaps
        The times between meetings: poisson, periodic, pareto:SHAPE, or measured from the trace.
    relay_gaps
        The same, for relays.
    loss
        The share of contacts that carry nothing.
    kinds
        More kinds of helper, as a table of `name,count,slots,seed_rate,relay_rate,max_relays`.
        It may have `storage` in place of `slots`.
    access_points
        How many there are. Each is a seed of everything.
    access_rate
        Meetings a day with any one access point.
    no_reuse
        A relay slot belongs to one content, even while nobody requests it.
    no_friends
        Relays meet their subscriber no oftener than strangers do.
    categories
        Round demand into classes that are this many times apart, such as 2.
    """
    patience_s = parsed("patience", parse_duration, patience)
    chosen = parsed("policy", modelled_policy, policy)
    if not patience_s:
        raise BadInput("--patience cannot be 0, since then nobody is met; give a time such as 24h")
    if (slots is None) == (storage is None):
        cause = (
            "the helpers' storage is not known"
            if slots is None
            else "--slots and --storage say the same thing"
        )
        raise BadInput(f"{cause}; give either --slots, or --storage such as 500MB")
    storage_bytes = parsed_or_none("storage", parse_size, storage)
    (rows, sizes), days = read_sized_demand(demand), patience_s / DAY_S
    part, fitted = trace_part(trace, form, from_, until), None
    if part:
        max_relays = CoordinatorSettings.max_relays if max_relays is None else max_relays
        helpers = len(part.nodes) if helpers is None else helpers
        fitted = fit_trace(part, patience_s, max_relays)
    if helpers is None:
        raise BadInput("the number of helpers is not known; give --helpers, or --trace")
    as_seed = contact_process("seed", seed_gaps, seed_rate, fitted and fitted.strangers, days)
    as_relay: Process = as_seed
    if relay_rate is not None:
        check_rate("--relay-rate", relay_rate)
    if not no_friends and (fitted or relay_rate is not None or (chosen.uses_relays and max_relays != 0)):
        as_relay = contact_process("relay", relay_gaps, relay_rate, fitted and fitted.friends, days)
    if bool(access_points) != (access_rate is not None):
        raise BadInput("--access-points and --access-rate go together; give both")
    everyone = [
        Helpers(helpers, slots, as_seed, as_relay, storage=storage_bytes, max_relays=max_relays),
        *(read_kinds(kinds) if kinds else ()),
    ]
    points = AccessPoints(access_points, access_rate or 0.0)
    model = Model(*everyone, patience_days=days, access_points=points, loss=loss, reuse=not no_reuse)

    solved = model.plan(rows, sizes=sizes, policy=chosen.name, categories=categories)
    static = solved if chosen.name == "static" else model.plan(rows, sizes=sizes, policy="static")
    needed = None
    if target is not None:
        if kinds:
            warn("searching for the target, which takes a dozen more plans")
        slots_by_policy = {
            name: model.slots_needed(rows, target, sizes=sizes, policy=name)
            for name in {chosen.name, "static"}
        }
        needed = Target(target, slots_by_policy[chosen.name], slots_by_policy["static"])
    answer = Answer(
        policy=chosen.name,
        failure=solved.failure,
        failure_of=solved.failure_of,
        lower_bound=solved.lower_bound,
        gap=solved.gap,
        static_failure=static.failure,
        seed_rate=as_poisson(as_seed, days).rate if seed_rate is None else seed_rate,
        relay_rate=as_poisson(as_relay, days).rate if relay_rate is None or no_friends else relay_rate,
        storage=solved.storage,
        price=solved.price,
        target=needed,
        groups=solved.groups,
    )
    if json:
        emit_json(answer)
    else:
        print(show_answer(answer, everyone, patience_s))
