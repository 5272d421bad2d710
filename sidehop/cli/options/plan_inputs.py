"""From `sidehop plan`'s options and files to helpers and contact processes."""

from pathlib import Path

from coordinator.planning.contact_processes import MAX_RATE, Pareto, Periodic, Poisson, Process, check_rate
from coordinator.planning.fitting import Fit, as_poisson, fit
from emulator.traces.readers.sheet import Sheet
from emulator.traces.trace import Trace
from protocol.errors import BadInput
from protocol.manifest import DEFAULT_SEGMENT_BYTES
from protocol.units import DAY_S, show_duration
from sidehop.api.model import MAX_HELPERS, MAX_SLOTS, Helpers

_YES_OR_NO = {"yes": True, "true": True, "1": True, "no": False, "false": False, "0": False}


def process_named(gaps: str, rate: float) -> Process:
    kind, _, shape = gaps.lower().partition(":")
    if kind == "pareto":
        try:
            return Pareto(rate, float(shape or Pareto.shape))
        except ValueError:
            pass
    elif gaps.lower() in ("poisson", "periodic"):
        return Poisson(rate) if kind == "poisson" else Periodic(rate)
    raise BadInput(f"there are no gaps called {gaps!r}; choose poisson, periodic, pareto:SHAPE or measured")


def contact_process(
    option: str, gaps: str, rate: float | None, measured: Process | None, patience_days: float
) -> Process:
    """For `--OPTION-rate` and `--OPTION-gaps`. `measured` is what the trace shows, if there is one."""
    if rate is not None and gaps.lower() != "measured":
        check_rate(f"--{option}-rate", rate)
        return process_named(gaps, rate)
    if measured is None or rate is not None:
        remedy = (
            f"give --trace, and no --{option}-rate"
            if gaps.lower() == "measured"
            else f"give --{option}-rate, or --trace"
        )
        raise BadInput(f"how often a {option} is met is not known; {remedy}")
    if gaps.lower() not in ("poisson", "measured"):
        raise BadInput(
            f"{gaps} gaps are not fitted from a trace; give --{option}-rate, or --{option}-gaps measured"
        )
    return measured if gaps.lower() == "measured" else as_poisson(measured, patience_days)


def fit_trace(trace: Trace, patience_s: float, friends: int) -> Fit:
    span_s = trace.end_s - trace.start_s
    if span_s < patience_s:
        raise BadInput(f"the trace lasts only {show_duration(span_s)}; give a shorter --patience")
    contacts = ((start_s / DAY_S, end_s / DAY_S, a, b) for start_s, end_s, a, b in trace.meetings)
    return fit(contacts, len(trace.nodes), span_s / DAY_S, patience_s / DAY_S, friends)


def read_kinds(path: Path) -> list[Helpers]:
    numeric = ["count", "slots", "seed_rate", "relay_rate", "max_relays"]
    required = ["name", "count", "seed_rate", "relay_rate", "max_relays"]
    sheet = Sheet(path, required, ["slots", "storage", "gaps", "carried"], numeric)
    if sheet.has("slots") == sheet.has("storage"):
        raise BadInput(
            f"{path} must give each kind's storage once; give it a column of either slots or storage"
        )
    columns = (
        sheet.unique("name", sheet.texts("name")),
        sheet.amounts("count", MAX_HELPERS, whole=True),
        sheet.sizes("storage")
        if sheet.has("storage")
        else [int(slots) * DEFAULT_SEGMENT_BYTES for slots in sheet.amounts("slots", MAX_SLOTS, whole=True)],
        sheet.amounts("seed_rate", MAX_RATE),
        sheet.amounts("relay_rate", MAX_RATE),
        sheet.amounts("max_relays", MAX_HELPERS, whole=True),
        sheet.texts("gaps", "poisson"),
        sheet.texts("carried", "no"),
    )
    kinds = []
    for line, row in zip(sheet.lines, zip(*columns, strict=True), strict=True):
        name, count, storage_bytes, seed_rate, relay_rate, max_relays, gaps, carried = row
        try:
            if carried.lower() not in _YES_OR_NO:
                raise BadInput(f"carried cannot be {carried!r}; write yes or no")
            rates = process_named(gaps, seed_rate), process_named(gaps, relay_rate)
        except BadInput as error:
            raise sheet.fault(line, str(error)) from error
        kinds.append(
            Helpers(
                int(count),
                None,
                *rates,
                storage=storage_bytes,
                max_relays=int(max_relays),
                name=name,
                carried=_YES_OR_NO[carried.lower()],
            )
        )
    return kinds
