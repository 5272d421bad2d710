"""Keeping listings short. `--all` and `--json` have everything."""

from collections.abc import Sequence
from itertools import groupby

from protocol.units import show_count
from sidehop.cli.output import table

MOST_ROWS = 50
MOST_NAMED = 8


def short_table(header: Sequence[str], rows: Sequence[Sequence[object]], align: str, most: int | None) -> str:
    return table(header, shown := rows[:most], align) + rest_of(len(rows) - len(shown))


def rest_of(more: int) -> str:
    """The line under a table that has been cut short."""
    return f"\nand {more:,} more, which --all lists" if more > 0 else ""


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


def fold_under(prefix: str, names: Sequence[str], most: int | None) -> dict[str, range]:
    """All the names that start with a prefix. A folder that it names is opened."""
    is_folder = names[0].startswith(prefix + "/") and names[-1].startswith(prefix + "/")
    return fold(names, most, prefix + "/" if is_folder else prefix[: prefix.rfind("/") + 1])


def group_name(key: str, span: range) -> str:
    return f"{key} ({show_count(len(span), 'file')})" if key.endswith("/") else key


def folded_names(names: Sequence[str], most: int | None) -> str:
    groups = fold(sorted(names), most).items()
    return some_of([group_name(key, span) for key, span in groups], most)


def _children(names: Sequence[str], folder: str, span: range) -> dict[str, range]:
    children, start = {}, span.start
    for part, alike in groupby(span, lambda at: "".join(names[at][len(folder) :].partition("/")[:2])):
        children[folder + part] = range(start, start := start + len(list(alike)))
    return children
