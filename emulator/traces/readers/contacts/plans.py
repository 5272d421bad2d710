"""The contact plans of ION and PONS. Their rates are not used: the scenario sets the links."""

import re

import numpy as np

from emulator.traces.readers.assumptions import Assumptions
from emulator.traces.readers.contacts.headerless import misfit
from emulator.traces.readers.contacts.rows import Rows, spans
from emulator.traces.readers.fields import Grid
from emulator.traces.readers.times import read_times

_CONTACT = "a contact +start +end from to rate"


def is_plan(grid: Grid) -> bool:
    return any(
        [word.lower() for word in row[:2]] in (["a", "contact"], ["a", "fixed"]) for row in grid.rows[:5000]
    )


def read_plan(grid: Grid, assumptions: Assumptions) -> Rows:
    base_s, spans_s, ones, others, kept = 0.0, [], [], [], []

    def moment_s(row: int, text: str) -> float:
        written = re.sub(r"(?<=/\d\d)-", " ", text)
        value_s = float(read_times([written], [grid.lines[row]], grid.path)[0])
        return value_s if written != text else np.inf if value_s == -1 else base_s + value_s

    for row, fields in enumerate(grid.rows):
        command = " ".join(fields[:2]).lower()
        kept.append(command in ("a contact", "a fixed"))
        if fields[0] == "@" and len(fields) > 1:
            base_s = moment_s(row, fields[1])
        elif not kept[-1]:
            if not re.fullmatch(r"[a-z1]|@", fields[0].lower()):
                raise misfit(grid, row, _CONTACT)
            assumptions.left_out["other command"] += 1
        elif len(fields) < (6 if command == "a contact" else 4):
            raise misfit(grid, row, _CONTACT)
        else:
            is_fixed = command == "a fixed"
            spans_s.append(
                (-np.inf, np.inf) if is_fixed else (moment_s(row, fields[2]), moment_s(row, fields[3]))
            )
            one, other = fields[2:4] if is_fixed else fields[4:6]
            ones.append(one)
            others.append(other)
    times_s = np.array(spans_s).reshape(-1, 2)
    known_s = times_s[np.isfinite(times_s)]
    if not len(known_s):
        return Rows("contact plan", known_s, [], [], known_s)
    if len(known_s) < times_s.size:
        assumptions.assume("fixed links last from the first contact to the last")
    starts_s, ends_s = np.clip(times_s, known_s.min(), known_s.max()).T
    return spans(grid.where(kept), starts_s, ends_s, ones, others, "contact plan")
