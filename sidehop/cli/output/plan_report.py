"""What `sidehop plan` says."""

from collections.abc import Sequence
from heapq import nlargest

from msgspec import Struct

from coordinator.settings import CoordinatorSettings
from protocol.manifest import DEFAULT_SEGMENT_BYTES
from protocol.units import show_count, show_duration, show_size
from sidehop.api.model import Helpers, storage_bytes
from sidehop.api.plan import Group, Split
from sidehop.cli.output import table

SHOWN_GROUPS = 15


class Target(Struct):
    """The storage that brings failure down to `--target`."""

    failure: float
    slots: int | None
    """On each helper. None if no amount is enough."""
    static_slots: int | None


class Answer(Struct):
    """All that `sidehop plan` found, as `--json` gives it."""

    policy: str
    failure: float
    failure_of: str
    """What every failure here is a share of: `requests`, or with sizes `bytes`."""
    lower_bound: float
    gap: float
    static_failure: float
    seed_rate: float
    relay_rate: float
    storage: dict[str, Split]
    price: dict[str, float]
    target: Target | None
    groups: list[Group]


def show_answer(answer: Answer, kinds: Sequence[Helpers], patience_s: float) -> str:
    contents = sum(group.count for group in answer.groups)
    requests = sum(group.count * group.rate for group in answer.groups)
    seed_rate, relay_rate, patience = answer.seed_rate, answer.relay_rate, show_duration(patience_s)
    size_bytes = sum(group.count * (group.size_bytes or 0) for group in answer.groups)
    size = f", {show_size(size_bytes)} in all" * (answer.failure_of == "bytes")
    setting = (
        f"{show_count(contents, 'content')}{size}, requests a day {requests:,.6g}, patience {patience}\n"
        f"meetings a day: {seed_rate:.3g} with any one helper, {relay_rate:.3g} with each relay"
    )
    parts = [setting, _failures(answer), _storage(answer, kinds), _target(answer), _groups(answer, kinds)]
    return "\n\n".join(filter(None, parts))


def _failures(answer: Answer) -> str:
    rivals = "no plan" if answer.policy == "paper" else "no plan without relays"
    rows = [(answer.policy, f"{answer.failure:.2%}", f"{rivals} does better than {answer.lower_bound:.2%}")]
    if answer.policy != "static":
        rows.append(("static", f"{answer.static_failure:.2%}", "all storage as seeds, placed by demand"))
    title = "bytes from the origin" if answer.failure_of == "bytes" else "from the origin"
    text = table(("policy", title, ""), rows, "<><")
    has_long_ones = any((group.size_bytes or 0) > DEFAULT_SEGMENT_BYTES for group in answer.groups)
    if has_long_ones and answer.gap > 0.005 and answer.policy != "uniform":
        text += "\neach content is planned whole here; a fleet plans by segment, and comes nearer the bound"
    return text


def _storage(answer: Answer, kinds: Sequence[Helpers]) -> str:
    rows, in_bytes = [], answer.failure_of == "bytes" or kinds[0].slots is None

    def shown(slots: float) -> str:
        return show_size(slots * DEFAULT_SEGMENT_BYTES) if in_bytes else f"{slots:,.1f}"

    for kind in kinds:
        split, helpers = answer.storage[kind.name], max(1, kind.count)
        amounts = (
            split.seed_slots,
            split.relay_slots,
            max(0.0, split.slots - split.seed_slots - split.relay_slots),
        )
        cells = [f"{shown(amount / helpers)} ({amount / (split.slots or 1):.0%})" for amount in amounts]
        size_bytes = storage_bytes(kind)
        size = show_size(size_bytes) if in_bytes else f"{size_bytes // DEFAULT_SEGMENT_BYTES:,}"
        rows.append((f"{kind.name} ({kind.count:,})", size, *cells))
    return table(("on each of", "storage" if in_bytes else "slots", "seed", "relay", "unused"), rows, "<>>>>")


def _target(answer: Answer) -> str:
    if not (target := answer.target):
        return ""

    def storage(slots: int | None) -> str:
        if slots is None:
            return "no amount of storage is enough; it takes more helpers, or more patience"
        if answer.failure_of == "bytes":
            return f"{show_size(slots * DEFAULT_SEGMENT_BYTES)} on each helper ({show_count(slots, 'slot')})"
        return f"{show_count(slots, 'slot')} on each helper ({show_size(slots * DEFAULT_SEGMENT_BYTES)})"

    needs = {answer.policy: target.slots, "static": target.static_slots}
    rows = [(policy, storage(slots)) for policy, slots in needs.items()]
    share = f"{100 * target.failure:g}%" + " of the bytes" * (answer.failure_of == "bytes")
    return table(("policy", f"to send at most {share} to the origin"), rows, "<<")


def _groups(answer: Answer, kinds: Sequence[Helpers]) -> str:
    def row(group: Group) -> tuple[str, ...]:
        shares = list(group.by_kind.values()) if group.by_kind else [group]
        seeds, relays = (
            " + ".join(f"{getattr(share, role):,}" for share in shares) for role in ("seeds", "relays")
        )
        size = [] if group.size_bytes is None else [show_size(group.size_bytes)]
        return (
            group.name,
            f"{group.count:,}",
            *size,
            f"{group.rate:.4g}",
            seeds,
            relays,
            f"{group.failure:.1%}",
        )

    shown = nlargest(SHOWN_GROUPS, answer.groups, key=lambda group: group.rate)
    header = (
        "content",
        "count",
        *["size"] * (answer.failure_of == "bytes"),
        "rate",
        "seeds",
        "relays",
        "from the origin",
    )
    lines = [table(header, map(row, shown), "<".ljust(len(header), ">"))]
    if rest := len(answer.groups) - len(shown):
        lines.append(f"and {rest:,} more, requested no oftener; --json has them all")
    if len(kinds) > 1:
        lines.append(f"seeds and relays are by kind: {' + '.join(kind.name for kind in kinds)}")
    if kinds[0].max_relays is None:
        most = max(
            (
                group.by_kind[kinds[0].name].relays if group.by_kind else group.relays
                for group in answer.groups
            ),
            default=0,
        )
        if most > CoordinatorSettings.max_relays:
            lines.append(
                f"some requests get {most:,} relays; if people have fewer close contacts, set --max-relays"
            )
    return "\n".join(lines)
