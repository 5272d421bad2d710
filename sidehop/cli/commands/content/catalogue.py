"""`sidehop catalogue`."""

import unicodedata

from msgspec.structs import asdict

from protocol.messages.from_coordinator import Entry
from protocol.units import show_count, show_size
from sidehop.cli.local.client import LocalClient
from sidehop.cli.options.shared import All, Dir, Json
from sidehop.cli.output import report
from sidehop.cli.output.freshness import tell_freshness
from sidehop.cli.output.shortening import MOST_ROWS, fold_under, group_name, short_table


def catalogue(prefix: str = "", /, *, all: All = False, dir: Dir = None, json: Json = False) -> None:
    """List what is published, through an agent or the coordinator. A long list folds its folders.

    Parameters
    ----------
    prefix
        List only the names that start with this.
    """
    prefix = unicodedata.normalize("NFC", prefix)
    client = LocalClient.of_either(dir)
    entries = client.call("catalogue", list[Entry], prefix=prefix)
    nothing = f"no name starts with {prefix!r}" if prefix else "nothing is published yet"
    text = _show(entries, prefix, None if all else MOST_ROWS) if entries and not json else nothing
    report({"contents": entries, **asdict(tell_freshness(client))}, text, as_json=json)


def _show(entries: list[Entry], prefix: str, most: int | None) -> str:
    rows = []
    for key, span in fold_under(prefix, [entry.name for entry in entries], most).items():
        files = entries[span.start : span.stop]
        size, segments = sum(one.size_bytes for one in files), sum(one.segments for one in files)
        version = "" if key.endswith("/") else files[0].version
        rows.append((show_size(size), segments, version, group_name(key, span)))
    text = short_table(("size", "segments", "version", "name"), rows, ">>><", most)
    if most and len(entries) > most:
        total = f"{show_count(len(entries), 'file')}, {show_size(sum(one.size_bytes for one in entries))}"
        text += f"\n{total} in all; give a folder or a longer prefix to look inside, or --all"
    return text
