"""Request logs and placements: tables whose header names their columns."""

from collections.abc import Iterator
from itertools import islice
from pathlib import Path

from emulator.readers.fields import Row, node_id, read_rows, times
from emulator.workload import Ask
from protocol.errors import BadInput
from protocol.identity import DeviceId
from protocol.names import clean_name

_MOST_TITLE_ROWS = 20


def read_requests(path: Path) -> list[Ask]:
    rows = list(_columns(path, ["time", "node", "content"]))
    return [
        Ask(at_s, node_id(node), _content(content, path, line))
        for at_s, (line, (_, node, content)) in zip(times(rows, path), rows, strict=True)
    ]


def read_placement(path: Path) -> list[tuple[DeviceId, str]]:
    return [
        (node_id(node), _content(content, path, line))
        for line, (node, content) in _columns(path, ["node", "content"])
    ]


def _columns(path: Path, names: list[str]) -> Iterator[Row]:
    """The named columns of each row below the header, whatever their order and case."""
    rows = read_rows(path)
    for _, fields in islice(rows, _MOST_TITLE_ROWS):
        header = [field.lstrip("#").strip().lower() for field in fields]
        if set(names) <= set(header):
            break
    else:
        raise BadInput(f"{path} has no header with the columns {', '.join(names)}; add one as its first row")
    if twice := [name for name in names if header.count(name) > 1]:
        raise BadInput(f"{path} has two columns named {twice[0]!r}; rename one")
    positions = [header.index(name) for name in names]
    is_empty = True
    for line, fields in rows:
        if fields[0].startswith("#") and not any(fields[1:]):
            continue
        if any(fields[len(header) :]):
            raise BadInput(
                f"{path}, line {line}: more fields than the header has; quote any that hold a separator"
            )
        values = [fields[position] if position < len(fields) else "" for position in positions]
        if not all(values):
            raise BadInput(f"{path}, line {line}: the {names[values.index('')]} is missing; fill it in")
        is_empty = False
        yield Row(line, values)
    if is_empty:
        raise BadInput(f"{path} has a header but no rows; add some")


def _content(text: str, path: Path, line: int) -> str:
    try:
        return clean_name(text)
    except BadInput as error:
        raise BadInput(f"{path}, line {line}: {error}") from error
