"""`sidehop status`."""

from msgspec.structs import asdict

from agent.radio.status import RadioStatus
from agent.status import AgentStatus
from agent.storage.slots import Slots
from coordinator.record.status_types import CoordinatorStatus
from protocol.errors import JobFailed
from protocol.units import show_count, show_duration, show_size
from sidehop.cli.commands.fleet.members import show_devices
from sidehop.cli.local.client import LocalClient, NotRunning
from sidehop.cli.options.shared import All, Dir, Json
from sidehop.cli.output import report, show_sources, table
from sidehop.cli.output.shortening import MOST_NAMED, folded_names, some_of

MOST_DEVICES = 20


def status(*, all: All = False, dir: Dir = None, json: Json = False) -> None:
    """Show an agent or a coordinator. Exits 0 once it is ready, and 1 if it is not running."""
    try:
        client = LocalClient.of_either(dir)
        if client.role == "agent":
            agent = client.call("status", AgentStatus)
            report(
                {"role": "agent", **asdict(agent)},
                _show_agent(agent, None if all else MOST_NAMED),
                as_json=json,
            )
        else:
            status = client.call("status", CoordinatorStatus)
            report(
                {"role": "coordinator", **asdict(status)},
                _show_coordinator(status, None if all else MOST_DEVICES),
                as_json=json,
            )
    except NotRunning as error:
        raise JobFailed(str(error)) from error


def _show_agent(agent: AgentStatus, most: int | None) -> str:
    ledger, uplink, sizes = agent.bytes, agent.uplink_bytes, agent.partition_bytes
    fill = (
        f"{show_size(ledger.seed_fill_peers)} from peers, "
        f"{show_size(ledger.seed_fill_origin)} from the origin"
    )
    waiting = (
        "; the others fill from peers, or see --unmetered"
        if agent.seed.filled < agent.seed.slots and agent.metered
        else ""
    )
    relaying = f", watching for {show_count(agent.relay.watching, 'segment')}" if agent.relay.watching else ""
    relaying += f"; relaying for {some_of(agent.relaying_for, most)}" if agent.relaying_for else ""
    is_unpaid = agent.online and agent.metered and not agent.fill_budget_bytes
    unpaid = "; to download for them, see --fill-budget or --unmetered" * is_unpaid
    rows = [
        ("coordinator", "connected" if agent.online else "not connected"),
        *([("catalogue", _show_age(agent.catalogue_age_s))] if not agent.online else []),
        *(("problem", problem) for problem in agent.problems),
        *(("looser limit", limit.found) for limit in agent.loosened_limits if limit.is_by_flag),
        *([("holding back", agent.holding_back)] if agent.holding_back else []),
        ("uplink", "metered" if agent.metered else "free"),
        *_usage_rows(agent),
        ("peers in range", some_of(agent.peers, most) or "none"),
        *(_radio_rows(agent.radio) if agent.radio else [("bluetooth", "not used")]),
        ("storage", f"{show_size(agent.used_bytes)} of {show_size(agent.quota_bytes)}"),
        ("seed slots", _show_slots(agent.seed, sizes.seed_filled, sizes.seed) + waiting),
        ("relay slots", _show_slots(agent.relay, sizes.relay_filled, sizes.relay) + relaying),
        *([("carrying for", some_of(agent.carrying_for, most) + unpaid)] if agent.carrying_for else []),
        ("pins", folded_names(agent.pins, most) or "none"),
        ("open requests", agent.open_requests),
        *(
            [("trial", f"{show_count(agent.trial_requests_left, 'request')} to come")]
            * bool(agent.trial_requests_left)
        ),
        ("since start:", ""),
        ("  received", show_sources(ledger) or "nothing"),
        ("  relay fill", show_size(ledger.relay_fill)),
        ("  seed fill", fill),
        *([("  passed on", show_size(ledger.passed_on))] if ledger.passed_on else []),
        ("  control", show_size(ledger.control)),
        ("  wasted", show_size(ledger.wasted)),
        ("  metered uplink", _show_carried(uplink.metered_origin, uplink.metered_control)),
        ("  free uplink", _show_carried(uplink.free_origin, uplink.free_control)),
    ]
    return table(("agent", f"{agent.id} on {agent.listen}"), rows, "<<")


def _show_age(age_s: float | None) -> str:
    return "not learned yet" if age_s is None else f"as it was {show_duration(round(age_s))} ago"


def _show_slots(part: Slots, filled_bytes: int, size_bytes: int) -> str:
    sizes = f" ({show_size(filled_bytes)} of {show_size(size_bytes)})" if size_bytes else ""
    return f"{part.filled} of {part.slots} filled{sizes}"


def _show_carried(origin_bytes: int, control_bytes: int) -> str:
    if not origin_bytes + control_bytes:
        return "nothing"
    return f"{show_size(origin_bytes)} from the origin, {show_size(control_bytes)} of control"


def _usage_rows(agent: AgentStatus) -> list[tuple[str, str]]:
    usages = {"sent to peers": agent.uploads, "cellular": agent.cellular}
    return [
        (title, f"{show_size(usage.spent_bytes)} of {show_size(usage.limit_bytes)} this month")
        for title, usage in usages.items()
        if usage
    ]


def _radio_rows(radio: RadioStatus) -> list[tuple[str, str]]:
    state = "scanning only" if radio.scanning else "cannot hear others"
    state = "scanning and advertising" if radio.advertising else state
    rows = [("bluetooth", state), ("direct link", radio.direct)]
    if radio.blind_s >= 1:
        outage = radio.blind_spells[-1] if radio.blind_spells and radio.scanning else None
        last = f"; last for {show_duration(outage.duration_s)}: {outage.cause}" if outage else ""
        rows.insert(1, ("could not hear for", show_duration(radio.blind_s) + last))
    return rows


def _show_coordinator(status: CoordinatorStatus, most: int | None) -> str:
    plan = status.policy
    if status.predicted_failure is not None:
        plan += f"; once its seeds are filled, the model sends {status.predicted_failure:.0%} to the origin"
    summary = [
        ("catalogue", f"{show_count(status.contents, 'file')}, {show_size(status.size_bytes)}"),
        ("plan", plan),
        ("open requests", status.open_requests),
        ("delivered", show_sources(status.bytes) or "nothing yet"),
    ]
    if (downloads := status.downloads).metered_bytes or downloads.free_bytes:
        metered = (
            f"{show_size(downloads.metered_bytes)}, of which {show_size(downloads.early_bytes)} early "
            f"and {show_size(downloads.for_others_bytes)} for others"
        )
        summary += [
            ("metered downloads", metered),
            ("free downloads", show_size(downloads.free_bytes)),
            ("cellular saved", "-" * (status.saved_bytes < 0) + show_size(abs(status.saved_bytes))),
        ]
    if (trial := status.trial) and trial.end_s > trial.now_s:
        summary.append(("trial", f"{trial.name}, for {show_duration(trial.end_s - trial.now_s)} more"))
    return table(("coordinator", status.listen), summary, "<<") + "\n\n" + show_devices(status.devices, most)
