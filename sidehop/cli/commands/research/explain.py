"""`sidehop explain`."""

from pathlib import Path

from msgspec import to_builtins

from emulator.results.event_log import read_run
from emulator.results.explain import explain_journey, journeys
from protocol.errors import BadInput
from protocol.units import parse_duration, show_count, show_duration
from sidehop.cli.options.shared import Json, WholeOrNone, parsed_or_none
from sidehop.cli.output import printable, report, table

SHOWN = 20


def explain(
    log: Path,
    request: WholeOrNone = None,
    /,
    *,
    policy: str | None = None,
    seed: WholeOrNone = None,
    patience: str | None = None,
    json: Json = False,
) -> None:
    """Tell one emulated request's story: who was asked, who carried it, and why it failed.

    Parameters
    ----------
    log
        From `sidehop emulate --events`.
    request
        Its number, counting from 1. Without it, the requests are listed.
    policy
        Of the run. The default is the log's last.
    seed
        Of the run.
    patience
        Of the run.
    """
    run = read_run(log, policy, seed, parsed_or_none("patience", parse_duration, patience))
    try:
        found = journeys(run.entries)
    except (LookupError, TypeError) as error:
        raise BadInput(f"{log} lacks some of its events; make it anew with `emulate --events`") from error
    title = printable(f"{run.policy}, seed {run.seed}, patience {show_duration(run.patience_s)}")
    if request is None:
        rows = [
            {
                "request": one.number,
                "node": one.subscriber,
                "content": one.content,
                "from": "+".join(sorted({hop.source for hop in one.deliveries})),
            }
            for one in found
        ]
        listing = table(
            ("request", "node", "content", "from"), (list(row.values()) for row in rows[:SHOWN]), "><<<"
        )
        hint = "add a number for that request's story; --json lists them all"
        text = f"{title}: {show_count(len(found), 'request')}\n{listing}\n{hint}"
        report({"requests": rows}, text, as_json=json)
        return
    if not 1 <= request <= len(found):
        raise BadInput(f"there is no request {request}; this run made {len(found):,}")
    lines, outcome = explain_journey(found[request - 1], run.meetings)
    story = table(
        (f"request {request}", title), ((f"after {show_duration(at_s)}", text) for at_s, text in lines), "<<"
    )
    report(
        {**to_builtins(found[request - 1]), "outcome": outcome},
        f"{story}\n{printable(outcome)}",
        as_json=json,
    )
