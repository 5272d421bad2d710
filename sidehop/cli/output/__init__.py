"""Printing. Everything is plain text, so that users' names are never taken for markup."""

import json
import sys
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import msgspec
from msgspec.structs import asdict
from rich.cells import cell_len

from protocol.accounting import SourceBytes
from protocol.units import show_size


def emit_json(document: object) -> None:
    sys.stdout.flush()
    try:
        encoded = msgspec.json.encode(document)
    except UnicodeEncodeError:
        encoded = json.dumps(msgspec.to_builtins(document)).encode()
    sys.stdout.buffer.write(encoded + b"\n")
    sys.stdout.buffer.flush()


def report(document: object, text: str, *, as_json: bool) -> None:
    """A command's result, for a program or for a person."""
    if as_json:
        emit_json(document)
    else:
        print(text, flush=True)


def report_files(contents: Mapping[Any, str], *, as_json: bool) -> None:
    """What a dry run would write, by path."""
    text = "\n".join(f"==> {path} <==\n{content}" for path, content in contents.items())
    report({"files": {str(path): content for path, content in contents.items()}}, text, as_json=as_json)


def remark(text: str) -> None:
    """One line on standard error."""
    print(printable(text), file=sys.stderr, flush=True)


def warn(text: str) -> None:
    remark(f"sidehop: {text}")


def printable(text: str) -> str:
    return text if text.isprintable() else "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def table(header: Sequence[str], rows: Iterable[Sequence[object]], align: str) -> str:
    """Columns that never wrap or cut a value. `align` has `<` or `>` for each."""
    lines = [list(header), *([printable(str(cell)) for cell in row] for row in rows)]
    widths = [max(map(cell_len, column)) for column in zip(*lines, strict=True)]

    def padded(cell: str, width: int, side: str) -> str:
        padding = " " * (width - cell_len(cell))
        return cell + padding if side == "<" else padding + cell

    return "\n".join("  ".join(map(padded, line, widths, align)).rstrip() for line in lines)


def show_sources(sources: SourceBytes) -> str:
    words = {
        "local": "already here",
        "seed": "from seeds",
        "relay": "from relays",
        "origin": "from the origin",
    }
    sizes = asdict(sources)
    return ", ".join(
        f"{show_size(sizes[source])} {where}" for source, where in words.items() if sizes[source]
    )
