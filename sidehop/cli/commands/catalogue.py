"""`sidehop catalogue`."""

import unicodedata

from protocol.messages.control import Entry
from protocol.units import show_size
from sidehop.cli.local.client import LocalClient
from sidehop.cli.options.shared import Dir, Json
from sidehop.cli.output import report, table


def catalogue(prefix: str = "", /, *, dir: Dir = None, json: Json = False) -> None:
    """List what is published, through an agent or the coordinator.

    Parameters
    ----------
    prefix
        List only the names that start with this.
    """
    client = LocalClient.of_either(dir)
    entries = client.call("catalogue", list[Entry], prefix=unicodedata.normalize("NFC", prefix))
    rows = [(show_size(entry.size_bytes), entry.segments, entry.version, entry.name) for entry in entries]
    nothing = f"no name starts with {prefix!r}" if prefix else "nothing is published yet"
    text = table(("size", "segments", "version", "name"), rows, ">>><") if rows else nothing
    report({"contents": entries}, text, as_json=json)
