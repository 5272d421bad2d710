"""`sidehop reproduce`."""

import re
from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from pathlib import Path

from protocol.errors import BadInput
from sidehop.cli.options.shared import Json, Output, comma_list, parse_seeds, parsed
from sidehop.cli.options.trace import DETECT, From, TraceFormat, Until, trace_part
from sidehop.cli.output import remark, report, warn
from sidehop.paper import Figure, numerical, traced
from sidehop.paper.saving import save_picture, save_table

_NUMERICAL = ("4a", "4b", "4c", "5a", "5b", "5c", "5d", "5e")
_TRACED = ("2", "5f")


def reproduce(
    *,
    output: Output = Path("figures"),
    only: str | None = None,
    trace: Path | None = None,
    from_: From = "0",
    until: Until = None,
    form: TraceFormat = DETECT,
    seed: str = "1",
    json: Json = False,
) -> None:
    """Redraw the paper's Figures 2, 4 and 5, as pictures and as CSV.

    Parameters
    ----------
    output
        The folder to write them in.
    only
        Some of them, such as 4,5e.
    trace
        A contact trace, for Figures 2 and 5f. The paper used MIT Reality Mining.
    seed
        Random seeds for Figure 5f, with commas between. Each takes 18 emulations.
    """
    numbers, seeds = parsed("only", _chosen, only or "2,4,5"), parsed("seed", parse_seeds, seed)
    makers: dict[str, Callable[[], Figure]] = {one: getattr(numerical, f"figure_{one}") for one in _NUMERICAL}
    if part := trace_part(trace, form, from_, until):
        makers |= {"2": partial(traced.figure_2, part), "5f": partial(traced.figure_5f, part, seeds)}
    if skipped := [number for number in numbers if number not in makers]:
        if skipped == numbers:
            raise BadInput(f"Figure {skipped[0]} is drawn from a contact trace; give --trace")
        warn(f"left out, since there is no --trace: {', '.join(skipped)}")
    if not (can_draw := find_spec("matplotlib") is not None):
        warn("writing CSV only; for the pictures, `pip install matplotlib`")
    try:
        output.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise BadInput(f"cannot make {output}: {error.strerror}; choose another place with -o") from error
    files = []
    for number in [number for number in numbers if number in makers]:
        remark(f"Figure {number}")
        figure = makers[number]()
        files.append(output / f"figure-{number}.csv")
        save_table(figure, files[-1])
        if can_draw:
            files.append(files[-1].with_suffix(".png"))
            save_picture(figure, number, files[-1])
    report(
        {"files": list(map(str, files)), "left_out": skipped},
        f"wrote {len(files)} files in {output}",
        as_json=json,
    )


def _chosen(text: str) -> list[str]:
    known, wanted = sorted(_NUMERICAL + _TRACED), comma_list(re.sub(r"[()]", "", text.lower())) or [text]
    for one in wanted:
        if not any(one in (number, number[0]) for number in known):
            raise BadInput(f"there is no figure {one!r}; choose from {', '.join(known)}")
    return [number for number in known if number in wanted or number[0] in wanted]
