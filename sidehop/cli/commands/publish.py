"""`sidehop publish` and `withdraw`."""

import os
import re

from coordinator.record.status_types import Published, Withdrawal
from protocol.errors import BadInput
from protocol.units import show_count, show_size
from sidehop.cli.local.client import LocalClient
from sidehop.cli.options.shared import Dir, Json
from sidehop.cli.output import report, warn


def publish(
    source: str, /, *, name: str | None = None, hint: float | None = None, dir: Dir = None, json: Json = False
) -> None:
    """Add a file, a folder or a URL to the catalogue. Publishing a name again makes a new version of it.

    Parameters
    ----------
    source
        A path, or an http or https URL.
    name
        What subscribers ask for. The default is the file's or folder's own name.
    hint
        The requests per day that you expect for each file. The plan starts from this, and then learns.
    """
    if hint is not None and not 0 <= hint <= 1e9:
        raise BadInput(f"--hint cannot be {hint}; give requests per day, from 0 up")
    client = LocalClient(dir, "coordinator")
    if re.match("https?://", source, re.IGNORECASE):
        published = client.call("publish_url", Published, source=source, name=name, hint=hint)
    elif not source or re.match(r"\w\w+://", source):
        raise BadInput(f"cannot publish {source!r}; give a path, or an http or https URL")
    else:
        path = os.path.abspath(source)  # noqa: PTH100 (a link keeps its own name, and `..` gets one)
        published = client.call("publish_path", Published, source=path, name=name, hint=hint)
    for note in published.notes:
        warn(note)
    files = published.files
    size, segments = sum(file.size_bytes for file in files), sum(file.segments for file in files)
    what = (
        f"version {files[0].version}" if files[0].name == published.name else show_count(len(files), "file")
    )
    text = f"published {published.name}: {what}, {show_size(size)} in {show_count(segments, 'segment')}"
    report(published, text, as_json=json)


def withdraw(name: str, /, *, dir: Dir = None, json: Json = False) -> None:
    """Take content out of the catalogue, and every version of it out of every store. Downloaded files stay.

    Parameters
    ----------
    name
        A file or a folder, as `sidehop catalogue` lists it.
    """
    done = LocalClient(dir, "coordinator").call("withdraw", Withdrawal, name=name)
    pending = f"; {show_count(done.devices_pending, 'device')} will hear of it on connecting" * bool(
        done.devices_pending
    )
    report(done, f"withdrew {show_count(len(done.names), 'file')}{pending}", as_json=json)
