"""Keeping listings short. `--all` and `--json` have everything."""

from collections.abc import Sequence
from itertools import groupby

from protocol.units import show_count
from sidehop.cli.output import table

MOST_ROWS = 50
MOST_NAMED = 8


def short_table(header: Sequence[str], rows: Sequence[Sequence[object]], align: str, most: int | None) -> str:
    more = len(rows) - len(shown := rows[:most])
    return table(header, shown, align) + f"\nand {more:,} more, which --all lists" * bool(more)


def some_of(words: Sequence[str], most: int | None) -> str:
    more = len(words) - len(shown := words[:most])
    return ", ".join(shown) + f" and {more:,} more" * bool(more)


def fold(names: Sequence[str], most: int | None, within: str = "") -> dict[str, range]:
    """Sorted names in at most so many groups if folders allow, each with its place among them.

    A folder's key ends in `/`. All are in `within`, and those that add the fewest rows are opened first.
    """
    if most is None or len(names) <= most:
        return {name: range(at, at + 1) for at, name in enumerate(names)}
    groups = _children(names, within, range(len(names)))
    closed = {key: _children(names, key, span) for key, span in groups.items() if key.endswith("/")}
    while closed and len(groups) <= most:
        children = closed.pop(key := min(closed, key=lambda one: len(closed[one])))
        if len(groups) + len(children) - 1 > most:
            break
        del groups[key]
        groups |= children
        closed |= {one: _children(names, one, span) for one, span in children.items() if one.endswith("/")}
    return dict(sorted(groups.items(), key=lambda group: group[1].start))


def folded_names(names: Sequence[str], most: int | None) -> str:
    groups = fold(sorted(names), most).items()
    return some_of(
        [f"{key} ({show_count(len(span), 'file')})" if key.endswith("/") else key for key, span in groups],
        most,
    )


def _children(names: Sequence[str], folder: str, span: range) -> dict[str, range]:
    children, start = {}, span.start
    for part, alike in groupby(span, lambda at: "".join(names[at][len(folder) :].partition("/")[:2])):
        children[folder + part] = range(start, start := start + len(list(alike)))
    return children
